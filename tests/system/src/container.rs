//! A clean Debian system, from debootstrap, running its own systemd with no network.

use std::fs;
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use tempfile::TempDir;

use crate::suites::tools_folder;
use crate::{Outcome, Run, Running, as_root, can_be_root, checkout, skip, wait_for, wait_until};

/// Dropping it ends its processes and removes it.
pub struct Container {
    folder: TempDir,
    init: String,
    /// It lives until this closes, even if the test is killed.
    tether: UnixStream,
    running: Option<Running>,
}

impl Container {
    /// If the machine does not allow it, the test is [`skip`]ped.
    pub fn boot() -> Option<Self> {
        let archive = can_be_root().then(|| tools_folder().join("debian-root.tar"))?;
        if !archive.exists() {
            skip("it needs a Debian root, which `make test` makes");
            return None;
        }
        let folder = TempDir::with_prefix("strongroom-test-").expect("there is a folder for temporary files");
        fs::create_dir(folder.path().join("given")).expect("it is writable");
        let (tether, input) = UnixStream::pair().expect("sockets can be made");
        let mut boot = as_root(checkout().join("tests/system/src/boot-container"));
        let running = boot.arg(archive).arg(folder.path()).start_with(OwnedFd::from(input).into());
        let mut container = Self { folder, init: String::new(), tether, running: Some(running) };
        container.init = wait_for("the container to start", || {
            let text = fs::read_to_string(container.folder.path().join("init.pid")).ok()?;
            text.strip_suffix('\n').map(str::to_owned)
        });
        assert!(!container.init.is_empty(), "the container did not start");
        wait_until("it to boot", || {
            container.run("root", "systemctl is-active multi-user.target").code == Some(0)
        });
        Some(container)
    }

    /// The folder that it sees as `/given`.
    pub fn given(&self) -> PathBuf {
        self.folder.path().join("given")
    }

    /// Runs a script in a login shell of `user`'s. It stops at the first command that fails.
    #[track_caller]
    pub fn run(&self, user: &str, script: &str) -> Outcome {
        let mut enter = as_root("nsenter");
        enter.args(["--all", "--target", &self.init, "/sbin/runuser", "--login", user, "--command"]);
        enter.arg(format!("set -e -o pipefail\n{script}")).start().finish_within(Duration::from_mins(5))
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        if std::thread::panicking() && !self.init.is_empty() {
            eprintln!("--- journal\n{}", self.run("root", "journalctl --lines 60").stdout);
        }
        let _ = self.tether.shutdown(Shutdown::Both);
        if let Some(ended) = self.running.take().map(Running::finish).filter(|_| std::thread::panicking()) {
            eprintln!("--- container\n{}", ended.stderr);
        }
    }
}
