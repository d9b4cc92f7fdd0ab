//! A store that is put back to an earlier state.

use std::fs;
use std::time::Duration;

use strongroom_audit_protocol::{Action, Event};
use strongroom_common::{Hash, RandomId, Timestamp, VaultName};
use strongroom_system_tests::{INTEGRITY, Trial, assert_holds, copy_over, is_mounted, save, trial};
use strongroom_vault_format::Keyring;

const STORE: &[&str] = &["store"];
const STORE_AND_REGISTRY: &[&str] = &["store", "server"];

/// Saves `label` in the vault, takes the trial down, and keeps copies of `folders` under that label.
fn keep(trial: &Trial, label: &str, folders: &[&str]) {
    save(&trial.vault().join("file"), label.as_bytes()).unwrap();
    trial.down();
    folders.iter().for_each(|folder| copy_over(&trial.path(folder), &trial.scratch(label).join(folder)));
}

/// Leaves the daemons running on the copies, and nothing mounted.
fn put_back(trial: &Trial, label: &str, folders: &[&str]) {
    trial.down();
    folders.iter().for_each(|folder| copy_over(&trial.scratch(label).join(folder), &trial.path(folder)));
    trial.start_daemons();
}

fn roll_back(trial: &Trial, folders: &[&str]) {
    keep(trial, "older", folders);
    trial.up();
    keep(trial, "newer", folders);
    put_back(trial, "older", folders);
}

fn forget_the_vault(trial: &Trial) {
    fs::remove_dir_all(trial.path("home/researcher1/vaults")).unwrap();
}

#[track_caller]
fn assert_refused(trial: &Trial) {
    for arguments in ["home", "home --read-only"] {
        trial.mount("researcher1", arguments, &trial.vault()).fails(INTEGRITY, "rolled back");
    }
    assert!(!is_mounted(&trial.vault()));
}

fn assert_refused_until_accepted(folders: &[&str]) {
    let trial = trial!();
    roll_back(&trial, folders);
    assert_refused(&trial);
    trial.check_vault().fails(INTEGRITY, "rolled back");
    trial.await_record("--actor researcher1 --action mount.integrity");
    forget_the_vault(&trial);
    assert_refused(&trial);
    assert!(trial.records("--action mount.rollback").is_empty());

    trial.mount("researcher1", "home --accept-rollback", &trial.vault()).succeeds();
    assert_holds(&trial.vault().join("file"), b"older");
    let record = trial.await_record("--actor researcher1 --action mount.rollback");
    assert!(record.details["reason"].contains("rolled back"), "{record:?}");
    trial.restart();
    assert_holds(&trial.vault().join("file"), b"older");
    trial.check_vault().succeeds();

    put_back(&trial, "newer", folders);
    assert_refused(&trial);
    forget_the_vault(&trial);
    assert_refused(&trial);
    assert_eq!(trial.records("--action mount.rollback").len(), 1);
}

#[test]
fn a_rollback_of_the_store_is_refused_until_accepted_and_then_the_abandoned_store_is() {
    assert_refused_until_accepted(STORE);
}

#[test]
fn a_rollback_with_the_registry_is_refused_until_accepted_and_then_the_abandoned_store_is() {
    assert_refused_until_accepted(STORE_AND_REGISTRY);
}

#[test]
fn a_rollback_is_refused_though_another_home_folder_has_written_on_top_of_it() {
    let trial = trial!();
    roll_back(&trial, STORE);
    copy_over(&trial.path("home/researcher1"), &trial.path("home/elsewhere"));
    let folder = trial.scratch("elsewhere");
    trial.mount("elsewhere", "home --accept-rollback", &folder).succeeds();
    (0..20).for_each(|number| save(&folder.join("file"), &[number]).unwrap());
    trial.run("elsewhere", "strongroom unmount --all").succeeds();
    trial.mount("researcher1", "home", &trial.vault()).fails(INTEGRITY, "rolled back and written to since");

    trial.mount("researcher1", "home --accept-rollback", &trial.vault()).succeeds();
    trial.restart();
    assert_holds(&trial.vault().join("file"), &[19]);
}

#[test]
fn a_rollback_to_before_the_vault_existed_does_not_pass_for_a_first_mount() {
    let trial = trial!();
    let folder = trial.scratch("second");
    keep(&trial, "older", STORE_AND_REGISTRY);
    trial.up();
    trial.mount("researcher2", "home", &folder).succeeds();
    save(&folder.join("file"), b"only copy").unwrap();
    put_back(&trial, "older", STORE_AND_REGISTRY);
    fs::remove_dir_all(trial.path("home/researcher2/vaults")).unwrap();
    trial.mount("researcher2", "home", &folder).fails(INTEGRITY, "rolled back");
}

#[test]
fn a_thiefs_record_of_an_impossible_commit_neither_shuts_the_vault_nor_hides_a_rollback() {
    let trial = trial!();
    let client = trial.client("researcher1");
    let account = &client.profile().account;
    let vault = Keyring::vault_id(trial.site().id(), account, &VaultName::home());
    let commit = |sequence: u64| {
        Event::now(Action::named("mount.commit"))
            .by(account)
            .in_vault(vault)
            .with("sequence", sequence)
            .with("commit", Hash::ZERO)
    };
    let (past_the_clock, with_no_term) =
        (commit(1 << 62).with("term", RandomId::generate()), commit(1 << 40));
    trial.report_as(&client, &[past_the_clock, with_no_term]);
    roll_back(&trial, STORE_AND_REGISTRY);
    forget_the_vault(&trial);
    assert_refused(&trial);
    trial.mount("researcher1", "home --accept-rollback", &trial.vault()).succeeds();
    save(&trial.vault().join("file"), b"written on").unwrap();
}

/// Has the log say that researcher1's vault had a commit whose number is the clock's, `ahead` from now.
fn report_falsely(trial: &Trial, ahead: Duration) {
    let client = trial.client("researcher1");
    let account = &client.profile().account;
    let commit = Event::now(Action::named("mount.commit"))
        .by(account)
        .in_vault(Keyring::vault_id(trial.site().id(), account, &VaultName::home()))
        .with("sequence", Timestamp::now().plus(ahead).micros())
        .with("commit", Hash::ZERO)
        .with("term", RandomId::generate());
    trial.report_as(&client, &[commit]);
}

#[test]
fn no_false_report_of_a_commit_keeps_the_vault_from_being_written_or_hides_a_later_rollback() {
    let trial = trial!();
    trial.unmount("").succeeds();
    for minutes in [23 * 60, 60, 9, 0] {
        report_falsely(&trial, Duration::from_mins(minutes));
    }
    // The last could be true, so the user decides.
    assert_refused(&trial);
    trial.mount("researcher1", "home --accept-rollback", &trial.vault()).succeeds();

    // The vault's numbers are now as high as any can be.
    roll_back(&trial, STORE_AND_REGISTRY);
    forget_the_vault(&trial);
    assert_refused(&trial);
    put_back(&trial, "newer", STORE_AND_REGISTRY);
    trial.mount("researcher1", "home", &trial.vault()).succeeds();
    assert_holds(&trial.vault().join("file"), b"newer");
}
