//! What the committer does with the write lease: renewing it, pausing without it, and storing packs under it.

use std::sync::atomic::Ordering;

use parking_lot::MutexGuard;
use strongroom_common::{Failure, FailureKind, RandomId, Result};
use strongroom_keys::Signed;
use strongroom_storage::LEASE_DURATION;
use strongroom_vault_format::{Discard, PackId, Series};

use super::{Committer, Log};
use crate::log::{Author, Position};
use crate::packs::Encryptor;

impl Committer {
    /// Renews the lease until [`Committer::stop`]. It has a thread of its own, so that a slow commit does not pass for death.
    ///
    /// A writer that `takes_turns` outlives the loss of its lease, unless it had changes to save.
    pub(crate) fn keep_lease(&self, takes_turns: bool) {
        while self.bell.pause(LEASE_DURATION / 4) {
            // After any other failure, the next renewal is the retry.
            let renewal = self.lease().and_then(|lease| self.storage.renew(lease));
            if let Some(taken) =
                renewal.err().filter(|failure| !takes_turns && failure.kind() == FailureKind::Conflict)
            {
                self.lose_lease(taken);
            }
        }
    }

    /// Commits everything, and then nothing until [`Committer::resume`]. Nothing may be changing the vault.
    pub(crate) fn suspend(&self) -> Result<(RandomId, Position)> {
        self.sync()?;
        let mut log = self.log.lock();
        // The background thread may have begun a checkpoint in between.
        self.send(&mut log)?;
        // A change that failed has left bytes behind, and the next writer's must follow the committed ones.
        if !self.state.packs.writer.is_at(log.position.packs) {
            self.state.layers.write().totals.garbage += 1;
            self.checkpoint_locked(&mut log, None)?;
        }
        Ok((self.state.lease.suspend()?, log.position))
    }

    /// Goes on from other mounts' commits, which the state has followed.
    pub(crate) fn resume(&self, lease: RandomId, position: Position) {
        let mut log = self.log.lock();
        (log.position, log.totals) = (position, self.state.totals());
        *self.acknowledged.lock() = position;
        self.state.lease.grant(lease);
    }

    pub(crate) fn release_lease(&self) -> Result<()> {
        self.lease().map_or(Ok(()), |lease| self.storage.release(lease))
    }

    pub(crate) fn upload(&self, pack: PackId, plaintext: &[u8]) -> Result<()> {
        let file = Encryptor::new(&self.author.keys.current())?.encrypt(plaintext)?;
        if pack.series == Series::Tree {
            self.storage.write_pack(self.lease()?, PackId { series: Series::Mirror, ..pack }, &file)?;
        }
        self.storage.write_pack(self.lease()?, pack, &file)
    }

    pub(crate) fn discard(&self, packs: Vec<PackId>) -> Result<()> {
        let Author { site, vault, identity, .. } = &self.author;
        self.storage.discard(&Signed::sign(
            &Discard { vault: *vault, lease: self.lease()?, packs },
            *site,
            &identity.signing,
        )?)
    }

    pub(super) fn lease(&self) -> Result<RandomId> {
        self.state.lease.id()
    }

    /// A vault that is closed has nothing left to lose.
    pub(super) fn lose_lease(&self, why: Failure) {
        if !self.is_closed.load(Ordering::SeqCst) {
            self.state.lease.lose(why);
        }
        self.stop_threads();
    }

    /// The log, unless other mounts have their turns and so there is nothing to commit.
    pub(super) fn log_if_writing(&self) -> Option<MutexGuard<'_, Log>> {
        Some(self.log.lock()).filter(|_| self.state.lease.may_have_unsaved_changes())
    }
}
