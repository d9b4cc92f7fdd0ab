//! Group vaults, shared copies, and several mounts of one vault.

mod copies;
mod following;
mod locks;
mod members;
mod rekey;
mod sessions;
mod shares;
mod sleep;
mod together;
mod trust;
mod workload;

use std::fs;
use std::ops::Deref;
use std::path::{Path, PathBuf};

use strongroom_system_tests::{Outcome, Process, Trial, names_in, wait_until};

const OWNER: &str = "researcher1";
const WRITER: &str = "researcher2";
const READER: &str = "subadmin";

/// A trial with the group `crew`.
struct Lab(Trial);

impl Deref for Lab {
    type Target = Trial;

    fn deref(&self) -> &Trial {
        &self.0
    }
}

impl Lab {
    fn of(trial: Trial) -> Self {
        let crew = Self(trial);
        for line in ["create crew", "add crew researcher2 --write", "add crew subadmin"] {
            crew.group(OWNER, line).succeeds();
        }
        crew
    }

    fn group(&self, account: &str, line: &str) -> Outcome {
        self.run(account, &format!("strongroom group {line}"))
    }

    fn try_mount(&self, account: &str, vault: &str) -> Outcome {
        self.mount(account, &format!("{vault} --pid-file run/{account}.pid"), &self.scratch(account))
    }

    #[track_caller]
    fn open(&self, account: &str) -> PathBuf {
        self.try_mount(account, "crew").succeeds();
        self.scratch(account)
    }

    #[track_caller]
    fn close(&self, account: &str) {
        self.run(account, &format!("strongroom unmount ../{account}")).succeeds();
    }

    fn mount_of(&self, account: &str) -> Process {
        self.process(account)
    }

    /// The group's folder in the store.
    fn stored(&self) -> PathBuf {
        self.path("store")
            .join(self.await_record("--action vault.create --object researcher1/crew").vault.unwrap())
    }
}

#[track_caller]
fn await_contents(path: &Path, expected: &[u8]) {
    wait_until(&format!("{} to be seen", path.display()), || {
        fs::read(path).is_ok_and(|found| found == expected)
    });
}
