//! The blocks into which the index divides the log, and sets of one block's records.

use std::ops::{BitAndAssign, RangeInclusive};

use rusqlite::{Connection, OptionalExtension};
use strongroom_common::{FailureKind, Result};
use strongroom_daemon::database::Sql;

pub(super) const RECORDS: usize = 1 << 14;
/// How many records a block has.
pub(crate) const BLOCK: u64 = RECORDS as u64;

/// A set of one block's records, a bit for each.
pub(crate) struct Positions(pub(super) [u64; RECORDS / 64]);

impl Positions {
    pub(crate) const NONE: Self = Self([0; RECORDS / 64]);
    pub(crate) const ALL: Self = Self([u64::MAX; RECORDS / 64]);

    pub(super) fn insert(&mut self, position: u16) {
        let position = usize::from(position) % RECORDS;
        self.0[position / 64] |= 1 << (position % 64);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.iter().all(|word| *word == 0)
    }

    /// The records' numbers, in rising runs.
    pub(crate) fn runs(&self, block: u64) -> Vec<RangeInclusive<u64>> {
        let mut runs = Vec::<RangeInclusive<u64>>::new();
        for (first, mut word) in (block * BLOCK + 1..).step_by(64).zip(self.0) {
            while word != 0 {
                let seq = first + u64::from(word.trailing_zeros());
                match runs.last_mut() {
                    Some(run) if run.end() + 1 == seq => *run = *run.start()..=seq,
                    _ => runs.push(seq..=seq),
                }
                word &= word - 1;
            }
        }
        runs
    }
}

impl BitAndAssign for Positions {
    fn bitand_assign(&mut self, other: Self) {
        self.0.iter_mut().zip(other.0).for_each(|(word, other)| *word &= other);
    }
}

/// How many blocks are indexed. A search reads the records after those.
pub(crate) fn blocks(db: &Connection) -> Result<u64> {
    let query = "SELECT max(coalesce((SELECT max(block) FROM blocks), -1) + 1, 0)";
    db.prepare_cached(query).sql()?.query_row([], |row| row.get(0)).sql()
}

pub(super) fn damage(block: u64) -> String {
    format!("the search index does not match records {} to {}", block * BLOCK + 1, (block + 1) * BLOCK)
}

/// Decodes the one blob that `query` selects by `id`, which is of `block`'s part.
pub(super) fn stored<T>(
    db: &Connection,
    query: &str,
    id: u64,
    block: u64,
    decode: impl FnOnce(&[u8]) -> Option<T>,
) -> Result<T> {
    let found = db
        .prepare_cached(query)
        .sql()?
        .query_row([id], |row| Ok(row.get_ref(0)?.as_blob().ok().and_then(decode)));
    found.optional().sql()?.flatten().ok_or_else(|| FailureKind::Integrity.because(damage(block)))
}
