//! One vault, mounted for one slot by a `strongroom mount` of its own.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use strongroom_api::vm::entry::DrivePlace;
use strongroom_channel::agent::{HOMES, Slot, VAULTS};
use strongroom_client::Home;
use strongroom_common::{AccountName, FailureKind, FullVaultName, RandomId, Result};
use strongroom_keys::{DecryptionKey, KeyFile};
use tokio::process::Child;
use tokio::time::{sleep, timeout};

use super::tail::Tail;
use super::{Machine, POLL, sandbox};

const MOUNT_TIMEOUT: Duration = Duration::from_secs(60);
/// After the first SIGTERM a mount saves. After the second it keeps what is unsaved in its encrypted local journal.
const SAVE_TIMEOUTS: [Duration; 2] = [Duration::from_secs(60), Duration::from_secs(15)];

/// What to mount, and with what.
pub(crate) struct DriveSource<'a> {
    pub(crate) program: &'a Path,
    pub(crate) home: &'a Home,
    pub(crate) vault: &'a FullVaultName,
    pub(crate) write: bool,
    pub(crate) delegation: &'a str,
    pub(crate) receiver: &'a DecryptionKey,
}

/// It must be ended with [`Drive::unmount`], whether or not it came up.
pub(crate) struct Drive {
    machine: Arc<Machine>,
    folder: PathBuf,
    /// The delegation's file and the key's. They are there only until the mount has read them.
    secrets: [PathBuf; 2],
    process: Option<Child>,
}

impl Drive {
    pub(crate) fn new(machine: Arc<Machine>, slot: Slot, account: &AccountName, place: &DrivePlace) -> Self {
        let folder = match place {
            DrivePlace::Home => sandbox::share(slot).join(HOMES).join(account.as_str()),
            DrivePlace::Vaults(name) => sandbox::share(slot).join(VAULTS).join(name.as_str()),
        };
        let secrets = [(); 2].map(|()| Path::new("secrets").join(RandomId::generate().to_string()));
        Self { machine, folder, secrets, process: None }
    }

    /// Returns once the guest can use it.
    pub(crate) async fn mount(&mut self, source: &DriveSource<'_>) -> Result<()> {
        let (namespace, [delegation, key]) = (&self.machine.namespace, &self.secrets);
        namespace.create_folder("secrets".as_ref())?;
        namespace.create_file(delegation)?.write_all(source.delegation.as_bytes())?;
        namespace.create_file(key)?.write_all(source.receiver.to_secret_text().as_bytes())?;
        namespace.create_folder(&self.folder)?;

        let mut command = namespace.command("TERM", source.program);
        command.env("STRONGROOM_HOME", source.home.path());
        command
            .args(["mount", "--foreground", "--idle-timeout", "0s"])
            .args((!source.write).then_some("--read-only"));
        command
            .arg("--delegation")
            .arg(namespace.inside(delegation))
            .arg("--key-file")
            .arg(namespace.inside(key));
        let said = Tail::default();
        let process =
            said.spawn(command.arg(source.vault.to_string()).arg(namespace.inside(&self.folder)))?;
        let process = self.process.insert(process);
        let appear = async {
            while !namespace.is_mounted_on(&self.folder)? {
                let has_ended = process.try_wait()?.is_some();
                // This also lets its last words be read.
                sleep(if has_ended { 5 * POLL } else { POLL }).await;
                if has_ended {
                    return Err(FailureKind::Failed.because(last_words(&said.lines())));
                }
            }
            Ok(())
        };
        let late = || FailureKind::Unavailable.because("the vault could not be mounted in time");
        timeout(MOUNT_TIMEOUT, appear).await.map_err(|_| late())??;
        self.forget_secrets()
    }

    /// Completes if the mount ends by itself, as it does when its delegation has.
    pub(crate) async fn ended(&mut self) {
        if let Some(process) = &mut self.process {
            // A failure to wait is met again in `unmount`.
            let _ = process.wait().await;
        }
    }

    /// Saves it, and takes its folder away. Returns whether the mount ended well.
    pub(crate) async fn unmount(mut self) -> Result<bool> {
        let forgotten = self.forget_secrets();
        let Some(process) = &mut self.process else { return forgotten.map(|()| true) };
        for patience in SAVE_TIMEOUTS {
            let Some(id) = process.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)) else { break };
            kill_process(id, Signal::TERM)?;
            let _ = timeout(patience, process.wait()).await;
        }
        if process.id().is_some() {
            process.start_kill()?;
        }
        let status = process.wait().await?;
        self.machine.namespace.remove_folder(&self.folder).and(forgotten).map(|()| status.success())
    }

    fn forget_secrets(&self) -> Result<()> {
        self.secrets.iter().try_for_each(|file| self.machine.namespace.remove_file(file))
    }
}

fn last_words(lines: &[String]) -> &str {
    lines
        .iter()
        .rev()
        .find_map(|line| line.strip_prefix("strongroom: "))
        .unwrap_or("the mount ended as it started")
}
