//! Where a vault can be mounted, and what to tell of a place where it cannot.
//!
//! `fusermount3` mounts as root. A file server that squashes root lets that in only where it lets everyone in.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use strongroom_common::{Context, Failure, FailureKind, Result, VaultRef};
use strongroom_local::{files, filesystem};

use crate::{Mounts, barrier, control, table};

/// Ubuntu has it from 25.04 on.
const APPARMOR_PROFILE: &str = "/etc/apparmor.d/fusermount3";
pub(crate) const APPARMOR_ADVICE: &str = "Use a folder under your home folder, /mnt, /media, /tmp or $XDG_RUNTIME_DIR, \
     or have another allowed in /etc/apparmor.d/local/fusermount3.";
const OTHERS_ENTER: u32 = 0o001;

pub(crate) fn apparmor_limits_mounts() -> bool {
    Path::new(APPARMOR_PROFILE).exists()
}

/// Where a vault goes when the user names no folder.
pub struct UsualFolder {
    /// Its real path.
    pub path: PathBuf,
    /// Whether a vault is mounted there already, and its process is alive.
    pub is_open: bool,
}

impl Mounts<'_> {
    /// Makes `Vaults/NAME` in `user_home`. On a file server, that is a link into this host's `runtime_folder`.
    pub fn usual_folder(
        self,
        vault: &VaultRef,
        user_home: &Path,
        runtime_folder: Option<PathBuf>,
    ) -> Result<UsualFolder> {
        let (path, mounted) = table::at(&choose_folder(vault, user_home, runtime_folder)?)?;
        if mounted.is_none() && !barrier::stands(self.home, &path) {
            create_mount_point(&path)?;
        }
        Ok(UsualFolder { path, is_open: mounted.is_some_and(|entry| !control::has_died(&entry)) })
    }
}

fn choose_folder(vault: &VaultRef, user_home: &Path, runtime_folder: Option<PathBuf>) -> Result<PathBuf> {
    let (above, name) = (user_home.join("Vaults"), vault.to_string().replace('/', "+"));
    files::create_private_folder(&above)?;
    let usual = above.join(&name);
    if filesystem::shared_kind(&above).is_none() {
        return Ok(usual);
    }
    // Nothing here is removed, since another host may have a vault on it.
    let within_runtime = Path::new("strongroom").join(&name);
    let linked = usual.read_link().ok();
    let is_users_own_link = linked.as_ref().is_some_and(|target| !target.ends_with(&within_runtime));
    let is_mounted = usual
        .symlink_metadata()
        .is_ok_and(|found| above.metadata().is_ok_and(|above| above.dev() != found.dev()));
    let of_link = linked.as_deref().and_then(|target| target.ancestors().nth(2)).map(Path::to_owned);
    match runtime_folder.into_iter().chain(of_link).find(|folder| is_private(folder)) {
        Some(runtime) if !is_users_own_link && !is_mounted => {
            let local = runtime.join(within_runtime);
            files::create_private_folder(&runtime.join("strongroom"))?;
            // The link is a convenience, and `open` prints where the vault is.
            let _ = std::os::unix::fs::symlink(&local, &usual);
            Ok(local)
        }
        None if linked.is_some() && !is_users_own_link => Err(FailureKind::NotFound.because(format!(
            "{} leads to a runtime folder that this host lacks; set XDG_RUNTIME_DIR, or give `strongroom mount` a folder on a local disk",
            usual.display()
        ))),
        _ => let_others_enter(&above).map(|()| usual),
    }
}

fn is_private(folder: &Path) -> bool {
    let is_own =
        |found: fs::Metadata| found.uid() == rustix::process::getuid().as_raw() && found.mode() & 0o022 == 0;
    folder.is_absolute() && folder.metadata().is_ok_and(is_own)
}

fn create_mount_point(folder: &Path) -> Result<()> {
    files::create_private_folder(folder)?;
    filesystem::shared_kind(folder).map_or(Ok(()), |_| let_others_enter(folder))
}

/// They can list nothing, and a mounted vault has its own mode.
fn let_others_enter(folder: &Path) -> Result<()> {
    let change =
        || fs::set_permissions(folder, Permissions::from_mode(folder.metadata()?.mode() | OTHERS_ENTER));
    change().context(|| format!("cannot change the mode of {}", folder.display()))
}

/// Adds the likely remedy to the kernel's or `fusermount3`'s refusal to mount on `folder`.
pub(crate) fn advise(failure: Failure, folder: &Path) -> Failure {
    let is_shut = |above: &&Path| above.metadata().is_ok_and(|found| found.mode() & OTHERS_ENTER == 0);
    let shut =
        folder.ancestors().filter(is_shut).find_map(|above| Some((above, filesystem::shared_kind(above)?)));
    match advice(&failure.to_string(), shut, apparmor_limits_mounts()) {
        Some(advice) => failure.with_message(format!("{failure}. {advice}")),
        None => failure,
    }
}

/// `shut` is a folder on the way that a file server keeps from others, and the kind of that server.
fn advice(cause: &str, shut: Option<(&Path, &str)>, has_apparmor: bool) -> Option<String> {
    let is_about_the_place = !cause.contains("/dev/fuse")
        && ["Permission denied", "Operation not permitted"].iter().any(|words| cause.contains(words));
    match shut {
        _ if cause.contains("allow_other") => None,
        Some((folder, kind)) if is_about_the_place => Some(format!(
            "{} is on {kind}, which may keep root out of it. Use `strongroom open`, or a folder on a local disk.",
            folder.display()
        )),
        _ if is_about_the_place && has_apparmor => {
            Some(format!("AppArmor limits where vaults can be mounted. {APPARMOR_ADVICE}"))
        }
        _ => Some("`strongroom doctor` checks what mounting needs.".to_owned()),
    }
}

#[test]
fn a_refusal_of_the_place_names_what_refuses_it_and_no_other_does() {
    let (refused, nfs) =
        ("fusermount3: mount failed: Permission denied", Some((Path::new("/home/ada"), "NFS")));
    let said = |cause, shut, has_apparmor| advice(cause, shut, has_apparmor).unwrap_or_default();
    assert!(said(refused, nfs, true).starts_with("/home/ada is on NFS"));
    assert!(said(refused, None, true).contains("/etc/apparmor.d/local/fusermount3"));
    assert!(said(refused, None, false).contains("strongroom doctor"));
    assert!(said("failed to open /dev/fuse: Permission denied", nfs, true).contains("strongroom doctor"));
    assert_eq!(said("option allow_other only allowed if 'user_allow_other' is set", nfs, true), "");
}
