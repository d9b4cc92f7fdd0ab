//! One VM's user and mount namespace, and its private folder in memory.

use std::fs::{self, DirBuilder, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::process::Stdio;

use strongroom_common::{Context, FailureKind, Result};
use strongroom_local::files;
use tokio::io::AsyncReadExt;
use tokio::process::{Child, Command};

use crate::tools::PATH;

/// The folder is shared, so that a drive which is mounted later appears in virtiofsd's sandbox.
/// The holder ends with its input, and so with the daemon.
const HOLD: &str = r#"mount -t tmpfs -o size=256m,mode=700,nosuid,nodev,noexec private "$1" &&
mount --make-shared "$1" && echo && read -r _"#;
const MAX_TABLE_BYTES: usize = 64 << 20;

/// Each path that it takes is relative to the private folder.
pub(super) struct Namespace {
    /// It is never waited for, so its id stays its own.
    _holder: Child,
    id: u32,
    folder: PathBuf,
}

impl Namespace {
    pub(super) async fn create(mount_point: &Path) -> Result<Self> {
        let mut command = bare_command("unshare");
        command.args([
            "--user",
            "--map-root-user",
            "--mount",
            "--propagation",
            "slave",
            "sh",
            "-c",
            HOLD,
            "sh",
        ]);
        let mut holder = command.arg(mount_point).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let is_ready = match &mut holder.stdout {
            Some(output) => output.read_u8().await.is_ok(),
            None => false,
        };
        match holder.id().filter(|_| is_ready) {
            Some(id) => Ok(Self { _holder: holder, id, folder: mount_point.to_owned() }),
            None => Err(FailureKind::Failed.because("the host cannot make a namespace for the VM")),
        }
    }

    /// Runs `program` inside. It gets `signal` when the daemon dies.
    pub(super) fn command(&self, signal: &str, program: &Path) -> Command {
        let mut command = bare_command("nsenter");
        command.args(["--target", &self.id.to_string(), "--user", "--mount", "--preserve-credentials"]);
        command.args(["setpriv", "--pdeathsig", signal]).arg(program);
        command
    }

    /// As a program inside names it.
    pub(super) fn inside(&self, path: &Path) -> PathBuf {
        self.folder.join(path)
    }

    /// As the daemon names it. Nothing may resolve this path's links: that would lead to the host's disk.
    pub(super) fn reach(&self, path: &Path) -> PathBuf {
        let mut whole = std::ffi::OsString::from(format!("/proc/{}/root", self.id));
        whole.push(self.inside(path));
        whole.into()
    }

    pub(super) fn create_folder(&self, path: &Path) -> Result<()> {
        let made = DirBuilder::new().recursive(true).mode(0o700).create(self.reach(path));
        made.context(|| "cannot make a folder in the VM's namespace")
    }

    pub(super) fn create_file(&self, path: &Path) -> Result<File> {
        let made = File::options().write(true).create_new(true).mode(0o600).open(self.reach(path));
        made.context(|| "cannot make a file in the VM's namespace")
    }

    pub(super) fn remove_file(&self, path: &Path) -> Result<()> {
        files::remove(&self.reach(path))
    }

    /// From outside the namespace, this also detaches whatever is mounted on the folder, in every sandbox.
    pub(super) fn remove_folder(&self, path: &Path) -> Result<()> {
        let removed =
            fs::remove_dir(self.reach(path)).context(|| "cannot remove a folder in the VM's namespace");
        files::optional(removed).map(drop)
    }

    pub(super) fn is_mounted_on(&self, path: &Path) -> Result<bool> {
        let table = files::read(format!("/proc/{}/mountinfo", self.id).as_ref(), MAX_TABLE_BYTES)?;
        Ok(lists(&table, &self.inside(path)))
    }
}

/// It has none of the daemon's environment or streams, and no signal from the daemon's terminal.
fn bare_command(program: &str) -> Command {
    let mut command = Command::new(program);
    command.env_clear().env("PATH", PATH).current_dir("/").process_group(0).kill_on_drop(true);
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    command
}

fn lists(table: &[u8], mount_point: &Path) -> bool {
    let escaped = Vec::from_iter(mount_point.as_os_str().as_bytes().iter().flat_map(|&byte| match byte {
        b' ' | b'\t' | b'\n' | b'\\' => format!("\\{byte:03o}").into_bytes(),
        _ => vec![byte],
    }));
    table.split(|&byte| byte == b'\n').any(|line| line.split(|&byte| byte == b' ').nth(4) == Some(&escaped))
}

#[test]
fn a_mount_is_known_by_its_whole_path() {
    let table = b"1 2 0:3 / /a\\040b/study rw - fuse x rw\n";
    assert_eq!(
        ["/a b/study", "/a b/stud", "/study"].map(|path| lists(table, path.as_ref())),
        [true, false, false]
    );
}
