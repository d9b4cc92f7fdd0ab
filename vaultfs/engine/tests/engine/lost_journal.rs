//! A writer whose journal is lost under it.

use std::fs;
use std::path::Path;

use strongroom_engine::{Access, Ino, Notice, Vault};
use strongroom_store::Storage;

use crate::fixture::{Fixture, assert_intact, edit, get, put};

fn save(vault: &Vault, name: &str) {
    put(vault, name, name.as_bytes());
    vault.sync().unwrap();
}

/// Drops `vault` as a crash would.
fn assert_survive(fixture: &mut Fixture, vault: Vault, names: &[&str]) {
    fixture.options.seen.push(vault.head());
    drop(vault);
    let vault = fixture.open_for(Access::Check);
    names.iter().for_each(|name| assert_eq!(get(&vault, name).unwrap(), name.as_bytes()));
    assert_intact(&vault);
}

/// `spoil` gets the journal's file, and the store that the writer uses.
fn assert_is_outlived(spoil: impl FnOnce(&Path, &dyn Storage)) {
    let mut fixture = Fixture::new();
    let store = fixture.store();
    let vault = Vault::open(store.clone(), fixture.options.clone()).unwrap();
    save(&vault, "before");
    fixture.options.seen.push(vault.head());
    spoil(&fixture.newest_journal(), &*store);
    save(&vault, "during");
    assert!(vault.head().sequence > fixture.options.seen[0].sequence + 1, "the refused number is not reused");
    assert!(matches!(&vault.take_notices()[..], [Notice::Damage(_)]));
    save(&vault, "after");
    assert_survive(&mut fixture, vault, &["before", "during", "after"]);
}

#[test]
fn a_writer_outlives_a_missing_journal() {
    assert_is_outlived(|journal, _| fs::remove_file(journal).unwrap());
    assert_is_outlived(|journal, _| fs::remove_dir_all(journal.parent().unwrap()).unwrap());
}

#[test]
fn a_writer_outlives_a_journal_that_is_shortened_or_cannot_be_written() {
    assert_is_outlived(|journal, _| edit(journal, |bytes| bytes.truncate(100)));
    assert_is_outlived(|journal, _| fs::remove_file(journal).and_then(|()| fs::create_dir(journal)).unwrap());
}

#[test]
fn nothing_is_acknowledged_into_a_journal_in_which_a_reader_has_met_damage() {
    assert_is_outlived(|journal, store| {
        edit(journal, |bytes| bytes[40] ^= 1);
        store.journal().unwrap_err();
    });
    assert_is_outlived(|journal, store| {
        edit(journal, |bytes| *bytes.last_mut().unwrap() ^= 1);
        store.journal().unwrap();
    });
}

#[test]
fn a_checkpoint_that_stands_in_for_a_commit_is_sent_again_to_a_store_that_has_forgotten_why() {
    let mut fixture = Fixture::new();
    let store = fixture.store();
    let vault = Vault::open(store.clone(), fixture.options.clone()).unwrap();
    save(&vault, "before");
    let journal = fixture.newest_journal();
    let sound = fs::read(&journal).unwrap();
    let obstacle = journal.with_file_name(format!("{:016}.log", vault.head().sequence + 2));
    // No file can be renamed onto a folder.
    fs::create_dir(&obstacle).and_then(|()| fs::remove_file(&journal)).unwrap();
    let ino = vault.lookup(Ino::ROOT, b"before").unwrap().ino;
    vault.link(ino, Ino::ROOT, b"during").unwrap();
    vault.sync().unwrap_err();

    fs::write(journal, sound).and_then(|()| fs::remove_dir(obstacle)).unwrap();
    store.journal().unwrap();
    vault.sync().or_else(|_| vault.sync()).unwrap();
    assert_survive(&mut fixture, vault, &["before"]);
    assert_eq!(get(&fixture.open(), "during").unwrap(), b"before");
}
