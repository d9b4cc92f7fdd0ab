//! Saves a mount's unsaved changes into the vault as it is now, in one checkpoint.
//!
//! The vault is opened afresh for that, so the changes' own state stays apart and whole until the merge is durable.

use std::sync::Arc;

use strongroom_common::{Context, Failure, FailureKind, Hash, text};
use strongroom_storage::Storage;
use strongroom_vault_format::{Head, PackCounts, PackId};

use crate::batch::Batch;
use crate::fs::{MergeOutcome, Merged, Sides, merge};
use crate::layers::{Layers, Totals};
use crate::local_journal::{JournalFiles, Loaded, MERGED, Unsaved, load};
use crate::locks::Claims;
use crate::log::{Committer, note_term, term_end};
use crate::packs::{PackWriter, Packs, Tail};
use crate::state::State;
use crate::tree::Delta;
use crate::{Access, Ino, OpenOptions, Vault, in_turn};

type Result<T> = std::result::Result<T, Failure>;

/// The changes to merge.
pub(crate) struct Source<'a> {
    /// It reads the packs that they point into.
    pub(crate) state: &'a State,
    pub(crate) unsaved: &'a Unsaved,
    /// The inodes that are held and have no name, which must live on too.
    pub(crate) nameless: &'a [Ino],
}

/// The vault with the write lease, and with no upkeep that could reclaim what the changes build on.
pub(crate) struct Merger {
    vault: Vault,
    options: OpenOptions,
}

/// Saves what a mount that has ended left in a local journal, and removes the files. `holder` takes the write lease for it.
///
/// `remember` gets the commit that has the changes, before the files go. A damaged journal's files stay, and the result
/// is then incomplete. Returns nothing if the mount had saved everything itself.
pub fn merge_local_journal(
    storage: &Arc<dyn Storage>,
    options: &OpenOptions,
    holder: Hash,
    files: &Arc<dyn JournalFiles>,
    remember: &mut dyn FnMut(Head) -> Result<()>,
) -> Result<Option<Merged>> {
    let options = OpenOptions { access: Access::Write(holder), ..options.clone() };
    let merger = in_turn(&**storage, holder, || Merger::open(storage.clone(), &options))?;
    let keys = merger.committer().keys();
    let Loaded { unsaved, open_pack: (open, bytes), is_incomplete } = load(&**files, keys)?;
    let (mut outcome, saved) = (None, merger.saved_generation(&unsaved)?);
    if saved < Some(unsaved.generation) {
        let writer = PackWriter::new(
            PackCounts { data: open, tree: u64::MAX },
            Tail { offset: 0, bytes },
            options.budget,
        )?;
        let packs = Packs::new(storage.clone(), keys.clone(), writer, None, options.budget);
        (unsaved.first_own_pack..open).for_each(|number| packs.local().add(files, number, 0));
        let state = State::new(Layers::default(), packs, options.budget);
        let claims = Claims::of_an_ended_mount(holder, keys);
        merger.merge(&Source { state: &state, unsaved: &unsaved, nameless: &[] }, claims, &mut outcome)?;
    }
    remember(merger.head())?;
    if !is_incomplete {
        files.clear().context(|| "its changes are saved, but the local journal stays")?;
    }
    let report = outcome.map_or_else(
        || Merged { was_made_earlier: saved == Some(MERGED), ..Merged::default() },
        |outcome| outcome.report,
    );
    Ok(Some(Merged { is_incomplete: report.is_incomplete || is_incomplete, ..report })
        .filter(|report| *report != Merged::default()))
}

impl Merger {
    /// `options` are for writing.
    pub(crate) fn open(storage: Arc<dyn Storage>, options: &OpenOptions) -> Result<Self> {
        let options = OpenOptions { local_journal: None, ..options.clone() };
        Ok(Self { vault: Vault::open_for_merging(storage, &options)?, options })
    }

    pub(crate) fn head(&self) -> Head {
        self.vault.head()
    }

    /// The last generation of their journal that the vault has.
    pub(crate) fn saved_generation(&self, unsaved: &Unsaved) -> Result<Option<u64>> {
        term_end(unsaved.journal, |key| self.vault.state().read(|txn| txn.get(key)))
    }

    /// Sets `outcome` before the merge is sent, since the storage may have it even after a failure.
    pub(crate) fn merge(
        &self,
        source: &Source,
        mut claims: Claims,
        outcome: &mut Option<MergeOutcome>,
    ) -> Result<()> {
        let (state, storage, unsaved) = (self.vault.state(), self.vault.storage(), source.unsaved);
        let (base, batch) = self.what_is_left(unsaved)?;
        let shared_below = if self.includes(unsaved.base)? { unsaved.first_own_pack } else { 0 };
        let draft = || {
            let (root, mut changes) = state.committed();
            let present = Layers::apart(root, changes.clone(), state.totals());
            let sides = Sides {
                state: source.state,
                before: Layers::apart(unsaved.root, base, Totals::default()),
                batch,
                next_inode: unsaved.next_inode,
                nameless: source.nameless,
                author: self.options.trust.member(),
            };
            let may_share = |pack: PackId| match pack.number < shared_below {
                true => storage.read_pack(pack, 0, 0).map(|_| true).or_else(|failure| {
                    if failure.kind() == FailureKind::Integrity { Ok(false) } else { Err(failure) }
                }),
                false => Ok(false),
            };
            let (merged, mut effects) = state.draft(&present, |txn| {
                merge(txn, &sides, &may_share, &mut |ino| claims.claim(storage, ino))
            })?;
            *outcome = Some(merged);
            note_term(&mut effects.changes, unsaved.journal, MERGED);
            effects.totals.changes += 1;
            drop(present);
            Arc::make_mut(&mut changes).absorb(effects.changes);
            Ok((Arc::unwrap_or_clone(changes), effects.totals))
        };
        let merged = self.committer().checkpoint_instead(draft);
        claims.end(storage);
        merged
    }

    /// The journal's changes that the rest were made to, and the rest. The commit that was on its way may have arrived.
    fn what_is_left(
        &self,
        Unsaved { base, term, settled, sent, later, .. }: &Unsaved,
    ) -> Result<(Arc<Delta>, Arc<Batch>)> {
        let (mut settled, mut left) = (settled.clone(), Batch::default());
        match self.includes(Head { sequence: base.sequence + 1, term: *term, ..*base })? {
            true => Arc::make_mut(&mut settled).absorb(sent.changes.clone()),
            false => left.absorb((**sent).clone()),
        }
        left.absorb((**later).clone());
        Ok((settled, left.into()))
    }

    /// Whether the vault has the commit of that term and number.
    fn includes(&self, Head { term, sequence, .. }: Head) -> Result<bool> {
        let reached = match self.head() {
            head if head.term == term => Some(head.sequence),
            _ => term_end(term, |key| self.vault.state().read(|txn| txn.get(key)))?,
        };
        Ok(reached.is_some_and(|reached| reached >= sequence))
    }

    fn committer(&self) -> &Committer {
        self.vault.committer().expect("it was opened for writing")
    }
}

impl Drop for Merger {
    fn drop(&mut self) {
        if let Err(failure) = self.committer().release_lease() {
            tracing::debug!("the lease is left to run out: {}", text::inert(&failure.to_string()));
        }
    }
}
