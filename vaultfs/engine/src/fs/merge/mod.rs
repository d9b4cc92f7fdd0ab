//! Applies one mount's unsaved changes to a vault that others may have changed meanwhile.
//!
//! There are three sides: the state *before* the changes, *ours* with them, and *theirs*, which is the vault now.
//! Nothing of theirs is overwritten, and nothing that we wrote is dropped. `changes` finds what we did to each inode,
//! `fates` decides whether that can be applied or needs a copy, and `contents` and `names` carry it out.
//!
//! The tree of the time before may have been reclaimed. Every decision can be made without it.

mod changes;
mod conflict_name;
mod contents;
mod databases;
mod fates;
mod names;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use strongroom_common::{AccountName, Failure};
use strongroom_vault_format::PackId;

use self::changes::Change;
use self::conflict_name::ConflictNames;
use self::fates::Fate;
use super::{Ino, Kind};
use crate::Error;
use crate::batch::Batch;
use crate::layers::{Layers, Totals};
use crate::state::State;
use crate::txn::{Abort, Setting, Step, Txn};

/// What a merge has done, for the user and the auditors.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Merged {
    /// How many files and folders had been made, changed or removed.
    pub entries: u64,
    /// What could not be done as it had been.
    pub conflicts: Vec<Conflict>,
    /// The old and the new number of each new inode whose number another mount had used meanwhile.
    pub renumbered: Vec<(Ino, Ino)>,
    /// Whether some data could no longer be read, and is missing.
    pub is_incomplete: bool,
    /// Whether an earlier process made the merge, and ended before it could say any of this.
    pub was_made_earlier: bool,
}

/// A change that met another mount's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Conflict {
    /// What became of it.
    pub kind: ConflictKind,
    /// The stored number of what is at `path`.
    pub ino: Ino,
    /// From the vault's top, starting with a slash.
    pub path: Vec<u8>,
}

/// What became of a change that met another mount's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ConflictKind {
    /// This mount's version is at the path, and theirs is as they left it.
    Copy,
    /// They had removed it, and it is back with this mount's changes.
    Restored,
    /// This mount had removed it, and it stays since they have changed it.
    NotRemoved,
    /// This mount had moved it, and it stays where they have it.
    NotMoved,
    /// Both gave it other permissions, owners or extended attributes, and theirs stand.
    Attributes,
    /// It is this mount's version, but has holes where its data could no longer be read.
    Incomplete,
}

/// What a merge has done, with all that a mount needs to go on from it. Its inodes have stored numbers.
#[derive(Default)]
pub(crate) struct MergeOutcome {
    pub(crate) report: Merged,
    /// Inodes of ours, each with the one that its open files go on with.
    pub(crate) redirected: Vec<(Ino, Ino)>,
    /// Inodes whose open files must not go on with either version, each with a number that no inode has.
    pub(crate) withdrawn: Vec<(Ino, Ino)>,
    /// Inodes that have not taken our changes, so that a lock on one is lost.
    pub(crate) contested: Vec<Ino>,
}

/// Our side.
pub(crate) struct Sides<'a> {
    pub(crate) state: &'a State,
    pub(crate) before: Layers,
    pub(crate) batch: Arc<Batch>,
    pub(crate) next_inode: u64,
    /// The inodes that are held and have no name.
    pub(crate) nameless: &'a [Ino],
    /// Whose changes they are, in a group.
    pub(crate) author: Option<&'a AccountName>,
}

struct Merge<'a, 'b> {
    theirs: &'a mut Txn<'b>,
    before: Txn<'a>,
    ours: Txn<'a>,
    /// Our changes with nothing beneath them, which can always be read.
    own: Txn<'a>,
    batch: &'a Batch,
    /// Inodes from this number on are new on our side, and others are on theirs.
    first_new: u64,
    /// They have given out the numbers below this.
    their_next: u64,
    changes: BTreeMap<Ino, Change>,
    /// The inodes of ours that have been given another in the vault.
    placed: HashMap<Ino, Ino>,
    /// Their new folders that have taken in one of ours.
    joined: BTreeSet<Ino>,
    /// Whether a pack is still in the vault, and as it was.
    may_share: &'a dyn Fn(PackId) -> Result<bool, Failure>,
    shared_packs: HashMap<PackId, bool>,
    conflict_names: ConflictNames,
    conflicts: BTreeSet<(Ino, ConflictKind)>,
    outcome: MergeOutcome,
}

/// `claim` says whether no other mount has had a file locked.
pub(crate) fn merge(
    theirs: &mut Txn,
    sides: &Sides,
    may_share: &dyn Fn(PackId) -> Result<bool, Failure>,
    claim: &mut dyn FnMut(Ino) -> Result<bool, Failure>,
) -> Step<MergeOutcome> {
    let (mut ours, mut own) = (sides.before.copy(), Layers::apart(None, Arc::default(), Totals::default()));
    (ours.kept, own.kept) = (sides.batch.clone(), sides.batch.clone());
    let their_next = theirs.totals().next_inode;
    theirs.totals().next_inode = their_next.max(sides.next_inode);
    let mut merge = Merge {
        theirs,
        before: Txn::new(sides.state, &sides.before, Setting::Apart),
        ours: Txn::new(sides.state, &ours, Setting::Apart),
        own: Txn::new(sides.state, &own, Setting::Apart),
        batch: &sides.batch,
        first_new: sides.batch.first_inode.unwrap_or(sides.next_inode),
        their_next,
        changes: BTreeMap::new(),
        placed: HashMap::new(),
        joined: BTreeSet::new(),
        may_share,
        shared_packs: HashMap::new(),
        conflict_names: ConflictNames::new(sides.author),
        conflicts: BTreeSet::new(),
        outcome: MergeOutcome::default(),
    };
    merge.find_changes()?;
    merge.outcome.report.entries = merge.changes.len() as u64;
    merge.decide_fates(claim)?;
    let changes = Vec::from_iter(merge.changes.values().cloned());
    for change in &changes {
        merge.merge_contents(change)?;
    }
    merge.merge_names(&changes)?;
    sides.nameless.iter().try_for_each(|&ino| merge.keep_nameless(ino))?;
    merge.finish(&changes)
}

/// Gives nothing for what is no longer there to be read.
fn unless_gone<T>(read: Step<T>) -> Step<Option<T>> {
    match read {
        Err(Abort::Failed(error)) if error.is_damage() || error == Error::NotFound => Ok(None),
        read => read.map(Some),
    }
}

/// For their side, where damage must not pass for a removal.
fn unless_removed<T>(read: Step<T>) -> Step<Option<T>> {
    match read {
        Err(Abort::Failed(Error::NotFound)) => Ok(None),
        read => read.map(Some),
    }
}

impl Merge<'_, '_> {
    fn is_new(&self, ino: Ino) -> bool {
        ino.0 >= self.first_new
    }

    fn finish(mut self, changes: &[Change]) -> Step<MergeOutcome> {
        for change in changes.iter().filter(|change| change.kind == Kind::Directory) {
            self.restore_folder_time(change)?;
        }
        for (&old, &new) in self.placed.iter().filter(|(old, new)| old != new) {
            match self.changes.get(&old).map(|change| change.fate) {
                Some(Fate::Copy { is_withdrawn: true }) => {
                    self.outcome.withdrawn.push((old, self.theirs.new_inode()))
                }
                _ => self.outcome.redirected.push((old, new)),
            }
            self.outcome.report.renumbered.extend(self.is_new(old).then_some((old, new)));
        }
        self.outcome.report.renumbered.sort_unstable();
        for &(ino, kind) in &self.conflicts {
            self.outcome.report.is_incomplete |= kind == ConflictKind::Incomplete;
            self.outcome.report.conflicts.extend(self.theirs.path(ino)?.map(|path| Conflict {
                kind,
                ino,
                path,
            }));
        }
        Ok(self.outcome)
    }
}
