//! Gives up what is damaged, in the vault and in its snapshots, and moves the rest out of faulty packs.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use strongroom_common::{Context, Failure, FailureKind, Hash, SnapshotName, text};
use strongroom_storage::Duplicate;

use super::Effort;
use super::survey::{Survey, Surveyor};
use crate::fs::rows::{Row, VAULT};
use crate::fs::{Extent, Faults};
use crate::layers::{Layers, Totals};
use crate::packs::BlobRef;
use crate::state::State;
use crate::tree::{Delta, NODE_BYTES, merge};
use crate::txn::{Step, Txn};
use crate::{Diagnosis, Ino, Lost, Result, Snapshot, Vault};

/// One thing that [`Vault::discard_damaged`] gives up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Loss {
    /// Where, unless that is lost too.
    pub path: Option<Vec<u8>>,
    /// The snapshot that the path is in, if it is not in the vault as it is now.
    pub snapshot: Option<SnapshotName>,
    /// What.
    pub lost: Lost,
}

impl Vault {
    /// Rids the vault of the damage that [`Vault::check`] has found, in one commit, and returns
    /// what that costs. Nothing is given up unless `consent`, which is shown the same, succeeds.
    /// After an error that follows consent, the commit may have been stored or may yet be.
    ///
    /// Nobody else may be using this `Vault`, and it takes no changes afterwards.
    pub fn discard_damaged(
        &self,
        diagnosis: &Diagnosis,
        consent: &dyn Fn(&[Loss]) -> Result<(), Failure>,
    ) -> Result<Vec<Loss>> {
        let (upkeep, state) = (self.upkeep()?, self.state());
        state.layers.write().closing = true;
        if self.check_duplicate(Duplicate::SpareKeyring).is_err() {
            self.storage().salvage()?;
        }
        let mut repair = Repair {
            state,
            diagnosis,
            surveyor: Surveyor::new(state, diagnosis),
            copies: HashMap::new(),
            nodes: HashMap::new(),
            losses: Vec::new(),
        };
        let exclusive = upkeep.exclusive();
        let mut consented = false;
        let outcome = upkeep.committer.checkpoint_instead(|| {
            let drafted = repair.draft()?;
            consent(&repair.losses)?;
            consented = true;
            Ok(drafted)
        });
        match consented {
            true => outcome.context(|| "the repair may have been applied, so check the vault again")?,
            false => outcome?,
        }
        drop(exclusive);
        // The faulty packs are unused now. Any that stay go at a later compaction.
        if let Err(failure) = upkeep.compact(Effort::Thorough) {
            tracing::warn!("cannot delete the damaged packs yet: {}", text::inert(&failure.to_string()));
        }
        Ok(repair.losses)
    }
}

struct Repair<'a> {
    state: &'a State,
    diagnosis: &'a Diagnosis,
    surveyor: Surveyor<'a>,
    /// Where each run of a blob was copied to, and each node saved, so that snapshots still share them.
    copies: HashMap<(Hash, u32, u32), Vec<BlobRef>>,
    nodes: HashMap<Hash, BlobRef>,
    losses: Vec<Loss>,
}

impl Repair<'_> {
    /// The changes to the tree, the journal's among them, after which nothing is damaged.
    fn draft(&mut self) -> Result<(Delta, Totals)> {
        let (root, journalled) = self.state.committed();
        let (changes, mut totals) = self.draft_tree(root, &journalled, None)?;
        totals.changes += 1;
        totals.presume_garbage();
        Ok((changes, totals))
    }

    fn draft_tree(
        &mut self,
        root: Option<BlobRef>,
        journalled: &Delta,
        snapshot: Option<&SnapshotName>,
    ) -> Result<(Delta, Totals)> {
        let survey = self.surveyor.survey(root, journalled)?;
        let mut changes = survey.gaps.clone();
        changes.absorb(journalled.clone());
        let state = self.state;
        let layers = Layers::apart(root, Arc::new(changes), state.totals());
        let ((), effects) = state.draft(&layers, |txn| {
            let Faults { gaps, .. } = self.mend(txn, survey, snapshot)?;
            let lost_records = gaps.touches(&Row::Snapshot.start(VAULT), &Row::Schedule.end(VAULT));
            if snapshot.is_none() {
                self.losses.extend(lost_records.then_some(Loss {
                    path: None,
                    snapshot: None,
                    lost: Lost::Records,
                }));
                txn.snapshots()?.iter().try_for_each(|snapshot| self.mend_snapshot(txn, snapshot))?;
            }
            Ok(())
        })?;
        let mut changes = Arc::unwrap_or_clone(layers.settled);
        changes.absorb(effects.changes);
        Ok((changes, effects.totals))
    }

    fn mend_snapshot(&mut self, current: &mut Txn, snapshot: &Snapshot) -> Step<()> {
        let (changes, _) = self.draft_tree(Some(snapshot.root), &Delta::default(), Some(&snapshot.name))?;
        let save = |node: &[u8]| {
            let hash = Hash::of(node);
            let saved = self.nodes.get(&hash).copied().map_or_else(|| self.state.save_node(node), Ok);
            saved.map(|pointer| *self.nodes.entry(hash).or_insert(pointer))
        };
        match merge(Some(snapshot.root), &changes, self.state, NODE_BYTES, save)? {
            _ if changes.is_empty() => {}
            (Some(root), carried) if carried.is_empty() => current.repoint_snapshot(snapshot, root),
            _ => {
                return Err(FailureKind::Integrity
                    .because("more was damaged during the repair; try again")
                    .into());
            }
        }
        Ok(())
    }

    fn mend(&mut self, txn: &mut Txn, survey: Survey, snapshot: Option<&SnapshotName>) -> Step<Faults> {
        let mut faults = Faults { gaps: survey.gaps, ..Faults::default() };
        // Beside a lost node, the check could not tell whether the rows agree.
        if self.diagnosis.has_false_rows || !faults.gaps.is_empty() {
            txn.prune(&mut faults)?;
        }
        for row in &survey.extents {
            let Some((ino, extent)) = current_extent(txn, row)? else { continue };
            if self.diagnosis.unless_lost(&extent.blob, self.state.packs.read(&extent.blob))?.is_none() {
                faults.unreadable.insert(ino);
            }
        }
        let losses = txn.mend(&faults)?.into_iter();
        self.losses.extend(losses.map(|(path, lost)| Loss { path, snapshot: snapshot.cloned(), lost }));
        for row in &survey.extents {
            if let Some((ino, extent)) = current_extent(txn, row)? {
                txn.repoint(ino, &extent, &self.copy(&extent)?)?;
            }
        }
        survey.nodes.iter().try_for_each(|key| txn.touch(key)).map(|()| faults)
    }

    fn copy(&mut self, extent: &Extent) -> Result<Vec<BlobRef>> {
        let run = (extent.blob.hash, extent.skip, extent.length());
        if !self.copies.contains_key(&run) {
            let bytes = extent.read(&self.state.packs)?;
            self.copies.insert(run, self.state.packs.writer.append_data(&bytes)?);
        }
        Ok(self.copies[&run].clone())
    }
}

/// The extent in a row, unless the row has been replaced or removed.
fn current_extent(txn: &Txn, (key, value): &(Bytes, Bytes)) -> Step<Option<(Ino, Extent)>> {
    Ok(if txn.get(key)?.as_ref() == Some(value) { Extent::of_row(key, value)? } else { None })
}
