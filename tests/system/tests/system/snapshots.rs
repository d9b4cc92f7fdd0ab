//! `strongroom snapshot`.

use std::fs;
use std::os::unix::fs::symlink;

use rustix::io::Errno;
use strongroom_system_tests::{
    FAILED, Outcome, Run, Seeded, Trial, assert_errno, assert_holds, assert_same_tree, copy_over, save,
    trial, wait_until,
};

fn snapshot(trial: &Trial, arguments: &str) -> Outcome {
    trial.run("researcher1", &format!("strongroom snapshot {arguments}"))
}

/// Each snapshot's name, and whether the schedule took it.
fn listed(trial: &Trial) -> Vec<(String, bool)> {
    let parse = |line| {
        let fields: serde_json::Value = serde_json::from_str(line).unwrap();
        assert!(!fields["taken"].is_null(), "{line}");
        (fields["name"].as_str().unwrap().to_owned(), fields["scheduled"].as_bool().unwrap())
    };
    snapshot(trial, "list home --json").succeeds().lines().map(parse).collect()
}

/// Takes the snapshot `before` of a tree, which is also in the scratch folder `original`.
fn snapshot_a_tree(trial: &Trial) {
    let (original, tree) = (trial.scratch("original"), trial.vault().join("tree"));
    fs::create_dir(original.join("inner")).unwrap();
    fs::write(original.join("inner/large"), Seeded::new("large").bytes(5 << 20)).unwrap();
    fs::write(original.join("notes"), "first draft").unwrap();
    symlink("inner/large", original.join("link")).unwrap();
    copy_over(&original, &tree);
    snapshot(trial, "create home before").succeeds();
    fs::remove_dir_all(tree.join("inner")).unwrap();
    fs::write(tree.join("notes"), "spoilt").unwrap();
}

#[test]
fn snapshots_are_created_listed_and_deleted_on_the_record_mounted_or_not() {
    let trial = trial!();
    snapshot(&trial, "create home one").succeeds();
    snapshot(&trial, "create home one").fails(FAILED, "one");
    trial.unmount("").succeeds();
    snapshot(&trial, "create home two").succeeds();
    assert_eq!(listed(&trial), [("one".to_owned(), false), ("two".to_owned(), false)]);
    snapshot(&trial, "delete home one").succeeds();
    trial.up();
    snapshot(&trial, "delete home one").fails(FAILED, "one");
    trial.mount("researcher1", "home --snapshot one", &trial.scratch("view")).fails(FAILED, "one");
    assert_eq!(listed(&trial), [("two".to_owned(), false)]);

    let created = trial.await_records(3, "--actor researcher1 --action client.snapshot.create");
    let deleted = trial.await_records(2, "--actor researcher1 --action client.snapshot.delete");
    assert_eq!(
        [&created[0], &created[2], &deleted[0]].map(|record| &record.details["snapshot"]),
        ["one", "two", "one"]
    );
    assert_ne!(created[0].outcome, created[1].outcome);
    assert_ne!(deleted[0].outcome, deleted[1].outcome);
}

#[test]
fn a_snapshot_outlasts_compaction_mounts_read_only_and_frees_its_room_when_deleted() {
    let trial = trial!();
    snapshot_a_tree(&trial);
    save(&trial.vault().join("garbage"), &vec![1; 16 << 20]).unwrap();
    fs::remove_file(trial.vault().join("garbage")).unwrap();
    wait_until("compaction", || trial.stored_bytes() < 12 << 20);

    let view = trial.scratch("view");
    trial.mount("researcher1", "home --snapshot before", &view).succeeds();
    assert_same_tree(&trial.scratch("original"), &view.join("tree"));
    assert_errno(fs::write(view.join("tree/notes"), ""), Errno::ROFS);
    trial.run("researcher1", "strongroom unmount ../view").succeeds();
    snapshot(&trial, "delete home before").succeeds();
    wait_until("the snapshot's room to be freed", || trial.stored_bytes() < 1 << 20);
}

fn restore_a_file_and_a_tree(trial: &Trial) {
    snapshot(trial, "restore home before tree/notes").fails(FAILED, "exists; pass --to");
    snapshot(trial, "restore home before tree/absent").fails(FAILED, "before has no tree/absent");
    snapshot(trial, "restore home before tree --to absent/copy").fails(FAILED, "the folder for absent/copy");
    snapshot(trial, "restore home before tree --to copy").succeeds();
    snapshot(trial, "restore home before /tree/notes --replace").succeeds();
    snapshot(trial, "restore home before tree/inner").succeeds();
}

fn assert_restored(trial: &Trial) {
    for folder in ["tree", "copy"] {
        assert_same_tree(&trial.scratch("original"), &trial.vault().join(folder));
    }
    assert_eq!(fs::read_dir(trial.vault()).unwrap().count(), 2);
    let record = trial.await_record("--actor researcher1 --action file.restore --path /tree/inner");
    assert_eq!(record.details["snapshot"], "before");
}

#[test]
fn a_restore_into_a_mounted_vault_is_seen_at_once() {
    let trial = trial!();
    snapshot_a_tree(&trial);
    // The kernel now remembers a content, two listings and two absences.
    assert_holds(&trial.vault().join("tree/notes"), b"spoilt");
    assert_eq!(
        [trial.vault(), trial.vault().join("tree")].map(|folder| folder.read_dir().unwrap().count()),
        [1, 2]
    );
    assert!(!trial.vault().join("copy").exists() && !trial.vault().join("tree/inner").exists());
    restore_a_file_and_a_tree(&trial);
    assert_restored(&trial);

    fs::write(trial.vault().join("copy/notes"), "second draft").unwrap();
    trial.restart();
    assert_holds(&trial.vault().join("tree/notes"), b"first draft");
}

#[test]
fn a_restore_needs_no_mount_and_outlasts_its_snapshot() {
    let trial = trial!();
    snapshot_a_tree(&trial);
    trial.unmount("").succeeds();
    restore_a_file_and_a_tree(&trial);
    snapshot(&trial, "delete home before").succeeds();
    trial.up();
    save(&trial.vault().join("garbage"), &vec![1; 24 << 20]).unwrap();
    fs::remove_file(trial.vault().join("garbage")).unwrap();
    wait_until("compaction", || trial.stored_bytes() < 16 << 20);
    assert_restored(&trial);
    trial.check_vault().succeeds();
}

#[test]
fn a_schedule_takes_snapshots_and_deletes_only_its_own_oldest() {
    let trial = trial!();
    snapshot(&trial, "create home mine").succeeds();
    snapshot(&trial, "schedule home --every 1s --keep 2").succeeds();
    trial.restart();
    wait_until("two snapshots to expire", || {
        fs::write(trial.vault().join("file"), "changed").unwrap();
        trial.records("--action client.snapshot.delete").len() >= 2
    });
    snapshot(&trial, "schedule home --off").succeeds();
    trial.restart();

    let names = |action: &str| -> Vec<String> {
        let records = trial.records(&format!("--action client.snapshot.{action}")).into_iter();
        let scheduled = records.filter(|record| record.details.contains_key("scheduled"));
        scheduled.map(|record| record.details["snapshot"].clone()).collect()
    };
    let (taken, expired) = (names("create"), names("delete"));
    let [older @ .., last_but_one, last] = &taken[..] else { panic!("{taken:?}") };
    assert_eq!(expired, older);
    assert_eq!(
        listed(&trial),
        [("mine".to_owned(), false), (last_but_one.clone(), true), (last.clone(), true)]
    );
    assert_eq!(trial.records("--action client.snapshot.schedule").len(), 2);
}

#[test]
fn a_new_vault_has_yesterdays_version_without_anyone_having_asked() {
    let trial = trial!("faketime");
    let mut create = trial.command("researcher1", "faketime -m -f -7h strongroom vault create older");
    create.env("FAKETIME_DONT_FAKE_MONOTONIC", "1").outcome().succeeds();
    let older = trial.scratch("older");
    trial.mount("researcher1", "older", &older).succeeds();
    [&trial.vault(), &older].iter().for_each(|folder| save(&folder.join("notes"), b"work").unwrap());
    wait_until("its first snapshot", || snapshot(&trial, "list older").succeeds().contains("auto-"));
    assert_eq!(listed(&trial), [], "a vault that was just made has none yet");
}
