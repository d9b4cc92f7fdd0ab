//! A trial's account in the hands of an ordinary Unix user, whom a folder's mode stops as it does not stop root.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use rustix::process::getuid;

use crate::{Outcome, Run, Trial, as_root, program};

/// Dropping it ends its mounts, and gives its files back to the test.
pub struct Seat<'a> {
    trial: &'a Trial,
    account: &'a str,
    user: &'a str,
}

impl<'a> Seat<'a> {
    /// Gives `account`'s home folder to the Unix user `user`. It needs [`can_be_root`](crate::can_be_root).
    pub fn new(trial: &'a Trial, account: &'a str, user: &'a str) -> Self {
        let copy = trial.scratch("programs").join("strongroom");
        if !copy.exists() {
            fs::copy(program("strongroom").get_program(), copy).expect("the temporary folder is writable");
        }
        let above = ["..", ".", "home", "run"].map(|folder| trial.path(folder));
        Command::new("chmod").arg("755").args(above).outcome().succeeds();
        trial.scratch(account);
        let seat = Self { trial, account, user };
        seat.give_files_to(user).succeeds();
        seat
    }

    fn give_files_to(&self, user: &str) -> Outcome {
        as_root("chown").args(["-R", user]).args([self.home(), self.folder()]).outcome()
    }

    /// Its Strongroom folder.
    pub fn home(&self) -> PathBuf {
        self.trial.path("home").join(self.account)
    }

    /// A folder of its own, which is empty at first.
    pub fn folder(&self) -> PathBuf {
        // Not `scratch`, which a dead mount would make fail.
        self.trial.root().with_file_name(self.account)
    }

    /// `program` as this user, with `strongroom` on its path and the account's passphrase at hand.
    pub fn command(&self, program: &str) -> Command {
        let mut command = as_root("setpriv");
        command.args([
            "--reuid",
            self.user,
            "--regid",
            self.user,
            "--clear-groups",
            "env",
            "-u",
            "XDG_RUNTIME_DIR",
        ]);
        command.arg(format!("STRONGROOM_HOME={}", self.home().display()));
        command.arg(format!("STRONGROOM_PASSPHRASE_FILE={}", self.home().join("passphrase").display()));
        command.arg(format!("PATH={}:/usr/bin:/bin", self.trial.scratch("programs").display()));
        command.arg(program).current_dir("/");
        command
    }

    /// Runs `script` in [`Seat::folder`], until a command fails.
    #[track_caller]
    pub fn shell(&self, script: &str) -> Outcome {
        self.command("sh").args(["-ec", &format!("cd \"$0\"; {script}")]).arg(self.folder()).outcome()
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        let _ = self.command("strongroom").args(["unmount", "--all", "--force"]).outcome();
        let _ = self.give_files_to(&getuid().as_raw().to_string());
    }
}
