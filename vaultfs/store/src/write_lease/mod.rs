//! The store's side of a vault's write lease: who holds it, who waits for it, and the file that records it.
//!
//! Every call is made under the lock on the vault's state, so that a check of the lease and the write
//! that it allows are one step. The lock here is taken after that one.

mod commit_requests;
mod queue;
#[cfg(test)]
mod tests;

use std::io;
use std::time::Instant;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use strongroom_common::{FailureKind, Hash, RandomId, Result};
use strongroom_local::files::Readers;
use strongroom_local::versioned::Format;
use strongroom_storage::{LEASE_DURATION, LeaseNews, LeaseRequest, News, NewsQuery};
use strongroom_vault_format::Head;

use self::commit_requests::CommitRequests;
use self::queue::Queue;
use crate::layout::{Layout, MAX_JSON_BYTES};

/// The one owner of the store's side of the write lease.
pub(crate) struct WriteLease {
    layout: Layout,
    phase: Mutex<Phase>,
    /// Locked after `phase`.
    queue: Mutex<Queue>,
}

#[derive(Default)]
enum Phase {
    /// No lease is known. The next load takes up any that the file has.
    #[default]
    Vacant,
    /// The holder may write. Once it is silent, another may take over, but until then the lease stays good.
    Held(Grant),
    /// The holder is silent, and the vault has left the memory. Read from the file, the lease would be live again.
    Dormant(Grant),
}

/// A lease that was granted. It is stored, so that it outlasts a restart of the service.
#[derive(Serialize, Deserialize)]
struct Grant {
    id: RandomId,
    holder: Hash,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    absent_as: Option<RandomId>,
    #[serde(skip, default = "Instant::now")]
    renewed: Instant,
    /// Where the vault last stood under it, as far as this process has seen.
    #[serde(skip)]
    reached: Option<Head>,
    /// Unless the holder is not known to listen for them.
    #[serde(skip)]
    commit_requests: Option<CommitRequests>,
}

impl Format for Grant {
    const NAME: &'static str = "strongroom-lease";
    const VERSION: u32 = 1;
    const READERS: Readers = Readers::Owner;
}

/// Questions.
impl WriteLease {
    pub(crate) fn new(layout: Layout) -> Self {
        Self { layout, phase: Mutex::default(), queue: Mutex::default() }
    }

    /// Whether its holder has been heard from lately.
    pub(crate) fn is_live(&self, now: Instant) -> bool {
        self.held_and(|grant| grant.is_live(now))
    }

    pub(crate) fn is_held_as(&self, id: RandomId) -> bool {
        self.held_and(|grant| grant.id == id)
    }

    pub(crate) fn is_held_by(&self, holder: Hash) -> bool {
        self.held_and(|grant| grant.holder == holder)
    }

    /// The [`LeaseRequest::absent_as`] of whoever has it.
    pub(crate) fn absent_as(&self) -> Option<RandomId> {
        if let Phase::Held(grant) = &*self.phase.lock() { grant.absent_as } else { None }
    }

    /// Whether the file names `id`, for when the vault is too damaged to load.
    pub(crate) fn is_stored_as(&self, id: RandomId) -> bool {
        self.stored().is_some_and(|grant| grant.id == id)
    }

    /// Whether the holder may have had commits acknowledged that a journal ending at `head` lacks.
    pub(crate) fn may_be_past(&self, head: Head) -> bool {
        self.held_and(|grant| grant.reached != Some(head))
    }

    /// Refuses `holder` while another's lease is live, or another is ahead in the queue.
    pub(crate) fn check_is_free_for(&self, holder: Hash, now: Instant) -> Result<()> {
        if self.held_and(|grant| grant.holder != holder && grant.is_live(now)) {
            return Err(FailureKind::Conflict.because(format!(
                "the vault is being written elsewhere; try again, after {} seconds if that writer has died",
                LEASE_DURATION.as_secs()
            )));
        }
        if self.queue.lock().has_one_before(holder, now) {
            return Err(FailureKind::Conflict.because("another writer is waiting for the vault; try again"));
        }
        Ok(())
    }

    fn held_and(&self, test: impl FnOnce(&Grant) -> bool) -> bool {
        matches!(&*self.phase.lock(), Phase::Held(grant) if test(grant))
    }

    /// An unreadable lease admits nobody, which is safe, and must not lock the vault.
    fn stored(&self) -> Option<Grant> {
        Grant::from_json(&self.layout.disk.read(&self.layout.lease(), 0, MAX_JSON_BYTES).ok()?).ok()
    }
}

/// Transitions.
impl WriteLease {
    /// Stores the lease that `request` asks for. The last one must have been revoked.
    pub(crate) fn grant(&self, request: &LeaseRequest) -> io::Result<()> {
        let LeaseRequest { lease: id, holder, head, listens, absent_as, .. } = *request;
        let grant = Grant {
            id,
            holder,
            absent_as,
            renewed: Instant::now(),
            reached: Some(head),
            commit_requests: listens.then(Default::default),
        };
        self.layout.stage(&grant.to_json())?.publish(&self.layout.lease())?;
        *self.phase.lock() = Phase::Held(grant);
        self.queue.lock().leave(holder);
        Ok(())
    }

    /// Fails unless `id` is the lease that is held, however long it has been silent.
    pub(crate) fn renew(&self, id: RandomId, now: Instant) -> Result<()> {
        match &mut *self.phase.lock() {
            Phase::Held(grant) if grant.id == id => grant.renewed = now,
            _ => return Err(FailureKind::Conflict.because("another mount has taken over writing this vault")),
        }
        Ok(())
    }

    pub(crate) fn note_commit(&self, head: Head) {
        if let Phase::Held(grant) = &mut *self.phase.lock() {
            grant.reached = Some(head);
        }
    }

    /// Ends the lease, if it is still `id`.
    pub(crate) fn release(&self, id: RandomId) -> io::Result<()> {
        if self.is_held_as(id) { self.revoke() } else { Ok(()) }
    }

    /// Ends whatever lease there is. That is durable once the vault's folder has been flushed.
    pub(crate) fn revoke(&self) -> io::Result<()> {
        *self.phase.lock() = Phase::Vacant;
        self.layout.remove_if_present(&self.layout.lease())
    }

    /// The vault has been read from the disk.
    pub(crate) fn load(&self) {
        let mut phase = self.phase.lock();
        *phase = match std::mem::take(&mut *phase) {
            Phase::Held(grant) => Phase::Held(grant),
            Phase::Dormant(grant) => self.stored().map_or(Phase::Vacant, |_| Phase::Held(grant)),
            Phase::Vacant => self.stored().map_or(Phase::Vacant, Phase::Held),
        };
    }

    /// The idle vault leaves the memory.
    pub(crate) fn rest(&self) {
        let mut phase = self.phase.lock();
        *phase = match std::mem::take(&mut *phase) {
            Phase::Held(grant) => Phase::Dormant(grant),
            other => other,
        };
    }

    /// What was read of the vault is no longer trusted, so the next load starts from the file.
    pub(crate) fn unload(&self) {
        let mut phase = self.phase.lock();
        if matches!(*phase, Phase::Held(_)) {
            *phase = Phase::Vacant;
        }
    }
}

/// The queue.
impl WriteLease {
    /// Queues the asker if it wants the lease, and answers for a vault that is at `head` and `keyring`.
    pub(crate) fn news(&self, query: &NewsQuery, head: Head, keyring: Hash, now: Instant) -> News {
        let (holds, is_live) = (self.held_and(|grant| grant.holder == query.holder), self.is_live(now));
        let requested = match &mut *self.phase.lock() {
            Phase::Held(grant) => grant.open_request(query, now),
            _ => None,
        };
        let mut queue = self.queue.lock();
        let (has_peers, others_wait) = (queue.hear(query, now), queue.has_one_before(query.holder, now));
        let lease = match (query.wants, holds) {
            (true, _) if !others_wait && (holds || !is_live) => LeaseNews::Offered,
            (false, true) if others_wait => LeaseNews::Wanted,
            (false, true) => LeaseNews::Held,
            _ => LeaseNews::Elsewhere,
        };
        News { head: (query.wants || !holds).then_some(head), keyring, lease, has_peers, requested }
    }

    /// Puts the vault's next keyring ahead of every mount. Returns whether it has waited as long as a
    /// lease lasts, so that a writer who will not yield cannot keep from being removed.
    pub(crate) fn queue_keyring(&self, now: Instant) -> bool {
        self.queue.lock().add_keyring(now)
    }

    pub(crate) fn dequeue_keyring(&self) {
        self.queue.lock().remove_keyring();
    }
}

impl Grant {
    fn open_request(&mut self, query: &NewsQuery, now: Instant) -> Option<u64> {
        if query.holder == self.holder {
            return query
                .committed
                .and_then(|number| self.commit_requests.get_or_insert_default().answer(number));
        }
        let awaited = query.awaits.filter(|_| self.is_live(now))?;
        self.commit_requests.as_mut()?.ask(awaited)
    }

    fn is_live(&self, now: Instant) -> bool {
        now - self.renewed < LEASE_DURATION
    }
}
