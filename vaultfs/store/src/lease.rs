//! The right to write a vault, which one mount holds at a time.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use strongroom_common::files::Readers;
use strongroom_common::versioned::Format;
use strongroom_common::{FailureKind, Hash, RandomId, Result};

use crate::Head;

/// How long a silent holder keeps others out. Its lease stays good until another takes it.
pub const LEASE_TERM: Duration = Duration::from_secs(10);

/// A mount's request to write.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct LeaseRequest {
    /// Chosen by the mount, which shows it with every write.
    pub lease: RandomId,
    /// The same only for mounts that exclude each other by a local lock. A request with the
    /// holder's own value proves that the holder is gone, so it need not wait out the term.
    pub holder: Hash,
    /// The state that the mount has verified and will build on.
    pub head: Head,
    /// The digest of the keyring whose newest key it will encrypt to.
    pub keyring: Hash,
    /// Whether it has held the lease before, since it opened the vault.
    pub resumes: bool,
    /// Whether packs that `head` does not count are set aside, not deleted, and a journal with a torn
    /// tail is copied: after a restore they may be all that is left of lost commits.
    pub keep_leftovers: bool,
}

/// The lease as it is stored, so that it outlasts a restart of the service.
#[derive(Serialize, Deserialize)]
pub(crate) struct Lease {
    id: RandomId,
    holder: Hash,
    #[serde(skip, default = "Instant::now")]
    renewed: Instant,
}

impl Format for Lease {
    const NAME: &'static str = "strongroom-lease";
    const VERSION: u32 = 1;
    const READERS: Readers = Readers::Owner;
}

impl Lease {
    pub(crate) fn granted(request: &LeaseRequest) -> Self {
        Self { id: request.lease, holder: request.holder, renewed: Instant::now() }
    }

    pub(crate) fn is(&self, id: RandomId) -> bool {
        self.id == id
    }

    pub(crate) fn is_held_by(&self, holder: Hash) -> bool {
        self.holder == holder
    }

    pub(crate) fn is_live(&self) -> bool {
        self.renewed.elapsed() < LEASE_TERM
    }

    pub(crate) fn renew(&mut self) {
        self.renewed = Instant::now();
    }

    pub(crate) fn check_yields_to(&self, request: &LeaseRequest, now: Instant) -> Result<()> {
        if self.holder != request.holder && now.duration_since(self.renewed) < LEASE_TERM {
            return Err(FailureKind::Conflict.because(format!(
                "the vault is being written elsewhere; try again, after {} seconds if that writer has died",
                LEASE_TERM.as_secs()
            )));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(holder: &[u8]) -> LeaseRequest {
        let head = Head { sequence: 1, commit: Hash::ZERO, term: RandomId::generate() };
        LeaseRequest {
            lease: RandomId::generate(),
            holder: Hash::of(holder),
            head,
            keyring: Hash::ZERO,
            resumes: false,
            keep_leftovers: false,
        }
    }

    #[test]
    fn a_lease_yields_to_its_own_holder_at_once_and_to_another_after_its_term() {
        let lease = Lease::granted(&request(b"here"));
        assert!(lease.check_yields_to(&request(b"here"), lease.renewed).is_ok());
        assert!(lease.check_yields_to(&request(b"there"), lease.renewed + LEASE_TERM / 2).is_err());
        assert!(lease.check_yields_to(&request(b"there"), lease.renewed + LEASE_TERM).is_ok());
    }
}
