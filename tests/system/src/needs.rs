//! What a test needs of the machine.

use std::env;
use std::fs::File;
use std::io::Write;

/// Whether this user can mount, and has `tools`. If not it says so and, with `CI` set, panics.
pub fn machine_has(tools: &[&str]) -> bool {
    let path = env::var_os("PATH").unwrap_or_default();
    let is_installed = |tool: &&str| env::split_paths(&path).any(|folder| folder.join(tool).is_file());
    let mut missing: Vec<_> =
        ["fusermount3"].iter().chain(tools).copied().filter(|tool| !is_installed(tool)).collect();
    if File::options().read(true).write(true).open("/dev/fuse").is_err() {
        missing.push("access to /dev/fuse");
    }
    if !missing.is_empty() {
        skip(&format!("it needs {}, which `make test` sets up", missing.join(" and ")));
    }
    missing.is_empty()
}

/// Says that the test cannot run, and why. With `CI` set, panics.
pub fn skip(lack: &str) {
    assert!(env::var_os("CI").is_none(), "the test cannot run: {lack}");
    announce(&format!("SKIPPED {}: {lack}", std::thread::current().name().unwrap_or("a test")));
}

/// The test runner would hide what `eprintln!` says for a test that passes.
pub(crate) fn announce(line: &str) {
    let _ = writeln!(std::io::stderr(), "{line}");
}

/// Leaves the test, loudly, unless [`machine_has`] the tools named.
#[macro_export]
macro_rules! needs {
    ($($tool:literal),*) => {
        if !$crate::machine_has(&[$($tool),*]) {
            return;
        }
    };
}

/// A [`Trial`](crate::Trial) that is up, after [`needs!`] for the tools named.
#[macro_export]
macro_rules! trial {
    ($($tool:literal),*) => {{
        $crate::needs!($($tool),*);
        let trial = $crate::Trial::founded();
        trial.up();
        trial
    }};
}
