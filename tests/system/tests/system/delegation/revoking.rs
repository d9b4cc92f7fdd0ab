//! Every way in which a delegation ends, and the ones that it outlasts.

use std::fs;

use strongroom_system_tests::{
    DENIED, FAILED, INTEGRITY, Run, SERVER, Signal, Trial, assert_holds, assert_takes_no_file, copy_over,
    is_mounted, save, trial, wait_until,
};

use super::{Node, listed, with_crew};
use crate::totp::Authenticator;

fn revoke(trial: &Trial, account: &str, id: &str) -> String {
    trial.run(account, &format!("strongroom delegation revoke {id}")).succeeds()
}

#[track_caller]
fn await_cut_off(node: &Node, cause: &str) {
    wait_until(cause, || {
        let status = node.run("status").succeeds();
        status.lines().any(|line| line.starts_with("Cut off:") && line.contains(cause))
            && !status.contains("Mount:")
    });
    assert_takes_no_file(&node.folder());
}

#[test]
fn revoking_one_starts_an_epoch_and_the_owners_mount_and_another_delegate_go_on() {
    let trial = trial!();
    let [stolen, other] = ["stolen", "other"].map(|name| Node::new(&trial, name));
    let [id, _] = [&stolen, &other].map(|node| node.receive("researcher1", "home --for 1h --write"));
    [&stolen, &other].iter().for_each(|node| drop(node.mount("home").succeeds()));
    save(&stolen.folder().join("early"), b"early").unwrap();
    trial
        .run("researcher2", &format!("strongroom delegation revoke {id}"))
        .fails(FAILED, "you have no delegation");

    assert!(revoke(&trial, "researcher1", &id).contains("opens nothing that is written"));
    await_cut_off(&stolen, "the delegation was revoked");
    stolen.mount("home").fails(DENIED, "the delegation was revoked");
    assert_eq!(listed(&trial, "researcher1"), ["other live", "stolen revoked"]);
    trial.await_record("--actor researcher1 --action vault.renewal");

    save(&other.folder().join("late"), b"late").unwrap();
    save(&trial.vault().join("own"), b"own").unwrap();
    for (folder, name) in [(trial.vault(), "early"), (trial.vault(), "late"), (other.folder(), "own")] {
        assert_holds(&folder.join(name), name.as_bytes());
    }
    other.run("lock").succeeds();
    trial.run("researcher1", "strongroom vault rekey home --keep-snapshots").succeeds();
    trial.check_vault().succeeds();
    other.job("home", "test -e vault/early").succeeds();
}

#[test]
fn an_expired_one_is_refused_and_revoking_it_still_takes_its_key() {
    let trial = trial!("sqlite3");
    let node = Node::new(&trial, "cluster");
    let id = node.receive("researcher1", "home --for 10m --write");
    node.mount("home").succeeds();
    wait_until("its warning", || {
        fs::read_to_string(node.path("home/mount.log")).unwrap().contains("runs out at")
    });
    trial.sql(
        "server/registry.db",
        "PRAGMA busy_timeout = 20000; UPDATE delegations SET expires = expires - 601000000",
    );
    await_cut_off(&node, "the delegation expired at");
    node.mount("home").fails(DENIED, "the delegation expired at");
    assert_eq!(listed(&trial, "researcher1"), ["cluster expired has-key"]);
    revoke(&trial, "researcher1", &id);
    assert_eq!(listed(&trial, "researcher1"), ["cluster revoked"]);
}

#[test]
fn in_a_group_it_outlasts_others_changes_and_ends_with_its_grantors_place() {
    let trial = trial!();
    with_crew(&trial);
    let [writer, reader] = ["writer", "reader"].map(|name| Node::new(&trial, name));
    reader.ask("subadmin", "crew --for 1h --write").fails(DENIED, "not a writer");
    reader.ask("admin", "researcher1/crew --for 1h").fails(DENIED, "no role reads");
    reader.receive("subadmin", "crew --for 1h");
    writer.receive("researcher2", "crew --for 1h --write");
    [&writer, &reader].iter().for_each(|node| drop(node.mount("crew").succeeds()));
    save(&writer.folder().join("first"), b"first").unwrap();
    assert_holds(&reader.folder().join("first"), b"first");
    assert_eq!(
        save(&reader.folder().join("no"), b"").unwrap_err().kind(),
        std::io::ErrorKind::ReadOnlyFilesystem
    );
    assert_eq!(listed(&trial, "researcher1"), ["reader live", "writer live"]);
    assert_eq!(listed(&trial, "researcher2"), ["writer live"]);

    trial.run("researcher1", "strongroom group remove crew subadmin").succeeds();
    await_cut_off(&reader, "the delegation was revoked");
    assert_eq!(listed(&trial, "researcher1"), ["reader revoked", "writer live"]);
    save(&writer.folder().join("second"), b"second").unwrap();
    trial.run("researcher1", "strongroom group add crew subadmin").succeeds();
    reader.mount("crew").fails(DENIED, "the delegation was revoked");
    writer.run("unmount vault").succeeds();
    writer.job("crew", "test -e vault/second").succeeds();
    trial.run("researcher1", "strongroom vault check crew").succeeds();
}

#[test]
fn a_member_revokes_their_own_and_the_owner_anyones_and_the_owner_starts_the_epoch() {
    let trial = trial!();
    with_crew(&trial);
    let [first, second] = ["first", "second"].map(|name| Node::new(&trial, name));
    let ids = [&first, &second].map(|node| node.receive("researcher2", "crew --for 1h --write"));
    trial
        .run("subadmin", &format!("strongroom delegation revoke {}", ids[0]))
        .fails(FAILED, "you have no delegation");
    assert!(revoke(&trial, "researcher2", &ids[0]).contains("as soon as researcher1 has it open"));
    first.mount("crew").fails(DENIED, "the delegation was revoked");
    assert_eq!(listed(&trial, "researcher2"), ["first revoked has-key", "second live"]);
    trial.mount("researcher1", "crew", &trial.scratch("crew")).succeeds();
    assert_eq!(listed(&trial, "researcher2"), ["first revoked", "second live"]);
    second.job("crew", "touch vault/file").succeeds();
    revoke(&trial, "researcher1", &ids[1]);
    assert_eq!(listed(&trial, "researcher2"), ["first revoked", "second revoked"]);
}

#[test]
fn the_rules_are_applied_to_the_person_at_the_time_of_use() {
    let trial = trial!("oathtool");
    trial.unmount("").succeeds();
    let node = Node::new(&trial, "cluster");
    let admin =
        |account, line: &str| drop(trial.run(account, &format!("strongroom-admin {line}")).succeeds());
    admin("subadmin", "project certify study privacy-training researcher1 --until 9d");
    trial.run("researcher1", "strongroom vault create cohort --project study").succeeds();
    node.receive("researcher1", "cohort --for 1h --write");
    node.mount("cohort").succeeds();
    admin("subadmin", "project decertify study privacy-training researcher1");
    await_cut_off(&node, "privacy-training");

    node.receive("researcher1", "home --for 1h");
    node.job("home", "true").succeeds();
    admin("admin", "user deactivate researcher1 --reason left");
    admin("admin", "user activate researcher1");
    node.job("home", "true").fails(DENIED, "the delegation was revoked");
    assert_eq!(trial.await_records(2, "--action delegation.revoke")[0].details["cause"], "logged-out");

    node.receive("researcher1", "home --for 1h");
    Authenticator::enroll(&trial, "researcher1");
    node.job("home", "true").fails(DENIED, "the delegation was revoked");
    trial.mount("researcher1", "home", &trial.scratch("again")).succeeds();
    let count = |state| listed(&trial, "researcher1").iter().filter(|row| *row == state).count();
    assert_eq!((count("cluster revoked"), count("cluster revoked has-key")), (2, 1));
}

#[test]
fn a_store_that_goes_back_to_before_a_revocation_is_refused_on_every_computer_and_then_renewed_again() {
    let trial = trial!();
    let node = Node::new(&trial, "stolen");
    let id = node.receive("researcher1", "home --for 1h --write");
    trial.unmount("").succeeds();
    copy_over(&trial.path("store"), &trial.scratch("old").join("store"));
    revoke(&trial, "researcher1", &id);
    trial.process(SERVER).end_with(Signal::TERM);
    copy_over(&trial.scratch("old").join("store"), &trial.path("store"));
    trial.start_daemon(SERVER);

    for _ in ["this folder knows", "the audit log knows"] {
        trial
            .mount("researcher1", "home", &trial.vault())
            .fails(INTEGRITY, "before a delegation was revoked");
        fs::remove_dir_all(trial.path("home/researcher1/vaults")).unwrap();
    }
    trial.mount("researcher1", "home --accept-rollback", &trial.vault()).succeeds();
    trial.await_records(2, "--action vault.renewal");
    trial.restart();
    assert!(is_mounted(&trial.vault()));
}

#[test]
fn a_restore_and_a_recovery_end_it_and_its_work_stays() {
    let trial = trial!();
    let node = Node::new(&trial, "cluster");
    node.receive("researcher1", "home --for 1h --write");
    trial.unmount("").succeeds();
    node.job("home", "printf first >vault/first").succeeds();
    let later = Node::new(&trial, "later");
    trial.run("researcher2", "strongroom vault create kept").succeeds();
    trial.strongroomd("backup server backups").succeeds();
    later.receive("researcher2", "kept --for 1h");
    trial.down();
    trial.strongroomd("restore backups server --replace").succeeds();
    trial.up();
    node.job("home", "true").fails(DENIED, "the delegation was revoked");
    assert_eq!(listed(&trial, "researcher1"), ["cluster revoked"]);
    assert_eq!(listed(&trial, "researcher2"), ["later revoked has-key"]);
    later.job("kept", "true").fails(DENIED, "no such delegation");
    trial.mount("researcher2", "kept", &trial.scratch("kept")).succeeds();
    assert_eq!(listed(&trial, "researcher2"), ["later revoked"]);
    let revocations = trial.await_records(2, "--action delegation.revoke");
    assert!(revocations.iter().all(|record| record.details["cause"] == "restore"));

    node.receive("researcher1", "home --for 1h --write");
    trial.unmount("").succeeds();
    node.job("home", "printf second >vault/second").succeeds();
    trial.control("recovery").arg("researcher1").outcome().succeeds();
    node.job("home", "true").fails(DENIED, "no such delegation");
    ["first", "second"].iter().for_each(|name| assert_holds(&trial.vault().join(name), name.as_bytes()));

    node.receive("researcher1", "home --for 1h");
    node.job("home", "true").fails(INTEGRITY, "signed by another key of researcher1's");
    fs::remove_file(node.path("home/public.json")).unwrap();
    node.job("home", "test -e vault/second").succeeds();
}
