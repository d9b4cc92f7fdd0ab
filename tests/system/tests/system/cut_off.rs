//! A change of the rules takes away a vault that is mounted already. How soon is the benchmark's to show.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use rustix::fs::{Dir, Mode, OFlags};
use strongroom_api::routes;
use strongroom_client::Method;
use strongroom_common::FailureKind;
use strongroom_policy::Change;
use strongroom_system_tests::{
    DENIED, FAILED, MOUNT, SERVER, SOON, Signal, Trial, assert_takes_no_file, is_mounted, save, trial,
    wait_until,
};
use strongroom_test_assertions::{assert_fails_with, assert_refused};

const SAVED: &[u8] = b"acknowledged before the end";

fn admin(trial: &Trial, line: &str) {
    trial.run("admin", &format!("strongroom-admin {line}")).succeeds();
}

fn tagged() -> Option<Trial> {
    strongroom_system_tests::machine_has(&[]).then(|| {
        let trial = Trial::founded();
        trial.up();
        trial.run("researcher1", "strongroom vault tag home study").succeeds();
        trial
    })
}

/// After `revoke`, nothing is left of the mount, not even what the kernel had cached.
fn assert_cuts_off(trial: &Trial, cause: &str, revoke: impl FnOnce()) {
    let (path, mount) = (trial.vault().join("folder/result"), trial.process(MOUNT));
    fs::create_dir(path.parent().unwrap()).unwrap();
    save(&path, SAVED).unwrap();
    let mut file = File::options().read(true).append(true).open(&path).unwrap();
    let folder =
        rustix::fs::open(path.parent().unwrap(), OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty()).unwrap();
    let lists = || Dir::read_from(&folder).is_ok_and(|mut entries| entries.all(|entry| entry.is_ok()));
    assert!(file.read_exact_at(&mut [0; 4], 0).is_ok() && lists());

    revoke();
    wait_until("the mount to end", || !mount.is_alive());
    assert_fails_with(file.read_exact_at(&mut [0; 4], 0), "not connected");
    assert_fails_with(file.write_all(b"more"), "not connected");
    assert!(!lists());
    assert_fails_with(rustix::fs::statat(&folder, "result", rustix::fs::AtFlags::empty()), "not connected");
    assert!(!is_mounted(&trial.vault()));
    assert_takes_no_file(&trial.vault());

    let record = trial.await_record("--actor researcher1 --action mount.stop --outcome denied");
    assert!(record.details["cause"] == "cut-off" && record.details["reason"].contains(cause), "{record:?}");
    assert!(trial.read("home/researcher1/mount.log").contains(cause));
    let (status, doctor) =
        (trial.run("researcher1", "strongroom status"), trial.run("researcher1", "strongroom doctor"));
    for said in [&status.stdout, &doctor.stdout] {
        assert!(said.lines().any(|line| line.contains("ut off: ") && line.contains(cause)), "{said}");
    }
    doctor.fails(FAILED, "these checks failed: mounts");
}

fn assert_closed_until(trial: &Trial, cause: &str, remedy: &str) {
    trial.mount("researcher1", "home", &trial.vault()).fails(DENIED, cause);
    assert_takes_no_file(&trial.vault());
    admin(trial, remedy);
    trial.mount("researcher1", "home", &trial.vault()).succeeds();
    assert_eq!(fs::read(trial.vault().join("folder/result")).unwrap(), SAVED);
    assert!(trial.run("researcher1", "strongroom doctor").succeeds().contains("ok      mounts"));
}

#[test]
fn deactivation_cuts_a_mount_off_and_its_session_does_not_come_back() {
    let (trial, cause) = (trial!(), "was deactivated: left");
    let stolen = trial.client("researcher1").session().unwrap().token;
    assert_cuts_off(&trial, cause, || admin(&trial, "user deactivate researcher1 --reason left"));
    assert_closed_until(&trial, cause, "user activate researcher1");
    let client = trial.client("researcher2");
    let used = client.anonymous(Method::DELETE, routes::SESSION).bearer(&stolen).send();
    assert_refused(used, FailureKind::LoginRequired, "has ended");
}

#[test]
fn a_session_ends_even_if_one_action_deactivates_and_activates_its_account() {
    let trial = trial!();
    let (client, account) = (trial.client("researcher2"), || "researcher2".parse().unwrap());
    let stolen = client.session().unwrap().token;
    let changes = vec![
        Change::Deactivate { account: account(), reason: "stolen".parse().unwrap() },
        Change::Activate { account: account(), fingerprint: None },
    ];
    assert!(trial.client("admin").administer(changes, false).unwrap().applied);
    let used = client.anonymous(Method::DELETE, routes::SESSION).bearer(&stolen).send();
    assert_refused(used, FailureKind::LoginRequired, "has ended");
}

#[test]
fn leaving_the_project_cuts_off_its_vaults_and_no_other() {
    let (Some(trial), cause) = (tagged(), "is not a member of study") else { return };
    let other = trial.scratch("notes");
    trial.run("researcher1", "strongroom vault create notes").succeeds();
    trial.mount("researcher1", "notes", &other).succeeds();
    assert_cuts_off(&trial, cause, || admin(&trial, "project remove study researcher1"));
    save(&other.join("still-mine"), b"yes").unwrap();
    assert_closed_until(&trial, cause, "project add study researcher1");
}

fn expire_soon(trial: &Trial) {
    admin(trial, &format!("project certify study privacy-training researcher1 --until {SOON}"));
}

#[test]
fn a_certification_that_expires_cuts_a_mount_off() {
    let (Some(trial), cause) = (tagged(), "expired") else { return };
    assert_cuts_off(&trial, cause, || expire_soon(&trial));
    assert_closed_until(&trial, cause, "project certify study privacy-training researcher1 --until 30d");
}

#[test]
fn a_mount_keeps_to_an_expiry_even_while_the_main_service_is_away() {
    let Some(trial) = tagged() else { return };
    assert_cuts_off(&trial, "expired", || {
        expire_soon(&trial);
        // The mount hears of both at once, and shows that it has by leaving paths out.
        admin(&trial, "settings audit-files ids");
        wait_until("the mount to hear", || {
            File::open(trial.vault().join("folder/result")).unwrap();
            trial.records("--action file.open").iter().any(|record| record.path.is_none())
        });
        trial.process(SERVER).end_with(Signal::KILL);
        assert!(is_mounted(&trial.vault()));
    });
}

#[test]
fn losing_the_permission_to_write_cuts_off_the_writer_and_leaves_a_reader() {
    let (trial, cause) = (trial!(), "lacks vault.write");
    let view = trial.scratch("view");
    assert_cuts_off(&trial, cause, || {
        trial.mount("researcher1", "home --read-only", &view).succeeds();
        admin(&trial, "user revoke researcher1 vault.write");
    });
    assert_eq!(fs::read(view.join("folder/result")).unwrap(), SAVED);
    admin(&trial, "user revoke researcher1 vault.read");
    wait_until("the reader to be cut off", || !is_mounted(&view));
    assert_closed_until(&trial, "lacks vault.read", "user profile researcher1 user");
}
