//! `strongroom lock` and the idle timeout.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::process::Command;

use strongroom_system_tests::{
    DENIED, FAILED, MOUNT, Process, Run, SERVER, Signal, Trial, assert_holds, assert_takes_no_file,
    is_mounted, paths_under, save, spawn, trial, wait_until,
};
use strongroom_test_assertions::assert_fails_with;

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
    assert_takes_no_file(folder);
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
    assert_fails_with(file.write_all(b"more"), "not connected");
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
    trial.unmount("--free").succeeds();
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
        assert!(trial.unmount("--free").succeeds().contains("was read-only"));
        assert_ordinary(&trial.vault());
        assert_eq!(mode(), before);
    }
}

#[test]
fn the_configured_idle_timeout_locks_a_mount() {
    let trial = trial!();
    trial.unmount("").succeeds();
    trial.add_settings("home/researcher1/config.toml", "idle_timeout = \"10s\"");
    trial.up();
    assert_locks(&trial, trial.process(MOUNT), "idle");
}

#[test]
fn an_open_file_holds_off_the_idle_timeout_until_it_is_closed() {
    let trial = trial!();
    trial.unmount("").succeeds();
    let arguments = format!("home --idle-timeout 10s --pid-file run/{MOUNT}.pid");
    trial.mount("researcher1", &arguments, &trial.vault()).succeeds();
    let (mount, path) = (trial.process(MOUNT), trial.vault().join("open"));
    let mut file = File::create(&path).unwrap();

    // A mount that came later and waits longer is the clock.
    let clock = trial.scratch("clock");
    trial.mount("researcher2", "home --idle-timeout 12s", &clock).succeeds();
    wait_until("the unused mount to lock", || !is_mounted(&clock));
    assert!(is_mounted(&trial.vault()));
    file.write_all(b"last words").unwrap();
    drop(file);
    assert_locks(&trial, mount, "idle");
    trial.up();
    assert_holds(&path, b"last words");
}

#[test]
fn lock_ends_every_mount_though_nobody_reads_its_output() {
    let (trial, (reader, writer)) = (trial!(), std::io::pipe().unwrap());
    let view = trial.scratch("view");
    trial.mount("researcher1", "home --read-only", &view).succeeds();
    drop(reader);
    let mut lock = trial.command("researcher1", "strongroom lock");
    assert!(spawn(lock.stdout(writer)).unwrap().wait().unwrap().success());
    [trial.vault(), view].iter().for_each(|folder| assert_blocked(folder));
}

#[test]
fn lock_forgets_the_session_in_an_outage_and_tells_of_a_mount_that_is_still_saving() {
    let trial = trial!();
    trial.run("researcher1", "strongroom login").succeeds();
    assert!(!trial.run("researcher1", "strongroom status").succeeds().contains("still saving"));
    let mount = trial.process(MOUNT);
    fs::write(trial.vault().join("first"), "").unwrap();
    trial.process(SERVER).end_with(Signal::KILL);
    fs::write(trial.vault().join("unsaved"), "kept").unwrap();
    Command::new("fusermount3").arg("-uz").arg(trial.vault()).outcome().succeeds();

    let saving = format!("process {} has a vault open with no folder", mount.id());
    assert!(trial.run("researcher1", "strongroom status").succeeds().contains(&saving));
    trial.run("researcher1", "strongroom lock").fails(FAILED, &saving);
    assert!(!trial.path("home/researcher1/session.json").exists());
}

#[test]
fn a_program_that_stays_in_a_locked_vault_can_no_longer_list_it() {
    let trial = trial!();
    let folder = trial.vault().join("patients");
    fs::create_dir(&folder).and_then(|()| fs::write(folder.join("smith"), b"")).unwrap();
    let inside = fs::File::open(&folder).unwrap();
    let names = || {
        let entries = fs::read_dir(format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&inside)));
        entries.into_iter().flatten().map_while(Result::ok).count()
    };
    assert_eq!([names(), names()], [1, 1]);
    trial.run("researcher1", "strongroom lock").succeeds();
    assert_eq!(names(), 0);
}

#[test]
fn unmount_can_lock_one_folder() {
    let trial = trial!();
    let mount = trial.process(MOUNT);
    trial.unmount("--lock").succeeds();
    assert_locks(&trial, mount, "lock");
}

#[test]
fn lock_ends_a_check_though_it_waits_for_the_service_and_leaves_another_users() {
    let trial = trial!("mkfifo");
    let theirs = trial.scratch("theirs");
    trial.mount("researcher2", "home", &theirs).succeeds();
    [trial.vault(), theirs].iter().for_each(|vault| save(&vault.join("file"), b"data").unwrap());
    trial.down();
    // The service never gets an answer from such a pack.
    for pack in paths_under(&trial.path("store"), &[]).iter().filter(|path| path.is_file()) {
        if pack.components().any(|part| part.as_os_str() == "data") {
            fs::remove_file(pack).unwrap();
            Command::new("mkfifo").arg(pack).outcome().succeeds();
        }
    }
    trial.start_daemons();
    let [own, other] = ["researcher1", "researcher2"].map(|account| {
        let opened = format!("--action vault.open --actor {account}");
        let before = trial.records(&opened).len();
        let check = trial.command(account, "strongroom vault check home").start();
        trial.await_records(before + 1, &opened);
        check
    });

    assert!(trial.run("researcher1", "strongroom lock").succeeds().contains("which had a vault open"));
    own.finish().fails(DENIED, "`strongroom lock` has ended this command");
    assert!(other.process.is_alive());
    trial.await_record("--action client.check --actor researcher1 --outcome denied");
    trial.run("researcher2", "strongroom lock").succeeds();
    other.finish().fails(DENIED, "has ended this command");
}
