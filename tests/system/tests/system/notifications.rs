//! What a mount tells its user of work that is not saved: in `status`, in the app and on the desktop.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;

use rustix::io::Errno;
use strongroom_system_tests::{
    Browser, MOUNT, Run, SERVER, Signal, Trial, UNAVAILABLE, assert_errno, assert_holds, copy_over, save,
    trial, wait_until,
};

/// Stands in for `notify-send`, and keeps each call as a line.
struct Desktop(PathBuf);

impl Desktop {
    /// Mounts the trial's vault again, from a desktop session.
    fn log_in(trial: &Trial) -> Self {
        let tools = trial.scratch("tools");
        let (program, shown) = (tools.join("notify-send"), tools.join("shown"));
        save(&program, format!("#!/bin/sh\nprintf '%s\\n' \"$*\" >>'{}'\n", shown.display()).as_bytes())
            .unwrap();
        fs::set_permissions(program, fs::Permissions::from_mode(0o755)).unwrap();
        let path = format!("{}:{}", tools.display(), std::env::var("PATH").unwrap());
        trial.unmount("").succeeds();
        let mut up = trial.control("up");
        up.env("PATH", path).env("DBUS_SESSION_BUS_ADDRESS", "disabled:").outcome().succeeds();
        Self(shown)
    }

    /// Waits until there have been `count`, and returns the last. There may be no more.
    #[track_caller]
    fn notification(&self, count: usize) -> String {
        let shown = || fs::read_to_string(&self.0).unwrap_or_default();
        wait_until("a notification", || shown().lines().count() >= count);
        assert_eq!(shown().lines().count(), count, "{}", shown());
        shown().lines().last().unwrap().to_owned()
    }
}

#[track_caller]
fn assert_says(said: &str, parts: &[&str]) {
    assert!(parts.iter().all(|part| said.contains(part)), "{said}");
}

fn status(trial: &Trial) -> String {
    trial.run("researcher1", "strongroom status").succeeds()
}

#[test]
fn an_outage_is_told_with_how_much_waits_and_so_is_its_end() {
    let (trial, browser) = (trial!("chromium", "chromedriver"), Browser::start());
    let (desktop, path) = (Desktop::log_in(&trial), trial.vault().join("result"));
    trial.open_app("researcher1", &browser);
    save(&path, b"first").unwrap();
    wait_until("all to be saved", || !status(&trial).contains("changes to"));
    trial.process(SERVER).end_with(Signal::KILL);
    fs::write(&path, [7; 100 << 10]).unwrap();

    let waiting = "changes to 1 file or folder, with 100.0 KiB of data";
    assert_says(&desktop.notification(1), &["researcher1/home is not saved yet", waiting, "does not answer"]);
    assert_says(&status(&trial), &[&format!("Not saved:   {waiting}"), "does not answer"]);
    browser.go("Home", &format!("This computer still holds {waiting}"));
    browser.inspect("home-unsaved");

    trial.start_daemon(SERVER);
    assert_says(&desktop.notification(2), &["Your work in researcher1/home is saved"]);
    trial.process(MOUNT).end_with(Signal::KILL);
    trial.up();
    assert_holds(&path, &[7; 100 << 10]);
}

#[test]
fn a_full_quota_is_told_once_and_a_cut_off_with_its_cause_as_plain_text() {
    let (trial, browser) = (trial!("chromium", "chromedriver"), Browser::start());
    trial.run("admin", "strongroom-admin team quota lab 8MiB").succeeds();
    let (desktop, mut file) = (Desktop::log_in(&trial), File::create(trial.vault().join("large")).unwrap());
    for _ in 0..2 {
        assert_errno(file.write_all(&vec![7; 16 << 20]), Errno::DQUOT);
        assert_says(&desktop.notification(1), &["No room is left in researcher1/home", "quota is used up"]);
    }
    file.sync_all().unwrap();
    assert_says(&status(&trial), &["No room:     a change was refused at", "quota is used up"]);
    trial.open_app("researcher1", &browser);
    browser.await_text("A change was refused on");
    browser.inspect("home-no-room");

    let mount = trial.process(MOUNT);
    trial.run("admin", r"strongroom-admin user deactivate researcher1 --reason <b>R&D\n").succeeds();
    wait_until("the mount to end", || !mount.is_alive());
    assert_says(&desktop.notification(2), &["researcher1/home was locked", r"&lt;b>R&amp;D\\n"]);
}

#[test]
fn the_app_tells_of_a_mount_that_has_left_its_folder_and_is_still_saving() {
    let (trial, browser) = (trial!("chromium", "chromedriver"), Browser::start());
    let (mount, path) = (trial.process(MOUNT), trial.vault().join("result"));
    trial.open_app("researcher1", &browser);
    save(&path, b"first").unwrap();
    trial.process(SERVER).end_with(Signal::KILL);
    fs::write(&path, "second").unwrap();
    Command::new("fusermount3").arg("-u").arg(trial.vault()).outcome().succeeds();
    wait_until("the amount", || status(&trial).contains("A mount with no folder is trying to save them"));
    browser.go("Home", "A folder that was closed is still being saved");
    assert!(browser.text("main").contains("of changes to researcher1/home"));
    trial.start_daemon(SERVER);
    wait_until("the mount to end", || !mount.is_alive());
    browser.go("Home", "Locked");
    assert!(!browser.text("main").contains("still being saved"));
}

#[test]
fn changes_that_a_forced_unmount_leaves_are_told_as_kept() {
    let trial = trial!();
    let (desktop, path) = (Desktop::log_in(&trial), trial.vault().join("result"));
    save(&path, b"first").unwrap();
    trial.process(SERVER).end_with(Signal::KILL);
    fs::write(&path, "second").unwrap();
    desktop.notification(1);
    trial.unmount("--force").fails(UNAVAILABLE, "the latest changes could not be saved");
    assert_says(&desktop.notification(2), &["is not saved yet", "with 6 B", "Open the vault here again"]);
}

#[test]
fn changes_that_can_be_neither_saved_nor_kept_are_told_as_lost() {
    let trial = trial!();
    let (desktop, path) = (Desktop::log_in(&trial), trial.vault().join("result"));
    save(&path, b"first").unwrap();
    // No local journal can be made where a file is in the way.
    fs::write(trial.path("home/researcher1/unsaved"), "").unwrap();
    trial.process(SERVER).signal(Signal::STOP);
    fs::write(&path, "second").unwrap();
    trial.process(SERVER).end_with(Signal::KILL);
    assert_says(&desktop.notification(1), &["Leave this computer on", "cannot write the local journal"]);
    trial.unmount("--force").fails(UNAVAILABLE, "nor all kept on this computer");
    assert_says(&desktop.notification(2), &["was not saved", "changes to 1 file or folder, with 6 B"]);
}

#[test]
fn a_conflict_is_told_without_the_files_name() {
    let trial = trial!();
    let (desktop, elsewhere) = (Desktop::log_in(&trial), trial.scratch("desktop"));
    copy_over(&trial.path("home/researcher1"), &trial.path("home/desktop"));
    save(&trial.vault().join("telling"), b"first").unwrap();
    trial.process(SERVER).end_with(Signal::KILL);
    fs::write(trial.vault().join("telling"), "mine").unwrap();
    trial.process(MOUNT).signal(Signal::STOP);
    trial.start_daemon(SERVER);
    trial.mount("desktop", "home", &elsewhere).succeeds();
    save(&elsewhere.join("telling"), b"theirs").unwrap();
    trial.process(MOUNT).signal(Signal::CONT);
    let told = desktop.notification(1);
    assert_says(
        &told,
        &["researcher1/home met changes from elsewhere", "One had been changed elsewhere too"],
    );
    assert!(!told.contains("telling") && !trial.read("home/researcher1/mount.log").contains("telling"));
}

#[test]
fn a_program_that_waits_out_an_outage_is_told_of_although_nothing_is_unsaved() {
    let trial = trial!();
    save(&trial.vault().join("old"), b"stored").unwrap();
    let desktop = Desktop::log_in(&trial);
    trial.process(SERVER).end_with(Signal::KILL);
    let reading = Command::new("cat").arg(trial.vault().join("old")).start();
    assert_says(&desktop.notification(1), &["A program is waiting for researcher1/home", "does not answer"]);
    assert!(!status(&trial).contains(": working"));
    trial.start_daemon(SERVER);
    assert_eq!(reading.finish().succeeds(), "stored");
    assert_says(&status(&trial), &[": working"]);
}
