//! Finds out which packs a vault still needs, and how much of each.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use bytes::Bytes;
use strongroom_common::{FailureKind, Result};
use strongroom_storage::Storage;
use strongroom_vault_format::{PackCounts, PackFile, PackId, PackSet, Series};

use crate::fs::Extent;
use crate::packs::BlobRef;
use crate::state::State;
use crate::tree::{Node, Nodes, Visitor, walk};

/// The packs that `sealed` counts and the storage has.
pub(crate) fn list_packs(storage: &dyn Storage, sealed: PackCounts) -> Result<Vec<PackFile>> {
    let each = Series::ALL.into_iter().map(|series| list_series(storage, series, sealed));
    Ok(each.collect::<Result<Vec<_>>>()?.concat())
}

fn list_series(storage: &dyn Storage, series: Series, sealed: PackCounts) -> Result<Vec<PackFile>> {
    let (mut all, mut next) = (Vec::new(), PackId { series, number: 0 });
    while sealed.includes(next) {
        let page = storage.list_packs(next)?;
        if page.is_empty() {
            break;
        }
        for file in page {
            if file.pack.series != series || file.pack.number < next.number {
                return Err(FailureKind::Integrity.because("the store's list of packs is out of order"));
            }
            next.number = file.pack.number + 1;
            // No pack is nearly that large, and so no sum of these can overflow.
            let file = PackFile { bytes: file.bytes.min(u32::MAX.into()), ..file };
            all.extend(sealed.includes(file.pack).then_some(file));
        }
    }
    Ok(all)
}

/// The packs that a reader's tree and journal point into, leaving its snapshots aside.
pub(crate) fn packs_in_use(state: &State, proceed: &dyn Fn() -> Result<()>) -> Result<PackSet> {
    let (root, journalled) = state.committed();
    let mut counter =
        Counter { state, census: Census::default(), visited: HashSet::new(), in_snapshot: false, proceed };
    walk(root, &mut counter)?;
    journalled.puts().try_for_each(|(key, value)| counter.row(key, value))?;
    Ok(counter.census.used.into_keys().collect())
}

/// What points into each pack.
#[derive(Default)]
pub(super) struct Census {
    /// The bytes that the current tree uses.
    pub(super) used: HashMap<PackId, u64>,
    /// Packs that a snapshot uses. Compaction rewrites no snapshot, so these stay whole.
    pub(super) in_snapshots: HashSet<PackId>,
    /// The nodes of all snapshots. Whatever lies under one is in them too.
    pub(super) shared: HashSet<(PackId, u32)>,
}

impl Census {
    /// Any node that cannot be read fails it, since whatever it points to would pass for unused.
    pub(super) fn take(
        state: &State,
        root: Option<BlobRef>,
        snapshots: &[BlobRef],
        proceed: &dyn Fn() -> Result<()>,
    ) -> Result<Self> {
        let mut counter =
            Counter { state, census: Self::default(), visited: HashSet::new(), in_snapshot: true, proceed };
        snapshots.iter().try_for_each(|&snapshot| walk(Some(snapshot), &mut counter))?;
        counter.in_snapshot = false;
        walk(root, &mut counter)?;
        Ok(counter.census)
    }

    /// How much of a file compaction could reclaim.
    pub(super) fn unused_bytes(&self, file: &PackFile) -> u64 {
        match file.pack.original() {
            pack if self.in_snapshots.contains(&pack) => 0,
            pack => file.bytes.saturating_sub(self.used.get(&pack).copied().unwrap_or(0)),
        }
    }

    pub(super) fn needs(&self, pack: PackId) -> bool {
        self.used.contains_key(&pack) || self.in_snapshots.contains(&pack)
    }
}

struct Counter<'a> {
    state: &'a State,
    census: Census,
    /// The nodes of the current tree. Paths that met again could make a small tree take for ever.
    visited: HashSet<(PackId, u32)>,
    in_snapshot: bool,
    proceed: &'a dyn Fn() -> Result<()>,
}

impl Counter<'_> {
    fn count(&mut self, pack: PackId, bytes: u32) {
        match self.in_snapshot {
            true => drop(self.census.in_snapshots.insert(pack)),
            false => *self.census.used.entry(pack).or_default() += u64::from(bytes),
        }
    }
}

impl Visitor for Counter<'_> {
    fn enter(&mut self, pointer: &BlobRef) -> Result<Option<Arc<Node>>> {
        (self.proceed)()?;
        let place = (pointer.pack, pointer.offset);
        if self.census.shared.contains(&place) {
            return Ok(None);
        }
        let met = if self.in_snapshot { &mut self.census.shared } else { &mut self.visited };
        if !met.insert(place) {
            return Err(FailureKind::Integrity.because("the vault's tree has one node in two places"));
        }
        self.count(pointer.pack, pointer.length);
        self.state.load(pointer).map(Some)
    }

    fn row(&mut self, key: Bytes, value: Bytes) -> Result<()> {
        if let Some((_, extent)) = Extent::of_row(&key, &value)? {
            self.count(extent.blob.pack, extent.length());
        }
        Ok(())
    }
}
