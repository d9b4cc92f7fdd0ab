//! File operations on a vault that are audited, and refused after a cut-off.
//!
//! Every front end, whether a kernel mount or a file browser, works through an [`AuditedVault`], so
//! that all of them leave the same events and obey the same cut-off.
//!
//! Opening a file and every change leave an event, and are refused if that could not be kept.
//! Other operations leave one only when they meet damage.

mod attributes;
mod audit;
mod contents;
mod error;
mod ids;
mod locks;
mod names;
mod patience;
mod usage;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use strongroom_engine::{Ino, Vault};
use strongroom_storage::Space;

use self::audit::RecentEvents;
pub use self::audit::{FILE_INTEGRITY, Recorder};
pub use self::contents::{OpenFile, OpenMode, WriteOptions};
pub use self::error::{Error, Result};
pub use self::ids::{Caller, LocalIds};
pub use self::patience::Patience;
use self::usage::Usage;

/// An open vault as a front end may use it. Any number of threads may do so at once.
pub struct AuditedVault {
    vault: Arc<Vault>,
    recorder: Arc<dyn Recorder>,
    recent: RecentEvents,
    usage: Usage,
    ids: LocalIds,
    patience: Mutex<Option<Patience>>,
    /// One for each operation that is waiting out an outage.
    awaited: Mutex<Vec<strongroom_common::Failure>>,
}

impl AuditedVault {
    /// Gives the events of all that is done in `vault` to `recorder`.
    pub fn new(vault: Arc<Vault>, recorder: Arc<dyn Recorder>) -> Self {
        Self {
            vault,
            recorder,
            recent: RecentEvents::default(),
            usage: Usage::new(),
            ids: LocalIds::current(),
            patience: Mutex::default(),
            awaited: Mutex::default(),
        }
    }

    /// Refuses every operation from now on.
    pub fn cut_off(&self) {
        self.usage.cut_off();
    }

    /// The files that are open, each as often as it is.
    pub fn open_files(&self) -> Vec<Ino> {
        self.usage.open_files()
    }

    /// How long no file has been open, made, changed or removed.
    pub fn idle_for(&self) -> Duration {
        self.usage.idle_for()
    }

    /// Whether others may change the vault meanwhile. Once that is so, it stays so.
    pub fn is_shared(&self) -> bool {
        self.vault.is_shared()
    }

    /// Takes in all that others have changed by now. A front end does so before it opens a file, or calls one missing.
    pub fn catch_up(&self) {
        if self.usage.admit().is_ok() {
            self.vault.catch_up();
        }
    }

    /// The Unix ids under which the user's own files appear.
    pub fn ids(&self) -> LocalIds {
        self.ids
    }

    /// Returns once every change so far is durable. `ino` is the file for whose sake that is asked.
    pub fn sync(&self, ino: Ino) -> Result<()> {
        self.unrecorded(ino, |vault| {
            vault.sync().map_err(Into::into).and_then(|()| vault.check_holds_no_lost_lock(ino))
        })
    }

    /// How much room there is. `ino` is the file for whose sake that is asked.
    pub fn space(&self, ino: Ino) -> Result<Space> {
        self.unrecorded(ino, Vault::space)
    }

    /// The vault itself, for keeping a front end's caches right. Nothing read from it may be shown.
    pub fn unaudited(&self) -> &Arc<Vault> {
        &self.vault
    }
}
