//! A writer whose journal is lost under it.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use strongroom_common::{FailureKind, Hash, RandomId};
use strongroom_engine::{Access, Ino, Notice, OpenOptions, Vault};
use strongroom_storage::Storage;
use strongroom_test_assertions::assert_refused;
use strongroom_vault_format::{PackId, Series};

use crate::fixture::{Fixture, MIB, assert_intact, edit, get, pattern, put};
use crate::service::Service;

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
        assert_eq!(store.journal().unwrap_err().kind(), FailureKind::Integrity);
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
    assert_refused(vault.sync(), FailureKind::Failed, "a checkpoint in its place failed");

    fs::write(journal, sound).and_then(|()| fs::remove_dir(obstacle)).unwrap();
    store.journal().unwrap();
    vault.sync().or_else(|_| vault.sync()).unwrap();
    assert_survive(&mut fixture, vault, &["before"]);
    assert_eq!(get(&fixture.open(), "during").unwrap(), b"before");
}

const LOSSES: [fn(&Path); 5] = [
    |journal| fs::remove_file(journal).unwrap(),
    |journal| fs::remove_dir_all(journal.parent().unwrap()).unwrap(),
    |journal| edit(journal, |bytes| bytes[40] ^= 1),
    |journal| edit(journal, |bytes| *bytes.last_mut().unwrap() ^= 1),
    |journal| fs::copy(journal.with_file_name("checkpoint.copy"), journal).map(drop).unwrap(),
];

/// A mount whose journal, which has "before", is lost while the service restarts.
fn after_a_restart(lose: fn(&Path)) -> (Fixture, Arc<Service>, Vault) {
    let mut fixture = Fixture::new();
    let service = Service::start(&fixture);
    let options = OpenOptions { access: Access::Share(Hash::ZERO), ..fixture.options.clone() };
    let vault = Vault::open(service.clone(), options).unwrap();
    // Its pack is then gone, although a commit has sealed it.
    put(&vault, "junk", &pattern(1, 2 * MIB));
    vault.sync().unwrap();
    vault.unlink(Ino::ROOT, b"junk").and_then(|_| vault.compact()).unwrap();
    put(&vault, "sealed", &pattern(2, 2 * MIB));
    save(&vault, "before");
    fixture.options.seen.push(vault.head());
    lose(&fixture.newest_journal());
    service.restart(&fixture);
    (fixture, service, vault)
}

#[test]
fn a_writer_outlives_a_journal_that_is_lost_while_the_service_restarts() {
    for lose in LOSSES {
        let (mut fixture, _, vault) = after_a_restart(lose);
        put(&vault, "large", &pattern(3, 5 * MIB));
        save(&vault, "during");
        assert!(matches!(&vault.take_notices()[..], [Notice::Damage(_)]));
        save(&vault, "after");
        assert_survive(&mut fixture, vault, &["before", "during", "after"]);
    }
}

#[test]
fn so_does_one_that_only_unmounts() {
    for lose in LOSSES {
        let (mut fixture, _, vault) = after_a_restart(lose);
        vault.close().unwrap();
        assert_survive(&mut fixture, vault, &["before"]);
    }
}

#[test]
fn without_a_journal_the_store_takes_no_other_lease_no_older_checkpoint_and_destroys_no_pack() {
    let mut fixture = Fixture::new();
    let service = Service::start(&fixture);
    let vault = Vault::open(service.clone(), fixture.options.clone()).unwrap();
    let old = fs::read(fixture.newest_journal()).unwrap();
    save(&vault, "before");
    vault.checkpoint().unwrap();
    let newest = fs::read(fixture.newest_journal()).unwrap();
    put(&vault, "sealed", &pattern(2, 2 * MIB));
    vault.sync().unwrap();
    fs::remove_file(fixture.newest_journal()).unwrap();
    service.restart(&fixture);

    let (pack, stranger) = (|number| PackId { series: Series::Data, number }, RandomId::generate());
    for refusal in [service.write_pack(stranger, pack(9), b"x"), service.commit(stranger, &newest)] {
        assert!(refusal.unwrap_err().to_string().contains("journal is missing"));
    }
    for replayed in [old, newest] {
        assert_eq!(service.commit(service.lease(), &replayed).unwrap_err().kind(), FailureKind::Integrity);
    }
    assert!(service.write_pack(service.lease(), pack(0), b"x").unwrap_err().to_string().contains("sealed"));
    // Only a lost commit says that this one is sealed.
    let place = fixture.files("data").remove(1);
    let sealed = fs::read(&place).unwrap();
    service.write_pack(service.lease(), pack(1), b"x").unwrap();
    assert!(fixture.files("set-aside").iter().any(|kept| fs::read(kept).unwrap() == sealed));
    fs::write(place, sealed).unwrap();
    save(&vault, "after");
    assert_survive(&mut fixture, vault, &["before", "after"]);
}
