//! A vault's files with no mount, under the same audit events and the same cut-off.

use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use strongroom_access::AuditedVault;
use strongroom_audit_protocol::Event;
use strongroom_common::bell::Bell;
use strongroom_common::{Failure, FailureKind, Result, VaultRef};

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
    /// It owns the open vault, and returns how that was closed.
    thread: Option<JoinHandle<Result<()>>>,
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
        let purpose = Purpose::Browse { read_only };
        let opened = OpenVault::open(self, &self.unlock()?, vault, purpose, false, &Event::now(OPEN))?;
        let (files, is_writable, ending) = (opened.audited(), opened.is_writable(), Arc::<Ending>::default());
        let thread = thread::spawn({
            let (files, ending) = (files.clone(), ending.clone());
            move || tend(opened, &files, &ending)
        });
        Ok(Browser { files, is_writable, ending, thread: Some(thread) })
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

    /// Why it has been cut off, if it has. It should then be dropped, since it still holds the vault's keys.
    pub fn refusal(&self) -> Option<&Failure> {
        self.ending.refusal.get()
    }

    /// Saves everything and ends its session. What cannot be saved is lost, so `sync` first to keep trying.
    pub fn close(mut self) -> Result<()> {
        self.end()
    }

    fn end(&mut self) -> Result<()> {
        self.ending.closed.stop();
        let panicked = |_| FailureKind::Failed.because("the thread that keeps the vault open failed");
        self.thread.take().map_or(Ok(()), |thread| thread.join().map_err(panicked)?)
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        warn_of(self.end());
    }
}

/// Reports the vault's commits until it is closed or cut off, and then saves it.
fn tend(mut opened: OpenVault, files: &Arc<AuditedVault>, ending: &Arc<Ending>) -> Result<()> {
    let watch = Watch::start(&opened, {
        let (files, ending) = (files.clone(), ending.clone());
        move |refusal| {
            ending.refusal.get_or_init(|| refusal);
            files.cut_off();
        }
    });
    while ending.closed.pause(TICK) {
        let halted = || opened.found.storage.check_not_halted().err();
        if let Some(refusal) = watch.verdict().or_else(|| opened.vault.broken_off()).or_else(halted) {
            ending.refusal.get_or_init(|| refusal);
            break;
        }
        opened.note_progress();
    }
    files.cut_off();
    watch.stop();
    opened.close_after(Event::now(OPEN), ending.refusal.get().cloned().map_or(Ok(()), Err))
}
