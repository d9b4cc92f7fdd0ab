//! A disk that fails to read part of a file.

use std::sync::Arc;

use strongroom_common::FailureKind;
use strongroom_engine::{Access, Vault};
use strongroom_storage::Storage;

use crate::fixture::{Fixture, MIB, complaints, damaged_paths, get, on_disk_of, pattern, put};
use crate::fragile_disk::FragileDisk;

/// Files 0, 1 and 2, of a mebibyte each, in one pack.
fn three_files() -> (Fixture, Arc<FragileDisk>) {
    let (fixture, disk) = on_disk_of(1000 * MIB);
    let vault = fixture.open();
    for seed in 0..3 {
        put(&vault, &seed.to_string(), &pattern(seed, MIB));
    }
    vault.close().unwrap();
    (fixture, disk)
}

#[test]
fn a_bad_sector_in_a_data_pack_costs_the_one_file_in_it_that_is_there() {
    let (fixture, disk) = three_files();
    disk.spoil_sector("/data/", 3 * MIB / 2);
    let vault = fixture.open();
    assert!(get(&vault, "1").err().unwrap().is_damage());
    assert!([0, 2].iter().all(|&seed| get(&vault, &seed.to_string()).unwrap() == pattern(seed, MIB)));
    assert_eq!(damaged_paths(&fixture), ["/1"]);
    assert!(complaints(&fixture)[0].contains("pack data-0 is unreadable"));
}

#[test]
fn a_bad_sector_in_one_of_two_copies_costs_nothing_and_is_listed() {
    for part in ["/tree/", "/mirror/", ".log", "checkpoint.copy", "keyring.copy"] {
        let (fixture, disk) = three_files();
        disk.spoil_sector(part, 300);
        let found = complaints(&fixture);
        assert!(matches!(&found[..], [only] if only.contains("is unreadable")), "{part}: {found:?}");
        let vault = fixture.open();
        assert!((0..3).all(|seed| get(&vault, &seed.to_string()).unwrap() == pattern(seed, MIB)));
    }
}

#[test]
fn a_bad_sector_in_the_lease_locks_nobody_out() {
    let (fixture, disk) = three_files();
    drop(fixture.open());
    disk.spoil_sector("lease.json", 0);
    fixture.open().close().unwrap();
}

#[test]
fn a_bad_sector_in_the_last_commit_is_not_taken_for_a_crash_and_the_commits_before_it_are_salvaged() {
    let (mut fixture, disk) = three_files();
    let vault = fixture.open();
    for name in ["before", "within"] {
        put(&vault, name, &pattern(9, 20_000));
        vault.sync().unwrap();
    }
    drop(vault);
    disk.spoil_sector(".log", fixture.store().journal().unwrap().len() - 1);
    let failure = fixture.try_open().err().unwrap();
    assert!(
        failure.kind() == FailureKind::Integrity && failure.to_string().contains("journal is unreadable")
    );

    fixture.options.accept_rollback = true;
    let vault = fixture.open();
    assert!(get(&vault, "before").unwrap() == pattern(9, 20_000));
    assert!(get(&vault, "within").unwrap_or_default().is_empty());
}

#[test]
fn a_writer_outlives_a_bad_sector_in_its_journal_and_loses_nothing() {
    let (fixture, disk) = three_files();
    let vault = fixture.open();
    put(&vault, "note", &pattern(9, 20_000));
    vault.sync().unwrap();
    disk.spoil_sector(".log", 10_000);
    vault.close().unwrap();
    assert!(get(&fixture.open_for(Access::Read), "note").unwrap() == pattern(9, 20_000));
}

#[test]
fn what_is_synced_after_mounting_around_a_bad_sector_in_the_checkpoint_survives_a_crash() {
    let (fixture, disk) = three_files();
    disk.spoil_sector(".log", 300);
    let vault = fixture.open();
    let opened_at = vault.head().sequence;
    put(&vault, "note", b"synced");
    vault.sync().unwrap();
    assert_eq!(vault.head().sequence, opened_at + 1, "the journal took it, so it had been renewed");
    drop(vault);
    assert_eq!(get(&fixture.open(), "note").unwrap(), b"synced");
    assert_eq!(complaints(&fixture), [""; 0]);
}

#[test]
fn nothing_is_appended_to_a_bad_sector_that_a_reader_has_met_under_a_writer() {
    let (fixture, disk) = three_files();
    let store = fixture.store();
    let vault = Vault::open(store.clone(), fixture.options.clone()).unwrap();
    disk.spoil_sector(".log", 300);
    store.journal().unwrap();
    put(&vault, "note", b"synced");
    vault.sync().unwrap();
    drop(vault);
    assert_eq!(get(&fixture.open(), "note").unwrap(), b"synced");
}
