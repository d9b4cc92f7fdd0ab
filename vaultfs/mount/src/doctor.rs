//! What mounting lacks on this computer, and how to mend it.

use std::ffi::OsStr;
use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;

use strongroom_common::Result;
use strongroom_researcher::doctor::{Check, Finding};

use crate::{Mounts, place};

const FUSE: Check = Check("fuse");
const MOUNTS: Check = Check("mounts");

/// Checks the FUSE device, and the `fusermount3` that is on `search_path`, which is a value of `PATH`.
pub fn examine_fuse(search_path: Option<&OsStr>) -> Finding {
    if let Err(error) = File::options().read(true).write(true).open("/dev/fuse") {
        let remedy = match error.kind() {
            ErrorKind::PermissionDenied => "Run `sudo chmod 666 /dev/fuse`, which is its usual mode.",
            _ => "Run `sudo modprobe fuse`, or start the container with that device.",
        };
        return FUSE.failed(format!("cannot open /dev/fuse: {error}"), remedy);
    }
    match which::which_in("fusermount3", search_path, ".")
        .ok()
        .and_then(|path| Some((path.metadata().ok()?, path)))
    {
        None => FUSE.failed("there is no fusermount3", "Install the package fuse3."),
        Some((file, path)) if file.mode() & 0o4000 == 0 && !rustix::process::geteuid().is_root() => {
            FUSE.failed(format!("{} is not set-user-id", path.display()), "Install the package fuse3 again.")
        }
        Some(_) if place::apparmor_limits_mounts() => {
            FUSE.noted("AppArmor limits where vaults can be mounted", place::APPARMOR_ADVICE)
        }
        Some(_) => FUSE.ok("vaults can be mounted"),
    }
}

impl Mounts<'_> {
    /// Finds the first mount that was cut off, has left changes unsaved, or does not work.
    pub fn examine(self) -> Finding {
        let look = || -> Result<Finding> {
            if let Some(cut_off) = self.cut_offs()?.first() {
                return Ok(MOUNTS.failed(format!("cut off: {cut_off}"), cut_off.remedy()));
            }
            if let Some(kept) = self.kept_changes()?.iter().find(|kept| !kept.is_in_use) {
                return Ok(MOUNTS.failed(
                    format!("not saved yet: {kept}"),
                    "Mount that vault on this computer, which saves them.",
                ));
            }
            let mounts = self.list()?;
            Ok(match mounts.iter().find_map(|mount| Some((&mount.folder, mount.condition.as_ref().err()?))) {
                Some((folder, failure)) => MOUNTS.failed(
                    format!("{}: {failure}", folder.display()),
                    "mount.log in your Strongroom folder has more.",
                ),
                None => MOUNTS.ok(format!("working: {}", mounts.len())),
            })
        };
        look().unwrap_or_else(|failure| MOUNTS.failed(failure, "Mend or remove that file."))
    }
}
