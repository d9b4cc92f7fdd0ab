//! The programs that a host runs, and whether the kernel lets it run them.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::fs::Access;
use strongroom_common::{Context, FailureKind, Result, text};

use crate::config::Accelerator;

/// A sandbox has only `/usr`, so nothing is looked for elsewhere.
pub(crate) const PATH: &str = "/usr/bin:/usr/sbin";
pub(crate) const QEMU: &str = "/usr/bin/qemu-system-x86_64";
pub(crate) const KVM: &str = "/dev/kvm";
/// Each with its Debian package.
const NEEDED: [(&str, &str); 8] = [
    ("qemu-system-x86_64", "qemu-system-x86"),
    ("bwrap", "bubblewrap"),
    ("unsquashfs", "squashfs-tools"),
    ("fusermount3", "fuse3"),
    ("mount", "mount"),
    ("unshare", "util-linux"),
    ("nsenter", "util-linux"),
    ("setpriv", "util-linux"),
];
const VIRTIOFSD: [&str; 2] = ["/usr/libexec/virtiofsd", "/usr/lib/qemu/virtiofsd"];

/// The programs whose place varies. All the others have been found too.
pub struct Tools {
    pub(crate) strongroom: PathBuf,
    pub(crate) agent: PathBuf,
    pub(crate) virtiofsd: PathBuf,
    /// Whether virtiofsd can pass a guest's `fcntl` locks on, as QEMU's own can and its successor cannot.
    pub(crate) passes_locks: bool,
}

impl Tools {
    /// Finds them, with Strongroom's own in or near the folder `programs`. A failure names all that are missing.
    pub fn find(programs: &Path) -> Result<Self> {
        let absent = NEEDED.iter().filter(|(name, _)| which::which_in(name, Some(PATH), "/").is_err());
        let mut missing = Vec::from_iter(absent.map(|(name, package)| format!("{name} (package {package})")));
        let mut first = |what: &str, places: &[PathBuf]| {
            places.iter().find_map(|place| place.canonicalize().ok()).unwrap_or_else(|| {
                missing.push(format!("{what} (looked for at {})", places[0].display()));
                PathBuf::new()
            })
        };
        let strongroom = first("strongroom", &[programs.join("strongroom")]);
        let agents =
            ["strongroom-agent", "../lib/strongroom/strongroom-agent"].map(|place| programs.join(place));
        let agent = first("strongroom-agent", &agents);
        let virtiofsd = first("virtiofsd", &VIRTIOFSD.map(PathBuf::from));
        if !missing.is_empty() {
            return Err(FailureKind::NotFound.because(format!("this host lacks {}", missing.join(", "))));
        }
        let help = Command::new(&virtiofsd).arg("--help").output().context(|| "cannot run virtiofsd")?;
        let passes_locks = String::from_utf8_lossy(&help.stdout).contains("posix_lock");
        Ok(Self { strongroom, agent, virtiofsd, passes_locks })
    }

    /// Checks that this user can make the namespaces and the mounts that a VM needs.
    pub fn try_out(&self) -> Result<()> {
        let mut probe = Command::new("unshare");
        probe.args(["--user", "--map-root-user", "--mount", "bwrap", "--unshare-all", "--unshare-user"]);
        probe.args(["--disable-userns", "--ro-bind", "/", "/", "--proc", "/proc", "true"]);
        let said = probe.env_clear().env("PATH", PATH).stdin(Stdio::null()).output()?;
        if !said.status.success() {
            return Err(FailureKind::Failed.because(format!(
                "this user cannot make a sandbox ({}); a VM host needs unprivileged user namespaces, and bubblewrap 0.8",
                text::inert(String::from_utf8_lossy(&said.stderr).trim())
            )));
        }
        may_use("/dev/fuse").context(|| "this user cannot open /dev/fuse, so no drive could be mounted")
    }
}

/// Whether guests are to run on KVM.
pub(crate) fn is_accelerated(wanted: Accelerator) -> Result<bool> {
    match wanted {
        Accelerator::Software => Ok(false),
        Accelerator::Auto => Ok(may_use(KVM).is_ok()),
        Accelerator::Kvm => may_use(KVM).map(|()| true).context(|| format!("this user cannot open {KVM}")),
    }
}

fn may_use(device: &str) -> rustix::io::Result<()> {
    rustix::fs::access(device, Access::READ_OK | Access::WRITE_OK)
}
