//! A vault's files with no mount, under the same audit events and the same cut-off.

mod download;
mod path;
mod tree;
mod upload;
mod versions;

use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use strongroom_access::AuditedVault;
use strongroom_audit_protocol::Event;
use strongroom_common::bell::Bell;
use strongroom_common::{Failure, FailureKind, Result, SnapshotName, VaultRef};

pub use self::download::FileReader;
pub use self::path::VaultPath;
pub use self::tree::{Entry, FolderPage, Matches};
pub use self::upload::{NewFile, Upload, WhenTaken};
pub use self::versions::USUAL_SCHEDULE;
use crate::open_vault::{OPEN, OpenVault, Purpose};
use crate::watch::Watch;
use crate::{Researcher, warn_of};

/// How often the vault's progress is noted.
const TICK: Duration = Duration::from_millis(500);

/// A vault that is open for a file browser. Dropping it closes it.
pub struct Browser {
    files: Arc<AuditedVault>,
    is_writable: bool,
    ending: Arc<Ending>,
    /// Until the thread takes it to close it.
    opened: Arc<RwLock<Option<OpenVault>>>,
    /// It returns how the vault was closed.
    thread: Mutex<Option<JoinHandle<Result<()>>>>,
}

#[derive(Default)]
struct Ending {
    closed: Bell,
    refusal: OnceLock<Failure>,
}

impl Researcher {
    /// Opens a vault with no mount. It takes turns with other writers, even a mount from the same folder.
    ///
    /// A group's reader gets it for reading, whatever `read_only` says.
    pub fn browse(&self, vault: &VaultRef, read_only: bool) -> Result<Browser> {
        self.browse_for(vault, Purpose::Browse { read_only })
    }

    /// Opens one of a vault's snapshots in the same way.
    pub fn browse_snapshot(&self, vault: &VaultRef, snapshot: &SnapshotName) -> Result<Browser> {
        self.browse_for(vault, Purpose::BrowseSnapshot(snapshot.clone()))
    }

    fn browse_for(&self, vault: &VaultRef, purpose: Purpose) -> Result<Browser> {
        let opened = OpenVault::open(self, &self.unlock()?, vault, purpose, false, &Event::now(OPEN))?;
        let (files, is_writable, ending) = (opened.audited(), opened.is_writable(), Arc::<Ending>::default());
        if is_writable {
            // The last day's work must be kept before the first change of this one.
            warn_of(opened.vault.keep_schedule().map_err(Into::into));
        }
        let watch = Watch::start(&opened, {
            let (files, ending) = (files.clone(), ending.clone());
            move |refusal| {
                ending.refusal.get_or_init(|| refusal);
                files.cut_off();
            }
        });
        let opened = Arc::new(RwLock::new(Some(opened)));
        let thread = thread::spawn({
            let (opened, files, ending) = (opened.clone(), files.clone(), ending.clone());
            move || tend(&opened, &watch, &files, &ending)
        });
        Ok(Browser { files, is_writable, ending, opened, thread: Mutex::new(Some(thread)) })
    }
}

impl Browser {
    /// The operations on its files.
    pub fn files(&self) -> &AuditedVault {
        &self.files
    }

    /// Whether it takes changes.
    pub fn is_writable(&self) -> bool {
        self.is_writable
    }

    /// The number of the newest commit, by which a listing can tell that it may be out of date.
    pub fn version(&self) -> u64 {
        self.files.unaudited().head().sequence
    }

    /// Whether some change is not durable yet.
    pub fn has_unsaved_changes(&self) -> bool {
        self.files.unaudited().has_unsaved_changes()
    }

    /// Why it has been cut off, if it has. It should then be dropped, since it still holds the vault's keys.
    pub fn refusal(&self) -> Option<&Failure> {
        self.ending.refusal.get()
    }

    /// Saves everything and ends its session. What cannot be saved is lost, so `sync` first to keep trying.
    pub fn close(self) -> Result<()> {
        self.end()
    }

    /// The same while others may still hold it. They are refused from then on.
    pub fn end(&self) -> Result<()> {
        self.ending.closed.stop();
        let panicked = |_| FailureKind::Failed.because("the thread that keeps the vault open failed");
        self.thread.lock().take().map_or(Ok(()), |thread| thread.join().map_err(panicked)?)
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        warn_of(self.end());
    }
}

/// Reports the vault's commits until it is closed or cut off, and then saves it.
fn tend(
    opened: &RwLock<Option<OpenVault>>,
    watch: &Watch,
    files: &AuditedVault,
    ending: &Ending,
) -> Result<()> {
    while ending.closed.pause(TICK) {
        let halted =
            || opened.read().as_ref().and_then(|opened| opened.found.storage.check_not_halted().err());
        if let Some(refusal) = watch.verdict().or_else(|| files.unaudited().broken_off()).or_else(halted) {
            ending.refusal.get_or_init(|| refusal);
            break;
        }
        // A long restore has it meanwhile.
        opened.try_write().iter_mut().flat_map(|opened| opened.as_mut()).for_each(OpenVault::note_progress);
    }
    files.cut_off();
    watch.stop();
    let outcome = ending.refusal.get().cloned().map_or(Ok(()), Err);
    opened.write().take().map_or(Ok(()), |opened| opened.close_after(Event::now(OPEN), outcome))
}
