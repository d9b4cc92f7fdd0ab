//! One node of the tree: a level, then sorted keys with their values.
//!
//! A leaf has level 0. In a branch, each value points to a child and its key is the child's first.

use std::ops::Range;

use bytes::Bytes;
use strongroom_common::{FailureKind, Result};

use crate::codec::{Decoder, put_counted, small};
use crate::packs::BlobRef;

/// Far above any real tree, in which each level has at most half as many nodes as the one below.
const MAX_LEVEL: u8 = 64;

pub(crate) struct Node {
    bytes: Bytes,
    /// Where each entry's key starts and ends, and where its value ends.
    entries: Vec<[u32; 3]>,
}

impl Node {
    pub(super) fn encode(level: u8, entries: &[(Bytes, Bytes)]) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(1 + entries.iter().map(Self::entry_size).sum::<usize>());
        bytes.push(level);
        for (key, value) in entries {
            put_counted(&mut bytes, key);
            put_counted(&mut bytes, value);
        }
        bytes
    }

    pub(super) fn entry_size((key, value): &(Bytes, Bytes)) -> usize {
        8 + key.len() + value.len()
    }

    /// Copies `bytes`, so that a cached node does not keep a whole chunk alive.
    pub(crate) fn decode(bytes: &[u8]) -> Result<Self> {
        let mut from = Decoder::new("a node", bytes);
        if from.u8()? > MAX_LEVEL {
            return Err(from.malformed());
        }
        let (mut entries, mut last_key) = (Vec::new(), None);
        while entries.is_empty() || !from.rest().is_empty() {
            let key = from.counted()?;
            let key_end = bytes.len() - from.rest().len();
            from.counted()?;
            if last_key.replace(key) >= Some(key) {
                return Err(from.malformed());
            }
            entries.push([key_end - key.len(), key_end, bytes.len() - from.rest().len()].map(small));
        }
        Ok(Self { bytes: Bytes::copy_from_slice(bytes), entries })
    }

    pub(super) fn level(&self) -> u8 {
        self.bytes[0]
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    /// About how much memory it takes.
    pub(super) fn weight(&self) -> usize {
        self.bytes.len() + self.entries.capacity() * size_of::<[u32; 3]>() + 200
    }

    pub(crate) fn key(&self, index: usize) -> &[u8] {
        self.key_at(&self.entries[index])
    }

    pub(super) fn entry(&self, index: usize) -> (Bytes, Bytes) {
        let [start, key_end, end] = self.entries[index].map(|offset| offset as usize);
        (self.bytes.slice(start..key_end), self.bytes.slice(key_end + 4..end))
    }

    pub(super) fn child(&self, index: usize) -> Result<BlobRef> {
        let [_, key_end, end] = self.entries[index].map(|offset| offset as usize);
        BlobRef::decode(&mut Decoder::new("a branch", &self.bytes[key_end + 4..end]))
    }

    /// The keys that a child answers for, in a branch that answers for `own`.
    pub(super) fn keys_of_child<'a>(&'a self, index: usize, own: &Range<&'a [u8]>) -> Range<&'a [u8]> {
        let start = if index == 0 { own.start } else { self.key(index) };
        start..if index + 1 == self.len() { own.end } else { self.key(index + 1) }
    }

    /// The index of the first key that is `key` or later.
    pub(super) fn lower_bound(&self, key: &[u8]) -> usize {
        self.entries.partition_point(|entry| self.key_at(entry) < key)
    }

    /// The index of the child that would hold `key`.
    pub(super) fn child_for(&self, key: &[u8]) -> usize {
        self.entries.partition_point(|entry| self.key_at(entry) <= key).saturating_sub(1)
    }

    /// Levels must fall by one, which bounds every descent.
    pub(super) fn check_level(&self, expected: Option<u8>) -> Result<()> {
        if expected.is_some_and(|level| level != self.level()) {
            return Err(FailureKind::Integrity.because("a node in the vault is at the wrong level"));
        }
        Ok(())
    }

    fn key_at(&self, &[start, end, _]: &[u32; 3]) -> &[u8] {
        &self.bytes[start as usize..end as usize]
    }
}
