//! Who is reading an older state of a vault, which discarding packs would pull from under them.

use std::collections::BTreeMap;
use std::time::Instant;

use serde::{Deserialize, Serialize};
use strongroom_common::{FailureKind, RandomId, Result};
use strongroom_local::files::Readers;
use strongroom_local::versioned::Format;
use strongroom_storage::{READ_LEASE_DURATION, ReadLeaseRequest};
use strongroom_vault_format::PackSet;

const MAX_READERS: usize = 1000;

/// Stored, so that a restart of the service does not forget a reader between its renewals.
/// Until its next one, it then holds every pack.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct ReadLeases {
    readers: BTreeMap<RandomId, ReadLease>,
}

#[derive(Serialize, Deserialize)]
struct ReadLease {
    #[serde(skip, default = "Instant::now")]
    renewed: Instant,
    #[serde(skip, default = "PackSet::everything")]
    packs: PackSet,
}

impl Format for ReadLeases {
    const NAME: &'static str = "strongroom-readers";
    const VERSION: u32 = 1;
    const READERS: Readers = Readers::Owner;
}

impl ReadLeases {
    pub(crate) fn drop_silent(&mut self) {
        self.readers.retain(|_, lease| lease.renewed.elapsed() < READ_LEASE_DURATION);
    }

    pub(crate) fn put(&mut self, reader: RandomId, request: &ReadLeaseRequest) -> Result<()> {
        match self.readers.contains_key(&reader) {
            false if request.renewal => {
                return Err(FailureKind::NotFound.because("the read lease has run out"));
            }
            false if self.readers.len() >= MAX_READERS => {
                return Err(
                    FailureKind::Conflict.because(format!("a vault has at most {MAX_READERS} readers"))
                );
            }
            _ => self
                .readers
                .insert(reader, ReadLease { renewed: Instant::now(), packs: request.packs.clone() }),
        };
        Ok(())
    }

    pub(crate) fn remove(&mut self, reader: RandomId) {
        self.readers.remove(&reader);
    }

    pub(crate) fn readers(&self) -> Vec<RandomId> {
        self.readers.keys().copied().collect()
    }

    /// All that the readers hold between them.
    pub(crate) fn packs(&self) -> PackSet {
        self.readers.values().fold(PackSet::default(), |all, lease| all.union(&lease.packs))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.readers.is_empty()
    }
}
