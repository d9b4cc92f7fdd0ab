//! Measures the changes that are not durable yet.

use std::collections::BTreeSet;

use crate::fs::rows::{self, VAULT};
use crate::fs::{Extent, Ino};
use crate::tree::Delta;

/// How much has been accepted and is not durable yet.
#[derive(Clone, Default)]
pub struct Backlog {
    inodes: BTreeSet<Ino>,
    bytes: u64,
    is_kept: bool,
}

impl Backlog {
    /// How many files and folders were made, changed or removed.
    pub fn entries(&self) -> u64 {
        self.inodes.len() as u64
    }

    /// Roughly how much file data. What is left of an extent that was partly overwritten counts too.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Whether the local journal has all of it.
    pub fn is_kept(&self) -> bool {
        self.is_kept
    }

    pub(super) fn of(changes: [&Delta; 3], is_kept: bool) -> Self {
        changes.into_iter().fold(Self { is_kept, ..Self::default() }, Self::with)
    }

    fn with(mut self, changes: &Delta) -> Self {
        self.inodes.extend(changes.starts().filter_map(rows::owner).filter(|&ino| ino != VAULT));
        let extents = changes.puts().filter_map(|(key, value)| Extent::of_row(&key, &value).ok()?);
        self.bytes += extents.map(|(_, extent)| u64::from(extent.length())).sum::<u64>();
        self
    }
}
