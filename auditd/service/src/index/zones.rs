//! The earliest and latest times in each run of 256 records. Nothing assumes that times rise.

use std::ops::Range;

use rusqlite::Connection;
use strongroom_common::Result;

use super::block::{Positions, RECORDS, stored};

const ZONE: usize = 256;

/// For each zone and each of a record's two [`times`](super::keywords::times), the least and the greatest.
pub(super) struct Zones([[[i64; 2]; 2]; RECORDS / ZONE]);

impl Zones {
    pub(super) const EMPTY: Self = Self([[[i64::MAX, i64::MIN]; 2]; RECORDS / ZONE]);

    pub(super) fn add(&mut self, position: usize, times: [Option<i64>; 2]) {
        for ([least, greatest], time) in self.0[position / ZONE].iter_mut().zip(times) {
            if let Some(time) = time {
                (*least, *greatest) = (time.min(*least), time.max(*greatest));
            }
        }
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        self.0.as_flattened().as_flattened().iter().flat_map(|time| time.to_be_bytes()).collect()
    }
}

/// The records of `block` that may be in `period`.
pub(crate) fn during(db: &Connection, block: u64, period: &Range<i64>) -> Result<Positions> {
    stored(db, "SELECT zones FROM blocks WHERE block = ?", block, block, |bytes| {
        let mut found = Positions::NONE;
        let bounds =
            Some(bytes).filter(|bytes| bytes.len() == size_of::<Zones>())?.as_chunks().0.as_chunks().0;
        for (index, &[least, greatest]) in bounds.iter().enumerate() {
            if i64::from_be_bytes(least) < period.end && i64::from_be_bytes(greatest) >= period.start {
                found.0[index / 2 * ZONE / 64..][..ZONE / 64].fill(u64::MAX);
            }
        }
        Some(found)
    })
}
