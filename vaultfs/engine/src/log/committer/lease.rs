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
use crate::write_lease::{GIVE_UP_CHECK, overtaken};

impl Committer {
    /// Renews the lease until [`Committer::stop`]. It has a thread of its own, so that a slow commit does not pass for death.
    pub(crate) fn keep_lease(&self) {
        while self.bell.pause(LEASE_DURATION / 4) {
            // After any other failure, the next renewal is the retry. One that takes turns hears of a loss with the news.
            let _ = self.lease().and_then(|lease| match self.takes_turns() {
                true => self.storage.renew(lease),
                false => self.under_lease(lease, |lease| self.storage.renew(lease)),
            });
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
        (*self.acknowledged.lock(), *self.stalled.lock()) = (position, None);
        self.state.lease.grant(lease);
    }

    pub(crate) fn release_lease(&self) -> Result<()> {
        self.lease().map_or(Ok(()), |lease| self.storage.release(lease))
    }

    /// Stores sealed packs until the vault is closed. Several threads may run it.
    pub(crate) fn run_uploads(&self) {
        self.state.packs.writer.run_uploads(
            || self.lease(),
            |lease, pack, plaintext| {
                let plaintext =
                    plaintext.map_or_else(|| self.state.packs.read_whole(pack), Ok).map_err(|failure| {
                        match failure.kind() {
                            // No commit can ever have it. A merge saves the rest, and says what is missing.
                            FailureKind::Integrity => self.lose_lease(lease, failure),
                            _ => failure,
                        }
                    })?;
                let file = Encryptor::new(&self.author.keys.current())?.encrypt(&plaintext)?;
                let store =
                    |pack| self.under_lease(lease, |lease| self.storage.write_pack(lease, pack, &file));
                if pack.series == Series::Tree {
                    store(PackId { series: Series::Mirror, ..pack })?;
                }
                store(pack)
            },
        );
    }

    pub(crate) fn discard(&self, packs: Vec<PackId>) -> Result<()> {
        let Author { site, vault, delegation, identity, .. } = &self.author;
        self.storage.discard(&Signed::sign(
            &Discard { vault: *vault, lease: self.lease()?, packs, delegation: delegation.clone() },
            *site,
            &identity.signing,
        )?)
    }

    pub(super) fn lease(&self) -> Result<RandomId> {
        self.state.lease.id()
    }

    /// Makes a call that the storage refuses with `Conflict` once the lease has been taken.
    pub(super) fn under_lease(
        &self,
        lease: RandomId,
        call: impl FnOnce(RandomId) -> Result<()>,
    ) -> Result<()> {
        call(lease).map_err(|failure| match failure.kind() {
            FailureKind::Conflict => self.lose_lease(lease, failure),
            _ => failure,
        })
    }

    /// Returns what to tell the caller. A writer that takes turns will rejoin, and any other has ended.
    fn lose_lease(&self, lease: RandomId, refusal: Failure) -> Failure {
        let why = if self.takes_turns() { overtaken() } else { refusal };
        // A vault that is closed has nothing left to lose.
        if !self.is_closed.load(Ordering::SeqCst) {
            self.state.lease.lose(lease, why.clone());
        }
        why
    }

    pub(super) fn takes_turns(&self) -> bool {
        self.state.follower.get().is_some()
    }

    /// The log, unless other mounts have their turns and so there is nothing to commit.
    pub(super) fn log_if_writing(&self) -> Result<Option<MutexGuard<'_, Log>>> {
        loop {
            match self.log.try_lock_for(GIVE_UP_CHECK) {
                Some(log) => return Ok(Some(log).filter(|_| self.state.lease.may_have_unsaved_changes())),
                // Whoever has it may be waiting out an outage. A commit that is only slow is waited for.
                None if self.is_away() && self.storage.is_given_up() => {
                    return Err(FailureKind::Unavailable.because("the main service is away"));
                }
                None => {}
            }
        }
    }
}
