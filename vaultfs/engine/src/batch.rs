//! Changes that are not durable yet, with what a merge must know of the state that they were made to.

use std::ops::Range;

use bytes::Bytes;
use strongroom_common::Result;

use crate::Ino;
use crate::codec::{Decoder, put_counted};
use crate::fs::rows::{self, Row};
use crate::tree::Delta;
use crate::write_lease::Moment;

/// The changes of some operations in a row.
#[derive(Clone, Default)]
pub(crate) struct Batch {
    pub(crate) changes: Delta,
    pub(crate) origins: Origins,
    /// Inodes from this number on were made in it.
    pub(crate) first_inode: Option<u64>,
    /// The first data pack that it has written to.
    pub(crate) first_pack: Option<u64>,
    pub(crate) began: Option<Moment>,
}

/// What a user's changes have replaced, so that a merge can do without the tree of that time.
///
/// It has the earlier rows of inodes, links and extended attributes, and marks the bytes that were written as
/// cleared ranges. Upkeep leaves no origins, so a merge leaves its changes out.
#[derive(Clone, Default)]
pub(crate) struct Origins(Delta);

impl Batch {
    pub(crate) fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    /// About how much memory it takes.
    pub(crate) fn weight(&self) -> usize {
        self.changes.weight() + self.origins.0.weight()
    }

    /// Lays `newer` on top.
    pub(crate) fn absorb(&mut self, newer: Self) {
        if newer.is_empty() {
            return;
        }
        if self.is_empty() {
            return *self = newer;
        }
        self.changes.absorb(newer.changes);
        self.origins.0.absorb_beneath(newer.origins.0);
        self.first_inode = self.first_inode.or(newer.first_inode);
        self.first_pack = self.first_pack.into_iter().chain(newer.first_pack).min();
        self.began = self.began.or(newer.began);
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.first_inode.unwrap_or(0).to_be_bytes());
        for delta in [&self.changes, &self.origins.0] {
            let mut encoded = Vec::new();
            delta.encode(&mut encoded);
            put_counted(out, &encoded);
        }
    }

    pub(crate) fn decode(from: &mut Decoder) -> Result<Self> {
        Ok(Self {
            first_inode: Some(from.count()?).filter(|&first| first > 0),
            changes: Delta::decode(from.counted()?)?,
            origins: Origins(Delta::decode(from.counted()?)?),
            ..Self::default()
        })
    }
}

impl Origins {
    /// Notes what a row held, unless an earlier value is known.
    pub(crate) fn note_row(&mut self, key: &[u8], value: Option<&[u8]>) {
        if self.0.get(key).is_none() {
            let marked = value.map_or_else(Vec::new, |value| [&[1], value].concat());
            self.0.put(Bytes::copy_from_slice(key), marked.into());
        }
    }

    pub(crate) fn note_written(&mut self, ino: Ino, range: &Range<u64>) {
        let [start, end] = [range.start, range.end].map(|offset| Row::Extent.numbered(ino, offset));
        self.0.clear(start.into(), end.into());
    }

    pub(crate) fn inodes(&self) -> impl Iterator<Item = Ino> {
        self.0.starts().filter_map(|key| Row::Inode.owner(key))
    }

    /// The keys of an inode's rows of one kind that have changed, and what each held.
    pub(crate) fn rows(&self, ino: Ino, row: Row) -> Vec<(Bytes, Option<Bytes>)> {
        let unmarked = |(key, value): (Bytes, Bytes)| (key, (!value.is_empty()).then(|| value.slice(1..)));
        self.0.puts_in(&row.start(ino), &row.end(ino)).map(unmarked).collect()
    }

    /// The parts of a file that were written, made holes or cut off, in order.
    pub(crate) fn written(&self, ino: Ino) -> Result<Vec<Range<u64>>> {
        let offset = |key| Decoder::new("a written range", rows::suffix(key)).u64();
        let (first, last) = (Row::Extent.start(ino), Row::Extent.end(ino));
        self.0.cleared_in(&first, &last).map(|(start, end)| Ok(offset(start)?..offset(end)?)).collect()
    }
}
