//! Reclaims the space of data that was overwritten or deleted.
//!
//! A round makes a checkpoint, takes a census of it, and discards the packs that nothing points
//! into. It then copies what is still used out of the emptiest packs, as ordinary changes, and
//! leaves it to the next round's census to find them unused. So a pack is deleted only on the
//! evidence of a durable state, and a crash at any point loses nothing. Packs that a reader has
//! leased are left as they are until it lets go.

use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;
use strongroom_common::{FailureKind, Result};
use strongroom_vault_format::{MAX_DISCARD_PACKS, PackFile, PackId, PackSet};

use super::census::{Census, list_packs};
use super::{Notice, Upkeep};
use crate::fs::{Extent, Ino};
use crate::packs::BlobRef;
use crate::tree::{Node, Nodes, Visitor, walk};

/// Less garbage than this is not worth a census.
const MIN_GARBAGE: u64 = 256 << 10;
/// A vault in use is left alone until it has this much garbage, and half of it is garbage.
const URGENT_GARBAGE: u64 = 1 << 30;
/// The unused bytes that may stay in packs, in percent of the used ones.
const TOLERATED_PERCENT: u64 = 15;
const TOLERATED_PERCENT_WHEN_FULL: u64 = 2;
const TOLERATED_BYTES: u64 = 32 << 10;
/// Packs under this size are merged once there are this many.
const SMALL_PACK: (u64, usize) = (512 << 10, 16);
const BRIEF_COPY_BYTES: u64 = 64 << 20;
/// Enough to copy a whole vault. Without it, a busy writer would keep one compaction going for good.
const MAX_ROUNDS: u32 = 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effort {
    /// To the end, unless something else needs its turn.
    Background,
    /// To the end.
    Thorough,
    /// Someone is waiting: copies a bounded amount, once.
    Brief,
}

/// The garbage that the last round left because of readers, and what they had leased.
#[derive(Clone, Default)]
pub(super) struct HeldBack {
    bytes: u64,
    leased: PackSet,
}

impl Upkeep {
    /// The garbage that another round would only find leased again.
    pub(super) fn held_back_bytes(&self) -> u64 {
        let HeldBack { bytes, leased } = self.held_back.lock().clone();
        // If the storage cannot say, no round would get far either.
        if bytes > 0 && self.leased_packs(Effort::Background).is_ok_and(|now| now != leased) {
            self.held_back.lock().bytes = 0;
            return 0;
        }
        bytes
    }

    /// What an absent writer may need is kept only while nobody asks for the room.
    fn leased_packs(&self, effort: Effort) -> Result<PackSet> {
        self.storage.leased_packs(effort != Effort::Thorough && !self.room.is_short())
    }

    pub(crate) fn compaction_is_due(&self, idle: bool) -> bool {
        let totals = self.state.totals();
        let garbage = totals.garbage.saturating_sub(self.held_back_bytes());
        let waste = garbage + self.committer.journal_bytes();
        let worthwhile = waste >= MIN_GARBAGE.max(totals.stored / 8);
        let urgent =
            waste >= URGENT_GARBAGE.max(totals.stored / 2) || self.room.is_short() && garbage >= MIN_GARBAGE;
        urgent || idle && (worthwhile || self.state.has_damaged_tree_packs())
    }

    /// Returns how many bytes of packs it discarded.
    pub(crate) fn compact(&self, effort: Effort) -> Result<u64> {
        let _exclusive = self.exclusive();
        let gave_way = FailureKind::Unavailable.because("compaction gave way");
        let proceed = || {
            if effort == Effort::Background && self.should_give_way() {
                Err(gave_way.clone())
            } else {
                Ok(())
            }
        };
        let mut freed = 0;
        match self.run_rounds(effort, &proceed, &mut freed) {
            Err(failure) if failure != gave_way => Err(failure),
            _ => Ok(freed),
        }
    }

    fn run_rounds(&self, effort: Effort, proceed: &dyn Fn() -> Result<()>, freed: &mut u64) -> Result<()> {
        // Asked first, so that no work is done in vain while a backup holds the packs.
        self.committer.discard(Vec::new())?;
        let mut damaged = HashSet::new();
        for round in 0.. {
            let (root, sealed, garbage) = self.committer.settle()?;
            let snapshots: Vec<_> = self.state.snapshots()?.iter().map(|kept| kept.root).collect();
            let census = Census::take(&self.state, root, &snapshots, proceed)?;
            let files = list_packs(&*self.storage, sealed)?;
            let leased = self.leased_packs(effort)?;
            let (held, free): (Vec<_>, Vec<_>) =
                files.into_iter().partition(|file| leased.contains(file.pack));
            let (kept, unused): (Vec<_>, Vec<_>) =
                free.into_iter().partition(|file| census.needs(file.pack.original()));
            self.state.note_discarding();
            for batch in unused.chunks(MAX_DISCARD_PACKS) {
                self.committer.discard(batch.iter().map(|file| file.pack).collect())?;
            }
            *freed += total_bytes(&unused);

            let space = self.storage.space()?;
            let wanted = if effort == Effort::Brief {
                BRIEF_COPY_BYTES
            } else {
                (4 * BRIEF_COPY_BYTES).max(total_bytes(&kept) / 16)
            };
            let percent =
                if space.free < space.spare { TOLERATED_PERCENT_WHEN_FULL } else { TOLERATED_PERCENT };
            let mut victims = choose(
                &census,
                &kept,
                &damaged,
                wanted.min(space.free.saturating_add(space.spare) / 3 * 2),
                percent,
            );
            victims.extend(
                self.state
                    .take_damaged_tree_packs()
                    .into_iter()
                    .filter(|pack| !census.in_snapshots.contains(pack)),
            );

            let stalled = round > 0 && unused.is_empty();
            let finished = victims.is_empty() || stalled;
            // What is left undone stays counted, so that it is taken up again.
            let held_back = held.iter().fold(0, |sum, file| census.unused_bytes(file).saturating_add(sum));
            let stored = total_bytes(&kept).saturating_add(total_bytes(&held));
            self.state.recount(stored, if finished { garbage } else { 0 }, held_back);
            *self.held_back.lock() = HeldBack { bytes: if finished { held_back } else { 0 }, leased };
            if finished || round == if effort == Effort::Brief { 1 } else { MAX_ROUNDS } {
                break;
            }
            walk(
                root,
                &mut Mover {
                    upkeep: self,
                    census: &census,
                    victims: &victims,
                    damaged: &mut damaged,
                    proceed,
                },
            )?;
        }
        Ok(())
    }
}

fn total_bytes(files: &[PackFile]) -> u64 {
    files.iter().fold(0, |sum, file| sum.saturating_add(file.bytes))
}

/// The packs to empty: the least used first, until little is wasted or `budget` bytes would be copied.
fn choose(
    census: &Census,
    kept: &[PackFile],
    damaged: &HashSet<PackId>,
    mut budget: u64,
    tolerated_percent: u64,
) -> HashSet<PackId> {
    let movable =
        |file: &&PackFile| !census.in_snapshots.contains(&file.pack) && !damaged.contains(&file.pack);
    let with_use = |file: &PackFile| {
        Some((file.pack, file.bytes.clamp(1, u32::MAX.into()), *census.used.get(&file.pack)?))
    };
    let mut packs: Vec<(PackId, u64, u64)> = kept.iter().filter(movable).filter_map(with_use).collect();
    packs.sort_by_key(|&(_, bytes, used)| used.min(bytes) * 1000 / bytes);

    let tolerated =
        packs.iter().map(|&(_, _, used)| used).sum::<u64>() * tolerated_percent / 100 + TOLERATED_BYTES;
    let mut wasted: u64 = packs.iter().map(|&(_, bytes, used)| bytes.saturating_sub(used)).sum();
    let merge_small = packs.iter().filter(|&&(_, bytes, _)| bytes < SMALL_PACK.0).count() >= SMALL_PACK.1;
    let mut victims = HashSet::new();
    for (pack, bytes, used) in packs {
        if (wasted > tolerated || merge_small && bytes < SMALL_PACK.0) && used <= budget {
            victims.insert(pack);
            budget -= used;
            wasted -= bytes.saturating_sub(used);
        }
    }
    victims
}

/// Makes the changes after which the current tree points into none of `victims`.
struct Mover<'a> {
    upkeep: &'a Upkeep,
    census: &'a Census,
    victims: &'a HashSet<PackId>,
    damaged: &'a mut HashSet<PackId>,
    proceed: &'a dyn Fn() -> Result<()>,
}

impl Mover<'_> {
    fn copy(&self, ino: Ino, extent: &Extent) -> Result<()> {
        let Upkeep { state, committer, .. } = self.upkeep;
        let bytes = extent.read(&state.packs)?;
        committer.admit()?;
        let copies = state.packs.writer.append_data(&bytes)?;
        Ok(state.change(|txn| txn.repoint(ino, extent, &copies))?)
    }
}

impl Visitor for Mover<'_> {
    fn enter(&mut self, pointer: &BlobRef) -> Result<Option<Arc<Node>>> {
        (self.proceed)()?;
        if self.census.shared.contains(&(pointer.pack, pointer.offset)) {
            return Ok(None);
        }
        let Upkeep { state, committer, .. } = self.upkeep;
        let node = state.load(pointer)?;
        if self.victims.contains(&pointer.pack) {
            committer.admit()?;
            state.change(|txn| txn.touch(node.key(0)))?;
        }
        Ok(Some(node))
    }

    fn row(&mut self, key: Bytes, value: Bytes) -> Result<()> {
        let Some((ino, extent)) = Extent::of_row(&key, &value)? else { return Ok(()) };
        if !self.victims.contains(&extent.blob.pack) {
            return Ok(());
        }
        (self.proceed)()?;
        match self.copy(ino, &extent) {
            // What is damaged stays where it is, in case the pack is restored from a backup.
            Err(failure) if failure.kind() == FailureKind::Integrity => {
                if self.damaged.insert(extent.blob.pack) {
                    self.upkeep.state.notify(Notice::Damage(failure));
                }
                Ok(())
            }
            other => other,
        }
    }
}
