//! What to mount and where, and making that folder ready.

use std::path::{Path, PathBuf};
use std::time::Duration;

use strongroom_client::Home;
use strongroom_common::{Context, Reason, Result, SnapshotName, VaultRef};
use strongroom_researcher::front_end::Unlocked;

use crate::barrier::{self, Underlying};
use crate::{Mounts, control, table};

/// What to mount, where and how.
#[derive(Clone, Debug)]
pub struct MountRequest {
    /// The vault, a group or a shared copy.
    pub vault: VaultRef,
    /// An empty folder.
    pub folder: PathBuf,
    /// Whether to refuse changes.
    pub read_only: bool,
    /// A snapshot to show in place of the vault as it is now.
    pub snapshot: Option<SnapshotName>,
    /// How long it may go unused before it locks, in place of the user's setting. Zero means for ever.
    pub idle_timeout: Option<Duration>,
    /// Whether to go on from what the store has, though later commits are lost.
    pub accept_rollback: bool,
    /// Whether other Unix users may enter, as far as the files' modes allow.
    pub allow_other: bool,
    /// A file that is to hold the id of the mount's process while it runs.
    pub pid_file: Option<PathBuf>,
    /// What to mount it with, in place of the user's identity.
    pub delegation: Option<DelegationFiles>,
}

/// Where a delegation and its key are.
#[derive(Clone, Debug)]
pub struct DelegationFiles {
    /// The delegation.
    pub file: PathBuf,
    /// The receiving key, if it is not the one in the Strongroom folder.
    pub key_file: Option<PathBuf>,
}

impl MountRequest {
    /// For reading and writing, with the user's own settings.
    pub fn new(vault: VaultRef, folder: impl Into<PathBuf>) -> Self {
        Self {
            vault,
            folder: folder.into(),
            read_only: false,
            snapshot: None,
            idle_timeout: None,
            accept_rollback: false,
            allow_other: false,
            pid_file: None,
            delegation: None,
        }
    }
}

impl Mounts<'_> {
    /// Checks and closes the folder, unlocks the keys, and calls `mount` with the request's paths made whole.
    pub(crate) fn with_folder_and_keys<T>(
        self,
        mut request: MountRequest,
        mount: impl FnOnce(&MountRequest, Unlocked) -> Result<T>,
    ) -> Result<T> {
        let folder = empty_folder(self.home, &request.folder);
        // First, so that a job which goes on after any failure is refused.
        let is_closed =
            folder.as_ref().is_ok_and(|real| Underlying::open(real).and_then(|it| it.close()).is_ok());
        if request.delegation.is_none() {
            self.home.profile()?;
        }
        request.folder = folder?;
        request.pid_file = request.pid_file.map(std::path::absolute).transpose()?;
        let mounted = self.keys_for(&mut request).and_then(|keys| mount(&request, keys));
        if mounted.is_err() && is_closed {
            self.researcher.dialogue().notice(&format_args!(
                "{} is left read-only; `strongroom unmount --free` on it undoes that.",
                request.folder.display()
            ));
        }
        mounted
    }

    /// A delegation also says whose vault the request means.
    fn keys_for(self, request: &mut MountRequest) -> Result<Unlocked> {
        let Some(DelegationFiles { file, key_file }) = &request.delegation else {
            return self.researcher.unlock();
        };
        if request.accept_rollback {
            return Err(Reason::NotDelegated.because("no delegate may accept a rollback"));
        }
        let (vault, keys) = self.researcher.take_up_delegation(&request.vault, file, key_file.as_deref())?;
        request.vault = vault.into();
        if let Some(held) = keys.delegation() {
            let access = if held.write { "read and write" } else { "read" };
            let (name, account, expires) = (&held.name, &held.account, held.expires);
            self.researcher
                .dialogue()
                .notice(&format_args!("{name} may {access} for {account} until {expires}."));
        }
        Ok(keys)
    }
}

/// The real path of `folder`, if a vault can go there. A dead mount on it is cleared away.
fn empty_folder(home: &Home, folder: &Path) -> Result<PathBuf> {
    let (real, mounted) = table::at(folder)?;
    match mounted {
        Some(entry) if control::has_died(&entry) => table::detach(&real, true)?,
        Some(_) => {
            return Err(
                Reason::AlreadyMounted.because(format!("a vault is mounted on {} already", real.display()))
            );
        }
        None => {}
    }
    if !real.exists() && barrier::stands(home, &real) {
        return Ok(real);
    }
    if real.read_dir().context(|| format!("cannot mount on {}", real.display()))?.next().is_some() {
        return Err(Reason::FolderNotEmpty.because(format!(
            "{} is not empty; what is there is not encrypted, and a mount would hide it",
            real.display()
        )));
    }
    Ok(real)
}
