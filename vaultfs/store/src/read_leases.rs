//! Who is reading an older state of a vault, which discarding packs would pull from under them.

use std::collections::BTreeMap;
use std::time::Instant;

use serde::{Deserialize, Serialize};
use strongroom_common::{FailureKind, RandomId, Result, Timestamp};
use strongroom_local::files::Readers;
use strongroom_local::versioned::Format;
use strongroom_storage::{ABSENCE_LIMIT, READ_LEASE_DURATION, ReadLeaseRequest};
use strongroom_vault_format::{PackCounts, PackSet};

const MAX_READERS: usize = 1000;

/// Stored, so that a restart of the service does not forget a reader between its renewals.
/// Until its next one, it then holds every pack.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct ReadLeases {
    readers: BTreeMap<RandomId, ReadLease>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    absent_writers: BTreeMap<RandomId, AbsentWriter>,
}

/// A writer whose lease was taken, and who may come back with changes to the state that had these packs.
#[derive(Serialize, Deserialize)]
struct AbsentWriter {
    packs: PackCounts,
    until: Timestamp,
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
        self.absent_writers.retain(|_, writer| Timestamp::now() < writer.until);
    }

    /// Beyond the limit a writer is not noted, since that must not keep the next one from writing.
    pub(crate) fn note_absent(&mut self, writer: RandomId, sealed: PackCounts) {
        if self.absent_writers.len() < MAX_READERS {
            // The open pack has committed bytes too.
            let packs = PackCounts { data: sealed.data.saturating_add(1), ..sealed };
            let until = Timestamp::now().plus(ABSENCE_LIMIT);
            self.absent_writers.insert(writer, AbsentWriter { packs, until });
        }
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
        self.absent_writers.remove(&reader);
    }

    pub(crate) fn readers(&self) -> Vec<RandomId> {
        self.readers.keys().chain(self.absent_writers.keys()).copied().collect()
    }

    /// All that the readers hold between them.
    pub(crate) fn packs(&self) -> PackSet {
        self.readers.values().fold(PackSet::default(), |all, lease| all.union(&lease.packs))
    }

    /// The same, and what absent writers may need.
    pub(crate) fn packs_with_absent(&self) -> PackSet {
        let counted = self.absent_writers.values().map(|writer| PackSet::counted_by(writer.packs));
        counted.fold(self.packs(), |all, packs| all.union(&packs))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.readers.is_empty() && self.absent_writers.is_empty()
    }
}
