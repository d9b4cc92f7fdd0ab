//! Changes that the main service has not taken, kept on the user's own disk until it does.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::process::Command;

use rustix::io::Errno;
use strongroom_system_tests::{
    Browser, DENIED, FAILED, INTEGRITY, MOUNT, Run, SERVER, Seeded, Signal, Trial, UNAVAILABLE, USAGE,
    assert_errno, assert_holds, conflict_copy, copy_over, is_mounted, mount_small_disk, names_in, save,
    trial, wait_until,
};

const CONFIG: &str = "home/researcher1/config.toml";
const JOURNALS: &str = "home/researcher1/unsaved";
const KEPT: &str = "kept encrypted on this computer";

fn status(trial: &Trial) -> String {
    trial.run("researcher1", "strongroom status").succeeds()
}

#[track_caller]
fn await_status(trial: &Trial, part: &str) {
    wait_until(part, || status(trial).contains(part));
}

/// Ends the main service, and has `result` written to the local journal.
fn write_during_outage(trial: &Trial) -> PathBuf {
    let path = trial.vault().join("result");
    save(&path, b"first").unwrap();
    trial.process(SERVER).end_with(Signal::KILL);
    fs::write(&path, "second").unwrap();
    await_status(trial, KEPT);
    path
}

/// The folder of the one local journal that there is.
fn journal(trial: &Trial) -> PathBuf {
    let [name] = &names_in(&trial.path(JOURNALS))[..] else { panic!("there is not one local journal") };
    trial.path(JOURNALS).join(name)
}

fn assert_nothing_is_kept(trial: &Trial) {
    wait_until("the local journal to go", || names_in(&trial.path(JOURNALS)).is_empty());
    assert!(!status(trial).contains("Not saved"));
}

#[test]
fn work_goes_on_in_an_outage_and_outlasts_a_kill_with_nothing_readable_on_the_disk() {
    let (trial, large) = (trial!("grep"), Seeded::new("large").bytes(80 << 20));
    let vault = trial.vault();
    save(&vault.join("old"), b"stored").and_then(|()| save(&vault.join("unwanted"), b"")).unwrap();
    trial.process(SERVER).end_with(Signal::KILL);
    fs::create_dir(vault.join("telling-folder"))
        .and_then(|()| fs::write(vault.join("telling-folder/large"), &large))
        .unwrap();
    fs::write(vault.join("old"), "telling text")
        .and_then(|()| fs::remove_file(vault.join("unwanted")))
        .unwrap();
    Command::new("df").arg(&vault).outcome().succeeds();
    await_status(&trial, KEPT);
    assert_eq!(
        Command::new("grep").args(["-r", "telling"]).arg(trial.path(JOURNALS)).outcome().code,
        Some(1)
    );
    trial.process(MOUNT).end_with(Signal::KILL);
    assert!(status(&trial).contains("MiB of changes to researcher1/home"));

    trial.start_daemon(SERVER);
    trial.run("researcher1", "strongroom doctor").fails(FAILED, "these checks failed: mounts");
    let mounted = trial.mount("researcher1", "home", &vault);
    assert!(
        mounted.stderr.contains("changes to 5 files and folders in researcher1/home are now saved."),
        "{}",
        mounted.stderr
    );
    mounted.succeeds();
    assert_eq!(names_in(&vault), ["old", "telling-folder"]);
    assert_holds(&vault.join("old"), b"telling text");
    assert_holds(&vault.join("telling-folder/large"), &large);
    assert_nothing_is_kept(&trial);
    assert_eq!(trial.await_record("--action mount.merge --outcome ok").details["conflicts"], "0");
    trial.run("researcher1", "strongroom vault check home").succeeds();
}

#[test]
fn a_forced_unmount_and_a_logout_keep_what_the_next_mount_then_saves() {
    let trial = trial!();
    let path = write_during_outage(&trial);
    trial.unmount("--force").fails(UNAVAILABLE, "are kept on this computer for the vault's next mount");
    assert!(!is_mounted(&trial.vault()));
    trial.up();
    // The mount that has ended must not have gone on trying, with the keys in its memory.
    trial.await_record("--action mount.merge --outcome ok");
    assert_holds(&path, b"second");

    let (mount, vault) = (trial.process(MOUNT), trial.vault());
    write_during_outage(&trial);
    fs::write(&path, "third").unwrap();
    // As systemd ends a session.
    mount.signal(Signal::TERM);
    wait_until("the folder to go", || !is_mounted(&vault));
    let written = journal(&trial).join("changes").metadata().unwrap().len();
    wait_until("the last change to be kept", || {
        trial.read("home/researcher1/mount.log").contains("keeps trying to save")
            || journal(&trial).join("changes").metadata().unwrap().len() > written
    });
    mount.end_with(Signal::KILL);
    trial.up();
    assert_holds(&path, b"third");
    assert_nothing_is_kept(&trial);
}

/// Writes until that is refused, and then checks that all that was accepted is saved.
fn assert_writers_are_held_back(trial: &Trial, cause: &str) {
    trial.add_settings(CONFIG, "outage_wait = \"0s\"");
    trial.restart();
    let path = trial.vault().join("large");
    save(&path, b"").unwrap();
    let (mut file, mut random, mut accepted) =
        (File::options().append(true).open(&path).unwrap(), Seeded::new("large"), Vec::new());
    trial.process(SERVER).end_with(Signal::KILL);
    let refusal = loop {
        let block = random.bytes(1 << 20);
        match file.write(&block) {
            Ok(length) => accepted.extend(&block[..length]),
            Err(refusal) => break refusal,
        }
        assert!(accepted.len() < 100 << 20, "there is no bound");
    };
    assert_errno::<()>(Err(refusal), Errno::IO);
    await_status(trial, cause);
    trial.start_daemon(SERVER);
    wait_until("the mount to save", || file.sync_all().is_ok());
    assert_nothing_is_kept(trial);
    trial.process(MOUNT).end_with(Signal::KILL);
    trial.up();
    assert_holds(&path, &accepted);
}

#[test]
fn at_the_bound_writers_are_held_back_and_nothing_accepted_is_lost() {
    let trial = trial!();
    trial.add_settings(CONFIG, "local_journal_limit = \"30MiB\"");
    assert_writers_are_held_back(&trial, "it has reached local_journal_limit, which is 30.0 MiB");
}

#[test]
fn on_a_full_local_disk_writers_are_held_back_and_nothing_accepted_is_lost() {
    let trial = trial!();
    fs::create_dir(trial.path(JOURNALS)).unwrap();
    if mount_small_disk(&trial.path(JOURNALS), 16) {
        assert_writers_are_held_back(&trial, "No space left on device");
    }
}

/// Has access end while the mount has a change unsaved.
fn cut_off_with_a_change(trial: &Trial) -> PathBuf {
    let (path, mount) = (write_during_outage(trial), trial.process(MOUNT));
    mount.signal(Signal::STOP);
    trial.start_daemon(SERVER);
    trial.run("admin", "strongroom-admin user deactivate researcher1 --reason leave").succeeds();
    mount.signal(Signal::CONT);
    wait_until("the mount to end", || !mount.is_alive());
    path
}

#[test]
fn when_access_ends_changes_stay_sealed_and_are_saved_once_it_returns() {
    let trial = trial!();
    let path = cut_off_with_a_change(&trial);
    let said = status(&trial);
    assert!(
        said.contains("Cut off:")
            && said.contains("of changes to researcher1/home")
            && !said.contains("lost"),
        "{said}"
    );
    trial.mount("researcher1", "home", &trial.vault()).fails(DENIED, "leave");
    trial.run("admin", "strongroom-admin user activate researcher1").succeeds();
    trial.mount("researcher1", "home", &trial.vault()).succeeds();
    assert_holds(&path, b"second");
    assert_nothing_is_kept(&trial);
}

#[test]
fn a_damaged_journal_keeps_no_mount_from_starting_and_stays_until_it_is_discarded() {
    let trial = trial!();
    let path = write_during_outage(&trial);
    trial.process(MOUNT).end_with(Signal::KILL);
    let changes = journal(&trial).join("changes");
    fs::write(&changes, &fs::read(&changes).unwrap()[..100]).unwrap();
    trial.up();
    assert_holds(&path, b"first");
    assert!(status(&trial).contains("The last attempt to save them failed: the local journal is damaged"));
    let discard = |rest: &str| trial.run("researcher1", &format!("strongroom vault discard-unsaved {rest}"));
    discard("home").fails(USAGE, "nothing was deleted");
    discard("other --yes").fails(FAILED, "no changes to other are kept");
    discard("home --yes").succeeds();
    assert_nothing_is_kept(&trial);
}

#[test]
fn the_app_locks_in_an_outage_and_tells_of_what_is_kept_and_then_of_a_conflict() {
    let (trial, browser) = (trial!("chromium", "chromedriver"), Browser::start());
    copy_over(&trial.path("home/researcher1"), &trial.path("home/desktop"));
    trial.open_app("researcher1", &browser);
    write_during_outage(&trial);
    browser.go("Home", "They are safe on its disk, encrypted.");
    browser.go("Lock", "Your latest changes cannot be saved now");
    browser.go("Lock it anyway", "which are not saved yet");
    browser.inspect("home-kept");

    trial.start_daemon(SERVER);
    let elsewhere = trial.scratch("desktop");
    trial.mount("desktop", "home", &elsewhere).succeeds();
    save(&elsewhere.join("result"), b"theirs").unwrap();
    trial.up();
    let copy = conflict_copy(&trial.vault(), "result");
    assert_holds(&trial.vault().join("result"), b"theirs");
    assert_holds(&trial.vault().join(&copy), b"second");
    browser.go("Home", &format!("/{copy} is your version of something"));
    browser.inspect("home-conflict");
    fs::remove_file(trial.vault().join(copy)).unwrap();
    assert!(!status(&trial).contains("Conflict:"));
}

#[test]
fn the_app_deletes_kept_changes_only_once_that_is_confirmed() {
    let (trial, browser) = (trial!("chromium", "chromedriver"), Browser::start());
    trial.open_app("researcher1", &browser);
    let path = write_during_outage(&trial);
    trial.unmount("--force").fails(UNAVAILABLE, "are kept on this computer");
    browser.go("Home", "which are not saved yet");
    browser.go("Delete these changes", "They exist nowhere else");
    assert!(journal(&trial).exists());
    browser.go("Delete them", "The unsaved changes are deleted.");
    trial.up();
    assert_holds(&path, b"first");
}

#[test]
fn kept_changes_are_saved_into_a_store_that_was_restored_from_before_their_base() {
    let trial = trial!();
    let (stored, backup) = (trial.stored_vault(), trial.scratch("backup"));
    save(&trial.vault().join("early"), b"early").unwrap();
    trial.down();
    copy_over(&stored, &backup);
    trial.up();
    let path = write_during_outage(&trial);
    trial.process(MOUNT).end_with(Signal::KILL);
    copy_over(&backup, &stored);
    trial.start_daemon(SERVER);
    trial.mount("researcher1", "home", &trial.vault()).fails(INTEGRITY, "rolled back");
    trial.mount("researcher1", "home --accept-rollback", &trial.vault()).succeeds();
    assert_holds(&path, b"second");
    assert_holds(&trial.vault().join("early"), b"early");
    assert_nothing_is_kept(&trial);
    trial.run("researcher1", "strongroom vault check home").succeeds();
}
