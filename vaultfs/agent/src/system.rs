//! What both the guest and a seat ask of the kernel.

use std::ffi::CStr;
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::process::Command;

use rustix::mount::MountFlags;
use strongroom_common::{Context, FailureKind, Result};

/// Where the image's first program puts this one.
pub(crate) const AGENT: &str = "/usr/sbin/strongroom-agent";
pub(crate) const PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

pub(crate) fn is_guest() -> bool {
    Path::new("/boot/strongroom-kernel").exists()
}

/// Mounts on `folder`, which is made if it is not there.
pub(crate) fn mount(kind: &str, source: &str, folder: &str, options: Option<&CStr>) -> Result<()> {
    let flags = if kind == "devpts" { MountFlags::NOSUID } else { MountFlags::NOSUID | MountFlags::NODEV };
    fs::create_dir_all(folder)?;
    rustix::mount::mount(source, folder, kind, flags, options).context(|| format!("cannot mount {folder}"))
}

/// Gives this mount namespace its own copy of each folder that anybody may write in.
pub(crate) fn mount_scratch_folders() -> Result<()> {
    mount("tmpfs", "memory", "/run", Some(c"mode=755"))?;
    for folder in ["/tmp", "/var/tmp", "/dev/shm", "/run/lock"] {
        mount("tmpfs", "memory", folder, Some(c"mode=1777"))?;
    }
    mount("devpts", "terminals", "/dev/pts", Some(c"gid=5,mode=620,ptmxmode=666"))
}

pub(crate) fn bring_up_loopback() -> Result<()> {
    match Command::new("/bin/busybox").args(["ip", "link", "set", "lo", "up"]).status()?.success() {
        true => Ok(()),
        false => Err(FailureKind::Failed.because("cannot bring up the loopback interface")),
    }
}

pub(crate) fn append_line(file: &str, line: &str) -> Result<()> {
    let append =
        || File::options().append(true).create(true).open(file)?.write_all(format!("{line}\n").as_bytes());
    append().context(|| format!("cannot write {file}"))
}
