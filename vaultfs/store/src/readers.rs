//! Who is reading an older state of a vault, which discarding packs would pull from under them.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use strongroom_common::files::Readers;
use strongroom_common::versioned::Format;
use strongroom_common::{FailureKind, RandomId, Result};

/// How long a silent reader keeps packs from being discarded.
pub const PIN_TERM: Duration = Duration::from_secs(30);
const MAX_PINS: usize = 1000;

/// Stored, so that a restart of the service does not forget a reader between its renewals.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Pins {
    readers: BTreeMap<RandomId, Pin>,
}

#[derive(Serialize, Deserialize)]
struct Pin {
    #[serde(skip, default = "Instant::now")]
    renewed: Instant,
}

impl Format for Pins {
    const NAME: &'static str = "strongroom-readers";
    const VERSION: u32 = 1;
    const READERS: Readers = Readers::Owner;
}

impl Pins {
    /// Adds, renews or removes a reader, and drops the silent. Returns whether the list changed.
    pub(crate) fn update(&mut self, reader: Option<(RandomId, bool)>) -> Result<bool> {
        let before = self.readers.len();
        self.readers.retain(|_, pin| pin.renewed.elapsed() < PIN_TERM);
        let expired = self.readers.len() < before;
        Ok(expired
            | match reader {
                None => false,
                Some((id, false)) => self.readers.remove(&id).is_some(),
                Some((id, true)) if self.readers.len() >= MAX_PINS && !self.readers.contains_key(&id) => {
                    return Err(
                        FailureKind::Conflict.because(format!("a vault has at most {MAX_PINS} readers"))
                    );
                }
                Some((id, true)) => self.readers.insert(id, Pin { renewed: Instant::now() }).is_none(),
            })
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.readers.is_empty()
    }
}
