//! Attaches a vault to a folder.

use std::ffi::OsStr;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use fuser::{Config, INodeNo, MountOption, Notifier, Session, SessionACL};
use strongroom_access::{AuditedVault, Patience};
use strongroom_common::{Context, FailureKind, Result};
use strongroom_engine::Ino;

use crate::caches::Caches;
use crate::caller;
use crate::handler::Handler;
use crate::workers::{WORKERS, WorkerPool};

/// What `/proc/self/mountinfo` calls a mounted vault.
pub const FILESYSTEM_TYPE: &str = "fuse.strongroom";

/// How to mount.
pub struct MountOptions {
    /// The mount's source in `/proc/self/mountinfo`.
    pub source: String,
    /// Whether other Unix users may enter, as far as the files' modes let them.
    pub allow_other: bool,
    /// Whether the kernel refuses changes.
    pub read_only: bool,
    /// How long a call waits for a main service that is away.
    pub outage_wait: Duration,
}

/// A mounted vault. Requests wait until [`Mounted::serve`].
pub struct Mounted {
    session: Session<Handler>,
    vault: Arc<AuditedVault>,
    workers: Arc<WorkerPool>,
}

/// The kernel's side of a mount, for use while it is being served.
pub struct Kernel {
    notifier: Notifier,
    vault: Arc<AuditedVault>,
    workers: Arc<WorkerPool>,
}

impl Kernel {
    /// How many requests it has made.
    pub fn requests(&self) -> u64 {
        self.workers.requests()
    }

    /// Refuses every request from now on, and has the kernel drop what it has cached.
    pub fn cut_off(&self) {
        self.vault.cut_off();
        // Open files come first, since they are all that a program can read without asking.
        for ino in self.vault.open_files().into_iter().chain([Ino::ROOT]).chain(self.vault.unaudited().held())
        {
            // It fails if the kernel has nothing cached, which is the aim.
            let _ = self.notifier.inval_inode(INodeNo(ino.0), 0, 0);
        }
    }

    /// Says that a name has changed without the kernel asking for it.
    pub fn name_changed(&self, parent: Ino, name: &[u8]) {
        // These fail if the kernel has nothing cached, which is the aim.
        let _ = self.notifier.inval_entry(INodeNo(parent.0), OsStr::from_bytes(name));
        let _ = self.notifier.inval_inode(INodeNo(parent.0), 0, 0);
    }
}

impl Mounted {
    /// Mounts `vault` on `folder`.
    pub fn new(vault: Arc<AuditedVault>, folder: &Path, options: &MountOptions) -> Result<Self> {
        let mut config = Config::default();
        config.mount_options = vec![
            MountOption::FSName(options.source.clone()),
            // `MountOption::Subtype` does not reach the kernel when root mounts.
            MountOption::CUSTOM("subtype=strongroom".to_owned()),
            MountOption::DefaultPermissions,
            MountOption::NoDev,
            MountOption::NoSuid,
            MountOption::NoAtime,
            if options.read_only { MountOption::RO } else { MountOption::RW },
        ];
        config.acl = if options.allow_other { SessionACL::All } else { SessionACL::Owner };
        config.n_threads = Some(WORKERS);
        vault
            .set_patience(Some(Patience { limit: options.outage_wait, is_given_up: caller::is_being_ended }));
        let caches = Arc::new(Caches::default());
        let workers = Arc::new(WorkerPool::new());
        Session::new(Handler::new(vault.clone(), caches.clone(), workers.clone()), folder, &config)
            .and_then(|session| {
                session.as_fd().try_clone_to_owned().map(|device| workers.attach(device)).map(|()| session)
            })
            .inspect(|session| caches.keep_right(session.notifier(), &vault))
            .map(|session| Self { session, vault, workers })
            .map_err(|error| {
                FailureKind::Failed.because(format!(
                    "cannot mount on {}: {}",
                    folder.display(),
                    error.to_string().trim()
                ))
            })
    }

    /// A handle that outlives [`Mounted::serve`].
    pub fn kernel(&self) -> Kernel {
        Kernel { notifier: self.session.notifier(), vault: self.vault.clone(), workers: self.workers.clone() }
    }

    /// Answers the kernel until the folder is unmounted.
    pub fn serve(self) -> Result<()> {
        self.session.run().context(|| "the connection to the kernel failed")
    }
}
