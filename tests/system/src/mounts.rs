//! The kernel's list of mounts, which also has those whose process has died.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};

use crate::as_root;

/// Whether anything is mounted on `folder`.
pub fn is_mounted(folder: &Path) -> bool {
    mounts_under(folder).iter().any(|found| found == folder)
}

/// Asserts that a locked folder refuses a file. Where root's cannot be made immutable, it has been removed.
#[track_caller]
pub fn assert_takes_no_file(folder: &Path) {
    let refusal = if folder.exists() { ErrorKind::PermissionDenied } else { ErrorKind::NotFound };
    assert_eq!(fs::write(folder.join("plaintext"), "secret").map_err(|error| error.kind()), Err(refusal));
}

/// Detaches them, inner ones first. Only root can detach a tmpfs.
pub(crate) fn clear_mounts_under(folder: &Path) {
    for mounted in mounts_under(folder).iter().rev() {
        let detached = crate::command::output(Command::new("fusermount3").arg("-uz").arg(mounted));
        if !detached.is_ok_and(|output| output.status.success()) {
            let _ = crate::command::output(as_root("umount").arg("--lazy").arg(mounted));
        }
    }
}

/// Takes off the immutable flag, which root's `strongroom lock` leaves on a mount point.
pub(crate) fn unblock_folders(folder: &Path) {
    if let Ok(handle) = File::open(folder)
        && let Ok(flags) = ioctl_getflags(&handle)
        && flags.contains(IFlags::IMMUTABLE)
    {
        let _ = ioctl_setflags(&handle, flags - IFlags::IMMUTABLE);
    }
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries
        .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()))
        .for_each(|entry| unblock_folders(&entry.path()));
}

fn mounts_under(folder: &Path) -> Vec<PathBuf> {
    let table = fs::read("/proc/self/mounts").expect("/proc is mounted");
    let unescape = |field: &str| PathBuf::from(field.replace(r"\040", " ").replace(r"\134", r"\"));
    let table = String::from_utf8_lossy(&table);
    let folders = table.lines().filter_map(|line| line.split(' ').nth(1)).map(unescape);
    folders.filter(|found| found.starts_with(folder)).collect()
}
