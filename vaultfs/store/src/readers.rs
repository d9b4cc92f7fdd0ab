//! Who is reading an older state of a vault, which discarding packs would pull from under them.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use strongroom_common::files::Readers;
use strongroom_common::versioned::Format;
use strongroom_common::{FailureKind, RandomId, Result};

use crate::PackSet;

/// How long a silent reader keeps packs from being discarded.
pub const PIN_TERM: Duration = Duration::from_secs(30);
const MAX_PINS: usize = 1000;

/// A reader's claim on packs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PinRequest {
    /// All that it can still need, in place of any that it claimed before.
    pub packs: PackSet,
    /// Whether it believes that it has a pin. If that has run out, this fails with `NotFound`.
    pub renewal: bool,
}

/// Stored, so that a restart of the service does not forget a reader between its renewals.
/// Until its next one, it then holds every pack.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Pins {
    readers: BTreeMap<RandomId, Pin>,
}

#[derive(Serialize, Deserialize)]
struct Pin {
    #[serde(skip, default = "Instant::now")]
    renewed: Instant,
    #[serde(skip, default = "PackSet::everything")]
    packs: PackSet,
}

impl Format for Pins {
    const NAME: &'static str = "strongroom-readers";
    const VERSION: u32 = 1;
    const READERS: Readers = Readers::Owner;
}

impl Pins {
    pub(crate) fn drop_silent(&mut self) {
        self.readers.retain(|_, pin| pin.renewed.elapsed() < PIN_TERM);
    }

    pub(crate) fn put(&mut self, reader: RandomId, request: &PinRequest) -> Result<()> {
        match self.readers.contains_key(&reader) {
            false if request.renewal => {
                return Err(FailureKind::NotFound.because("the reader's pin has run out"));
            }
            false if self.readers.len() >= MAX_PINS => {
                return Err(FailureKind::Conflict.because(format!("a vault has at most {MAX_PINS} readers")));
            }
            _ => self.readers.insert(reader, Pin { renewed: Instant::now(), packs: request.packs.clone() }),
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
        self.readers.values().fold(PackSet::default(), |all, pin| all.union(&pin.packs))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.readers.is_empty()
    }
}
