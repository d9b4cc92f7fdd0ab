//! What only root can do.

use std::ffi::OsStr;
use std::path::Path;
use std::process::Command;

use rustix::process::{getegid, geteuid};

use crate::{Run, skip};

/// `program`, through `sudo` unless this is root already.
pub fn as_root(program: impl AsRef<OsStr>) -> Command {
    if geteuid().is_root() {
        return Command::new(program);
    }
    let mut sudo = Command::new("sudo");
    sudo.arg("-n").arg(program);
    sudo
}

/// Whether [`as_root`] works. If not, the test is [`skip`]ped.
pub fn can_be_root() -> bool {
    let works = crate::command::output(&mut as_root("true")).is_ok_and(|output| output.status.success());
    if !works {
        skip("it needs root, or sudo with no password");
    }
    works
}

/// Mounts a tmpfs on `folder`, which must be a trial's so that it is cleared. If the machine does
/// not allow it, the test is [`skip`]ped.
#[must_use]
pub fn mount_small_disk(folder: &Path, mebibytes: usize) -> bool {
    if !can_be_root() {
        return false;
    }
    let options = format!("size={mebibytes}m,mode=700,uid={},gid={}", geteuid().as_raw(), getegid().as_raw());
    let mounted = as_root("mount").args(["-t", "tmpfs", "-o", &options, "tmpfs"]).arg(folder).outcome();
    if mounted.code != Some(0) {
        skip(&format!("it needs to mount a tmpfs: {}", mounted.stderr.trim()));
    }
    mounted.code == Some(0)
}
