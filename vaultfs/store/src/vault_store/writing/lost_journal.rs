//! Lets the lease's holder replace a journal that was lost while the store had none of it in memory.
//!
//! The holder has the whole vault in hand, and nobody else can have committed since it got the lease.
//! So its checkpoint is taken although the commits that lead up to it are gone.

use parking_lot::MutexGuard;
use strongroom_common::{Context, Failure, FailureKind, RandomId, Result};
use strongroom_storage::Storage;
use strongroom_vault_format::{Commit, PackCounts, PackId, Series, SoundKeyring};

use super::{check_is_open, check_skip};
use crate::layout::Staged;
use crate::vault_store::{State, VaultStore};

/// What is left of the vault's history, which stands still while this lasts.
pub(super) struct Remains<'a> {
    store: &'a VaultStore,
    slot: MutexGuard<'a, Option<State>>,
    keyring: SoundKeyring,
    /// The number of the newest commit that can still be verified, and the packs that it had sealed.
    soundest: Option<(u64, PackCounts)>,
    damage: Failure,
}

impl VaultStore {
    /// Gives `failure` back, unless it is damage and `lease` is the one that is stored.
    pub(super) fn remains_for(&self, lease: RandomId, failure: Failure) -> Result<Remains<'_>> {
        let slot = self.state.lock();
        if failure.kind() != FailureKind::Integrity || !self.lease.is_stored_as(lease) {
            return Err(failure);
        }
        let (_, keyring) = self.verified(self.keyring())?;
        let soundest = match self.soundest_commit(&keyring) {
            Err(failure) if failure.kind() == FailureKind::Integrity => None,
            found => found.map(|(head, packs)| Some((head.sequence, packs)))?,
        };
        Ok(Remains { store: self, slot, keyring, soundest, damage: failure })
    }
}

impl Remains<'_> {
    pub(super) fn place_pack(self, pack: PackId, staged: Staged) -> Result<()> {
        let (layout, path) = (&self.store.layout, self.store.layout.pack(pack));
        check_is_open(pack, self.soundest.unwrap_or_default().1)?;
        // A lost commit may have sealed it, and a lease alone must destroy nothing.
        if layout.disk.length(&path).is_ok() {
            layout.set_aside(pack, RandomId::generate())?;
        }
        layout.create_folders_for(&path)?;
        Ok(staged.rename(&path)?)
    }

    /// Takes only a checkpoint that is later than all that is left. The writer answers a refusal with one.
    pub(super) fn replace_with(mut self, frame: &[u8]) -> Result<()> {
        let (store, layout) = (self.store, &self.store.layout);
        let Commit { header, head, .. } = Commit::verify(frame, store.site, &self.keyring)?;
        let ((sequence, sealed), files) = (self.soundest.unwrap_or_default(), layout.journals()?);
        let is_later = files.iter().chain([&sequence]).all(|&earlier| earlier < head.sequence)
            && Series::ALL.into_iter().all(|series| header.packs.of(series) >= sealed.of(series));
        if !header.checkpoint || !is_later {
            return Err(self.damage);
        }
        check_skip(sequence, head.sequence)?;
        // With no commit left, there is no telling which packs were discarded.
        store.check_packs_arrived(self.soundest.map_or(header.packs, |_| sealed), header.packs)?;
        store.unload(&mut self.slot);
        let replace = || -> Result<()> {
            files.last().map(|&newest| store.copy_journal_aside(newest)).transpose()?;
            layout.create_folders_for(&layout.journal(head.sequence))?;
            store.start_journal(head.sequence, frame, frame)
        };
        replace().context(|| format!("cannot store commit {}", head.sequence))
    }
}
