//! Test suites that others wrote, and other tools, which are installed into the target folder on first use.

use std::path::{Path, PathBuf};
use std::sync::{LazyLock, Mutex, PoisonError};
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
    /// Encrypts to YubiKeys and decrypts with them, for `age`.
    pub const AGE_PLUGIN_YUBIKEY: Self = Self { name: "age-plugin-yubikey", version: "0.5.1" };

    /// The program's path. If it cannot be installed, the test is [`skip`]ped.
    pub fn installed(&self) -> Option<PathBuf> {
        let Self { name, version } = self;
        let root = tools_folder();
        let _alone = INSTALLING.lock().unwrap_or_else(PoisonError::into_inner);
        if !self.is_in(&root) {
            announce(&format!("Installing {name} {version} into {}, which takes a while.", root.display()));
            let mut install = cargo();
            install.args(["install", "--locked", "--force", "--version", version, name, "--root"]).arg(&root);
            // Optimising them would take far longer than they run. One folder lets them share dependencies.
            install
                .arg("--debug")
                .arg("--target-dir")
                .arg(root.join("build"))
                .env("CARGO_PROFILE_DEV_DEBUG", "false");
            let output = crate::command::output(&mut install).expect("Cargo runs");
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

/// The program in `tests/virtual-token`, brought up to date once in each test process. If it cannot
/// be built, the test is [`skip`]ped.
pub(crate) fn virtual_token() -> Option<PathBuf> {
    static BUILT: LazyLock<Result<PathBuf, String>> = LazyLock::new(|| {
        let target = tools_folder().join("virtual-token");
        let program = target.join("debug/virtual-token");
        let _alone = INSTALLING.lock().unwrap_or_else(PoisonError::into_inner);
        if !program.exists() {
            announce(&format!("Building the virtual tokens in {}, which takes a while.", target.display()));
        }
        let mut build = cargo();
        build.args(["build", "--locked", "--manifest-path", "../virtual-token/Cargo.toml", "--target-dir"]);
        let output = crate::command::output(build.arg(target)).expect("Cargo runs");
        output
            .status
            .success()
            .then_some(program)
            .ok_or_else(|| String::from_utf8_lossy(&output.stderr).into())
    });
    BUILT.clone().inspect_err(|said| skip(&format!("the virtual tokens cannot be built:\n{said}"))).ok()
}

pub(crate) fn tools_folder() -> PathBuf {
    let test = env::current_exe().expect("the test has a path");
    test.ancestors().nth(3).expect("a test is TARGET/PROFILE/deps/NAME").join("tools")
}
