//! Makes a bare kernel and a root filesystem fit to be used.

use std::fs::{self, File};
use std::os::fd::OwnedFd;
use std::os::unix::fs::symlink;
use std::time::Duration;

use strongroom_channel::agent::Slot;
use strongroom_common::{Context, Result};

use crate::system;

const MAX_HOSTNAME_BYTES: usize = 63;

pub(super) fn prepare() -> Result<()> {
    system::mount("proc", "proc", "/proc", None)?;
    system::mount("sysfs", "sys", "/sys", None)?;
    system::mount_scratch_folders()?;
    for (name, target) in [("fd", ""), ("stdin", "/0"), ("stdout", "/1"), ("stderr", "/2")] {
        symlink(format!("/proc/self/fd{target}"), format!("/dev/{name}"))?;
    }
    // When memory runs out, a user's program goes, and not the way in.
    fs::write("/proc/self/oom_score_adj", "-1000")?;
    system::bring_up_loopback()
}

/// The driver adds the port a moment after it is loaded.
pub(super) async fn open_port() -> Result<OwnedFd> {
    loop {
        if let Some(port) = fs::read_dir("/sys/class/virtio-ports")?.next() {
            let device = format!("/dev/{}", port?.file_name().display());
            if let Ok(port) = File::options().read(true).write(true).open(device) {
                return Ok(port.into());
            }
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

pub(super) fn begin(hostname: &str, sudo: bool) -> Result<()> {
    let hostname = &hostname[..hostname.floor_char_boundary(MAX_HOSTNAME_BYTES)];
    rustix::system::sethostname(hostname.as_bytes()).context(|| "cannot set the host's name")?;
    fs::write("/etc/hostname", format!("{hostname}\n"))?;
    fs::write("/etc/hosts", format!("127.0.0.1 localhost {hostname}\n::1 localhost\n"))?;
    fs::write("/etc/machine-id", format!("{}\n", strongroom_common::RandomId::generate()))?;
    match sudo {
        true => {
            system::append_line("/etc/sudoers", &format!("#{} ALL=(ALL:ALL) NOPASSWD: ALL", Slot(0).uid()))
        }
        // Only this kernel keeps the users apart, and most ways to become its root start with a user namespace.
        false => Ok(fs::write("/proc/sys/user/max_user_namespaces", "0")?),
    }
}
