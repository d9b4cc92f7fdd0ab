//! The local file that stands for a pack in the bucket.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use strongroom_common::{Hash, RandomId};
use strongroom_local::files::Readers;
use strongroom_local::versioned::Format;

const EXTENSION: &str = "ticket";
pub(crate) const MAX_BYTES: usize = 4096;

#[derive(PartialEq, Serialize, Deserialize)]
pub(crate) struct Ticket {
    pub(crate) area: RandomId,
    /// What it was uploaded as, from the store's root.
    pub(crate) pack: PathBuf,
    pub(crate) upload: RandomId,
    pub(crate) bytes: u64,
    /// For copies of the whole, which no key holder checks.
    pub(crate) hash: Hash,
}

impl Format for Ticket {
    const NAME: &'static str = "strongroom-ticket";
    const VERSION: u32 = 1;
    const READERS: Readers = Readers::Owner;
}

impl Ticket {
    pub(crate) fn key(&self) -> String {
        format!("{}/{}-{}.age", self.area, self.pack.with_extension("").display(), self.upload)
    }
}

pub(crate) fn ticket_of(file: &Path) -> PathBuf {
    file.with_added_extension(EXTENSION)
}

/// The file that `path` stands for: itself, unless it is a ticket.
pub fn without_ticket(path: &Path) -> PathBuf {
    if path.extension().is_some_and(|found| found == EXTENSION) {
        path.with_extension("")
    } else {
        path.to_owned()
    }
}
