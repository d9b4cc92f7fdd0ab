//! What the rescue script depends on: Python, `age`, `b3sum` and the right to read.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::{env, iter};

use strongroom_system_tests::{
    FAILED, INTEGRITY, MOUNT, Outcome, Run, Signal, Trial, assert_same_tree, copy_over, flip_byte, python,
    rescue_script, save, trial,
};

use super::{FILES, assert_rescued, fill, settled, snapshot, unlock};

/// The oldest that the script supports and a new one, as `packaging/install-needs` has them.
const PYTHONS: [&str; 2] = ["3.9", "3.15"];

/// Has `runner` run the script, into an empty `out`.
fn rescue_by(trial: &Trial, runner: &mut Command) -> Outcome {
    let _ = fs::remove_dir_all(trial.path("out"));
    runner.arg(rescue_script()).args(["store", "identity", "out"]).current_dir(trial.root()).outcome()
}

#[test]
fn the_oldest_python_and_a_new_one_both_rescue_all_and_tell_damage() {
    let Some(pythons) = PYTHONS.into_iter().map(python).collect::<Option<Vec<_>>>() else { return };
    let trial = trial!("age", "b3sum", "script");
    fill(&trial.vault());
    snapshot(&trial, "settled");
    save(&trial.vault().join("last"), b"in the journal").unwrap();
    copy_over(&trial.vault(), &trial.scratch("expected"));
    trial.process(MOUNT).end_with(Signal::KILL);
    unlock(&trial);
    let rescue = |python| rescue_by(&trial, Command::new(python).args(["-W", "error"]));
    for python in &pythons {
        let outcome = rescue(python);
        assert_eq!((outcome.code, outcome.stderr.as_str()), (Some(0), ""), "{python:?}");
        assert_same_tree(&trial.scratch("expected"), &trial.path("out"));
    }
    flip_byte(&trial.packs("data")[0]);
    pythons.iter().for_each(|python| rescue(python).fails(INTEGRITY, "is damaged or missing"));
}

#[test]
fn a_fault_of_a_tool_of_python_or_of_permissions_is_never_called_damage() {
    let Some(trial) = settled() else { return };
    let is_not_damage = |outcome: Outcome, cause: &str| {
        assert!(
            !outcome.stderr.contains("damaged") && !outcome.stderr.contains("Traceback"),
            "{}",
            outcome.stderr
        );
        outcome.fails(FAILED, cause);
    };

    let (tools, path) = (trial.scratch("tools"), env::var_os("PATH").unwrap());
    let tools_first = env::join_paths(iter::once(tools.clone()).chain(env::split_paths(&path))).unwrap();
    // Each works for so many calls. The script's first five of age take it as far as the packs.
    for (tool, calls, end) in (0..6).map(|calls| ("age", calls, "exit 1")).chain([
        ("age", 3, "kill -KILL $$"),
        ("b3sum", 0, "exit 1"),
        ("b3sum", 1, "exit 0"),
    ]) {
        let real =
            env::split_paths(&path).map(|folder| folder.join(tool)).find(|real| real.is_file()).unwrap();
        let failing =
            format!(r#"echo >>calls; [ $(wc -l <calls) -le {calls} ] || {end}; exec {real:?} "$@""#);
        fs::write(trial.path("calls"), "").unwrap();
        // Another process makes it, since a file that this one has written may be too busy to run.
        fs::write(trial.path("failing"), format!("#!/bin/sh\n{failing}\n")).unwrap();
        Command::new("install").arg(trial.path("failing")).arg(tools.join(tool)).outcome().succeeds();
        let outcome = rescue_by(&trial, Command::new("python3").env("PATH", &tools_first));
        is_not_damage(outcome, &format!("{tool} does not work"));
        fs::remove_file(tools.join(tool)).unwrap();
    }

    for missing in ["pread", "utime"] {
        let without = format!(
            "import os, runpy, shutil, sys; del os.{missing}, sys.argv[0]; runpy.run_path(sys.argv[0], run_name='__main__')"
        );
        is_not_damage(
            rescue_by(&trial, Command::new("python3").args(["-c", &without])),
            "failed under Python",
        );
    }

    let (vault, data) = (trial.stored_vault(), trial.packs("data"));
    let as_anyone = || {
        let mut runner = Command::new("env");
        if rustix::process::geteuid().is_root() {
            runner.args(["setpriv", "--bounding-set=-dac_override,-dac_read_search"]);
        }
        rescue_by(&trial, &mut runner)
    };
    let spare = vault.join("journal/checkpoint.copy");
    for closed in [vault.join("journal"), trial.journal(), data[0].clone(), spare, vault.join("keyring.json")]
    {
        let open = closed.metadata().unwrap().permissions();
        fs::set_permissions(&closed, Permissions::from_mode(0o000)).unwrap();
        let outcome = as_anyone();
        fs::set_permissions(&closed, open).unwrap();
        is_not_damage(outcome, "Permission denied");
    }
    assert_rescued(&trial, "out", &FILES);

    fs::rename(&data[0], data[0].with_added_extension("ticket")).unwrap();
    is_not_damage(as_anyone(), "is in a bucket");
    assert_rescued(&trial, "out", &FILES[1..]);
}
