//! Which records of a block have each keyword.

use rusqlite::Connection;
use strongroom_common::Result;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::block::{BLOCK, Positions, RECORDS, stored};
use super::keywords::Field;

/// A block's keywords are spread over this many rows, so that a search reads little besides its own.
pub(super) const SHARDS: u64 = 128;
/// A key leaves these bits of a number free, for a position or a count.
const LOW_BITS: u64 = BLOCK - 1;
const BITMAP_BYTES: usize = RECORDS / 8;

/// A keyword's hash. Two keywords may share one, so a search checks each record that it finds.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key(u64);

pub(crate) fn key(field: Field, value: &[u8]) -> Key {
    Key(xxh3_64_with_seed(value, field as u64) & !LOW_BITS)
}

impl Key {
    fn shard(self) -> u8 {
        self.0.to_be_bytes()[0] >> 1
    }
}

fn low_bits(number: u64) -> u16 {
    (number & LOW_BITS) as u16
}

/// Each is a key and a position.
#[derive(Default)]
pub(super) struct Postings(Vec<u64>);

impl Postings {
    pub(super) fn add(&mut self, key: Key, position: u16) {
        self.0.push(key.0 | u64::from(position));
    }

    pub(super) fn encode(mut self) -> Vec<Vec<u8>> {
        self.0.sort_unstable();
        self.0.dedup();
        let mut shards: Vec<_> = (0..SHARDS).map(|_| Vec::new()).collect();
        for entries in self.0.chunk_by(|one, next| one ^ next <= LOW_BITS) {
            let key = Key(entries[0] & !LOW_BITS);
            let (out, positions) =
                (&mut shards[usize::from(key.shard())], entries.iter().copied().map(low_bits));
            out.extend((key.0 | (entries.len() as u64 - 1)).to_be_bytes());
            if 2 * entries.len() < BITMAP_BYTES {
                out.extend(positions.flat_map(u16::to_be_bytes));
            } else {
                let mut bitmap = Positions::NONE;
                positions.for_each(|position| bitmap.insert(position));
                out.extend(bitmap.0.iter().flat_map(|word| word.to_be_bytes()));
            }
        }
        shards
    }
}

/// The records of `block` that have any of `keys`, which are sorted.
pub(crate) fn with_any(db: &Connection, block: u64, keys: &[Key]) -> Result<Positions> {
    let mut found = Positions::NONE;
    for keys in keys.chunk_by(|one, next| one.shard() == next.shard()) {
        let shard = block * SHARDS + u64::from(keys[0].shard());
        stored(db, "SELECT terms FROM postings WHERE shard = ?", shard, block, |bytes| {
            gather(bytes, keys, &mut found)
        })?;
    }
    Ok(found)
}

fn gather(mut bytes: &[u8], keys: &[Key], found: &mut Positions) -> Option<()> {
    while !bytes.is_empty() {
        let (header, rest) = bytes.split_first_chunk()?;
        let header = u64::from_be_bytes(*header);
        let body;
        (body, bytes) = rest.split_at_checked(BITMAP_BYTES.min(2 * (usize::from(low_bits(header)) + 1)))?;
        if keys.binary_search(&Key(header & !LOW_BITS)).is_err() {
            continue;
        }
        if body.len() < BITMAP_BYTES {
            body.as_chunks().0.iter().for_each(|position| found.insert(u16::from_be_bytes(*position)));
        } else {
            found
                .0
                .iter_mut()
                .zip(body.as_chunks().0)
                .for_each(|(word, bits)| *word |= u64::from_be_bytes(*bits));
        }
    }
    Some(())
}
