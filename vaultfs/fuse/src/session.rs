//! Attaches a vault to a folder.

use std::path::Path;
use std::sync::Arc;

use fuser::{Config, MountOption, Session, SessionACL};
use strongroom_common::{Context, FailureKind, Result};
use strongroom_engine::Vault;

use crate::Recorder;
use crate::handler::Handler;

/// What `/proc/self/mountinfo` calls a mounted vault.
pub const FILESYSTEM_TYPE: &str = "fuse.strongroom";

/// Enough that a few requests waiting for the network leave the rest served.
const THREADS: usize = 8;

/// How to mount.
pub struct MountOptions {
    /// The mount's source in `/proc/self/mountinfo`.
    pub source: String,
    /// Whether other Unix users may enter, as far as the files' modes let them.
    pub allow_other: bool,
    /// Whether the kernel refuses changes.
    pub read_only: bool,
}

/// A mounted vault. Requests wait until [`Mounted::serve`].
pub struct Mounted(Session<Handler>);

impl Mounted {
    /// Mounts `vault` on `folder`.
    pub fn new(
        vault: Arc<Vault>,
        recorder: Arc<dyn Recorder>,
        folder: &Path,
        options: &MountOptions,
    ) -> Result<Self> {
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
        config.n_threads = Some(THREADS);
        Session::new(Handler::new(vault, recorder), folder, &config).map(Self).map_err(|error| {
            FailureKind::Failed.because(format!(
                "cannot mount on {}: {}; mounting needs the fuse3 package and access to /dev/fuse",
                folder.display(),
                error.to_string().trim()
            ))
        })
    }

    /// Answers the kernel until the folder is unmounted.
    pub fn serve(self) -> Result<()> {
        self.0.run().context(|| "the connection to the kernel failed")
    }
}
