//! `strongroom lock` and the idle timeout.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use strongroom_system_tests::{MOUNT, Process, Signal, Trial, assert_holds, is_mounted, trial, wait_until};

fn lock(trial: &Trial) {
    trial.run("researcher1", "strongroom lock").succeeds();
}

#[track_caller]
fn assert_locks(trial: &Trial, mount: Process, cause: &str) {
    wait_until("the mount's process to end", || !mount.is_alive());
    assert_blocked(&trial.vault());
    wait_until("the record", || {
        trial.records("--action mount.stop").iter().any(|record| record.details["cause"] == cause)
    });
}

#[track_caller]
fn assert_blocked(folder: &Path) {
    assert!(!is_mounted(folder));
    assert!(fs::write(folder.join("plaintext"), "secret").is_err(), "a save into the folder succeeded");
}

#[track_caller]
fn assert_ordinary(folder: &Path) {
    assert!(!is_mounted(folder));
    fs::write(folder.join("probe"), "").and_then(|()| fs::remove_file(folder.join("probe"))).unwrap();
}

#[test]
fn lock_saves_ends_every_mount_though_busy_and_blocks_their_folders() {
    let trial = trial!();
    let (mount, view, path) = (trial.process(MOUNT), trial.scratch("view"), trial.vault().join("open"));
    trial.mount("researcher1", "home --read-only", &view).succeeds();
    let mut file = File::create(&path).unwrap();
    file.write_all(b"unsaved").unwrap();
    lock(&trial);
    assert_locks(&trial, mount, "lock");
    assert_blocked(&view);
    assert!(file.write_all(b"more").is_err());
    wait_until("only the daemons to be left", || trial.processes().len() == 2);
    trial.up();
    assert_holds(&path, b"unsaved");
}

#[test]
fn lock_blocks_the_folder_of_a_mount_that_has_died() {
    let trial = trial!();
    trial.process(MOUNT).end_with(Signal::KILL);
    lock(&trial);
    assert_blocked(&trial.vault());
}

#[test]
fn mount_unmount_and_down_each_lift_the_block() {
    let trial = trial!();
    let mode = || trial.vault().metadata().unwrap().permissions();
    trial.unmount("").succeeds();
    let before = mode();
    let unmount = || drop(trial.unmount("").succeeds());
    let mount_and_unmount = || {
        trial.mount("researcher1", "home", &trial.vault()).succeeds();
        unmount();
    };
    for lift in [&mount_and_unmount as &dyn Fn(), &unmount, &|| trial.down()] {
        trial.up();
        lock(&trial);
        assert_blocked(&trial.vault());
        lift();
        assert_ordinary(&trial.vault());
        assert_eq!(mode(), before);
    }
}

#[test]
fn the_configured_idle_timeout_locks_a_mount() {
    let trial = trial!();
    trial.unmount("").succeeds();
    let config = "home/researcher1/config.toml";
    fs::write(trial.path(config), trial.read(config) + "\nidle_timeout = \"3s\"\n").unwrap();
    trial.up();
    assert_locks(&trial, trial.process(MOUNT), "idle");
}

#[test]
fn an_open_file_holds_off_the_idle_timeout_until_it_is_closed() {
    let trial = trial!();
    trial.unmount("").succeeds();
    let arguments = format!("home --idle-timeout 3s --pid-file run/{MOUNT}.pid");
    trial.mount("researcher1", &arguments, &trial.vault()).succeeds();
    let (mount, path) = (trial.process(MOUNT), trial.vault().join("open"));
    let mut file = File::create(&path).unwrap();

    // A mount that came later and waits longer is the clock.
    let clock = trial.scratch("clock");
    trial.mount("researcher2", "home --idle-timeout 5s", &clock).succeeds();
    wait_until("the unused mount to lock", || !is_mounted(&clock));
    assert!(is_mounted(&trial.vault()));
    file.write_all(b"last words").unwrap();
    drop(file);
    assert_locks(&trial, mount, "idle");
    trial.up();
    assert_holds(&path, b"last words");
}
