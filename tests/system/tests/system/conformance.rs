//! Filesystem test suites that others wrote.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use strongroom_system_tests::{Run, Suite, Trial, as_root, assert_holds, can_be_root, needs, skip, trial};

const SETTINGS: &str = env!("CARGO_MANIFEST_DIR");
/// Fewer would mean that cases are being skipped. ext4 runs one more, which needs `LINK_MAX`:
/// glibc knows that only for the filesystems on its own list.
const PJDFSTEST_CASES: usize = 382;
const FSX_OPERATIONS: u64 = 5000;

pub(crate) fn may_allow_others() -> bool {
    let settings = fs::read_to_string("/etc/fuse.conf").unwrap_or_default();
    rustix::process::geteuid().is_root() || settings.lines().any(|line| line.trim() == "user_allow_other")
}

#[test]
fn pjdfstest_finds_no_failure() {
    needs!();
    if !may_allow_others() {
        return skip("it needs root, or user_allow_other in /etc/fuse.conf");
    }
    let Some(pjdfstest) = can_be_root().then(|| Suite::PJDFSTEST.installed()).flatten() else { return };
    // The suite binds sockets, whose paths must be short.
    let trial = Trial::named("t");
    trial.control("up").arg("--allow-other").outcome().succeeds();
    for folder in trial.vault().ancestors().take(4) {
        fs::set_permissions(folder, Permissions::from_mode(0o755)).unwrap();
    }
    let mut suite = as_root(pjdfstest);
    suite.arg("-c").arg(Path::new(SETTINGS).join("pjdfstest.toml")).arg("-p").arg(trial.vault());
    let report = suite.start().finish_within(Duration::from_secs(600)).succeeds();
    let summary = report.lines().rfind(|line| line.contains(" passed")).unwrap();
    println!("{summary}");
    let count = |what: &str| -> usize {
        summary.split_once(what).unwrap().0.rsplit(' ').next().unwrap().parse().unwrap()
    };
    assert!(count(" failed") == 0 && count(" passed") >= PJDFSTEST_CASES, "{report}");
    trial.restart();
    trial.check_vault().succeeds();
}

#[test]
fn fsx_finds_no_difference_on_three_seeds() {
    let trial = trial!();
    let Some(fsx) = Suite::FSX.installed() else { return };
    let operations = std::env::var("STRONGROOM_FSX_OPERATIONS")
        .map_or(FSX_OPERATIONS, |count| count.parse().expect("STRONGROOM_FSX_OPERATIONS is a number"));
    for seed in ["1", "2", "3"] {
        let (path, mut run) = (trial.vault().join(seed), Command::new(&fsx));
        run.args(["-S", seed, "-N", &operations.to_string(), "-f"]).arg(Path::new(SETTINGS).join("fsx.toml"));
        run.arg("-P").arg(trial.scratch("fsx")).arg(&path);
        let report = run.start().finish_within(Duration::from_secs(90 + operations / 20)).succeeds();
        assert!(report.contains("A-OK"), "{report}");

        // Much of what fsx read came from the kernel's cache.
        let cached = fs::read(&path).unwrap();
        trial.restart();
        assert_holds(&path, &cached);
    }
    trial.check_vault().succeeds();
}
