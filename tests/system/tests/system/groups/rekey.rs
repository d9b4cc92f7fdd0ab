//! `vault rekey` beside a backup.

use std::fs::File;

use strongroom_system_tests::{DENIED, Run, Running, assert_holds, save, trial, wait_until};

use super::{Lab, OWNER};

/// Returns the lock that a backup holds, and a `rekey` that has met it.
fn rekey_during_a_backup(crew: &Lab) -> (File, Running) {
    save(&crew.open(OWNER).join("file"), b"earlier").unwrap();
    crew.close(OWNER);
    crew.group(OWNER, "remove crew researcher2").succeeds();
    let backup = File::open(crew.path("store")).unwrap();
    backup.lock().unwrap();
    let rekey = crew.command(OWNER, "sh -c").arg("exec strongroom vault rekey crew 2>said").start();
    wait_until("it to say that it waits", || {
        crew.path("said").exists() && crew.read("said").contains("Waiting for a backup")
    });
    (backup, rekey)
}

#[test]
fn it_waits_for_a_backup_and_then_finishes() {
    let crew = Lab::of(trial!());
    let (backup, rekey) = rekey_during_a_backup(&crew);
    drop(backup);
    assert!(rekey.finish().succeeds().contains("Everything in crew is under its newest key"));
}

#[test]
fn lock_ends_it_and_the_vault_is_whole() {
    let crew = Lab::of(trial!());
    let (_backup, rekey) = rekey_during_a_backup(&crew);
    crew.run(OWNER, "strongroom lock").succeeds();
    assert_eq!(rekey.finish().code, Some(DENIED));
    assert!(crew.read("said").contains("`strongroom lock` has ended this command"));
    assert!(crew.await_record("--action client.rekey --outcome denied").details["reason"].contains("lock"));
    assert_holds(&crew.open(OWNER).join("file"), b"earlier");
}
