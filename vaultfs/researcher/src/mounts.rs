//! What this crate needs to know of the user's mounts, which are made on top of it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use strongroom_access::Recorder;
use strongroom_audit_protocol::{Action, Event};
use strongroom_client::Home;
use strongroom_common::{Failure, FailureKind, Result, VaultRef};

use crate::remote::RemoteStorage;
use crate::report::Reporter;
use crate::snapshot::{SnapshotAnswer, SnapshotTask};
use crate::warn_of;

/// The vaults that are mounted on this host from a home folder.
pub trait LocalMounts: Send + Sync {
    /// The folder of one of them, if there are any.
    fn any_folder(&self, home: &Home) -> Result<Option<PathBuf>>;

    /// The folder of the one that has `path` in it, and the vault's name.
    fn holding(&self, home: &Home, path: &Path) -> Result<(PathBuf, VaultRef)>;

    /// Has the one that writes `vault` do `task`. Gives `None` if there is no such mount.
    fn ask_writer(
        &self,
        home: &Home,
        vault: &VaultRef,
        task: &SnapshotTask,
    ) -> Result<Option<SnapshotAnswer>>;

    /// Lets whoever locks the mounts end `work` too, until what is returned is dropped.
    fn end_at_lock(&self, home: &Home, work: OpenWork) -> Result<Box<dyn Send + Sync>>;
}

/// For a home folder from which nothing is ever mounted or locked.
pub struct NoMounts;

impl LocalMounts for NoMounts {
    fn any_folder(&self, _: &Home) -> Result<Option<PathBuf>> {
        Ok(None)
    }

    fn holding(&self, _: &Home, path: &Path) -> Result<(PathBuf, VaultRef)> {
        Err(FailureKind::Invalid
            .because(format!("{} is not in a vault that you have mounted", path.display())))
    }

    fn ask_writer(&self, _: &Home, _: &VaultRef, _: &SnapshotTask) -> Result<Option<SnapshotAnswer>> {
        Ok(None)
    }

    fn end_at_lock(&self, _: &Home, _: OpenWork) -> Result<Box<dyn Send + Sync>> {
        Ok(Box::new(()))
    }
}

/// Work that has a vault open with no folder, such as a check.
pub struct OpenWork {
    pub(crate) storage: Arc<RemoteStorage>,
    pub(crate) reporter: Arc<Reporter>,
    pub(crate) action: Action,
}

impl OpenWork {
    /// Fails it at its next step, after which it records its own end.
    pub fn halt(&self, why: &Failure) {
        self.storage.halt(why.clone());
    }

    /// Durably records its end, for when the process must go before that step has come.
    pub fn record_end(&self, why: &Failure) {
        self.reporter.record(Event::now(self.action.clone()).ended_by(why));
        warn_of(self.reporter.flush());
    }
}
