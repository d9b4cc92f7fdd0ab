//! Test suites that others wrote, which are installed into the target folder on first use.

use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::{env, fs};

use crate::needs::announce;
use crate::{cargo, skip};

/// One build at a time.
static INSTALLING: Mutex<()> = Mutex::new(());

/// A program from Cargo's registry, at an exact version.
pub struct Suite {
    name: &'static str,
    version: &'static str,
}

impl Suite {
    /// Checks what POSIX says of each call. Building it needs libacl's headers.
    pub const PJDFSTEST: Self = Self { name: "pjdfstest", version: "0.2.2" };
    /// Compares random operations on one file with a copy in memory.
    pub const FSX: Self = Self { name: "fsx", version: "0.3.2" };

    /// The program's path. If it cannot be installed, the test is [`skip`]ped.
    pub fn installed(&self) -> Option<PathBuf> {
        let Self { name, version } = self;
        let test = env::current_exe().expect("the test has a path");
        let root = test.ancestors().nth(3).expect("a test is TARGET/PROFILE/deps/NAME").join("tools");
        let _alone = INSTALLING.lock().unwrap_or_else(PoisonError::into_inner);
        if !self.is_in(&root) {
            announce(&format!("Installing {name} {version} into {}, which takes a while.", root.display()));
            let mut install = cargo();
            install.args(["install", "--locked", "--force", "--version", version, name, "--root"]).arg(&root);
            let output = install.output().expect("Cargo runs");
            if !output.status.success() {
                skip(&format!("{name} cannot be installed:\n{}", String::from_utf8_lossy(&output.stderr)));
                return None;
            }
        }
        Some(root.join("bin").join(name))
    }

    fn is_in(&self, root: &Path) -> bool {
        let listed = fs::read_to_string(root.join(".crates.toml")).unwrap_or_default();
        listed.contains(&format!("\"{} {} ", self.name, self.version))
            && root.join("bin").join(self.name).is_file()
    }
}
