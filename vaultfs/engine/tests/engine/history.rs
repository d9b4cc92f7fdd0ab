//! Commits, checkpoints, leases and what a crash leaves.

use std::sync::Arc;

use strongroom_common::{FailureKind, Hash};
use strongroom_engine::{Access, Error, Ino, Kind, NewNode, OpenOptions, Vault};
use strongroom_keys::Identity;
use strongroom_test_assertions::assert_refused;

use crate::fixture::{Fixture, get, pattern, put};

#[test]
fn an_fsync_adds_one_commit_and_no_file_and_an_idle_one_adds_nothing() {
    let fixture = Fixture::new();
    let vault = fixture.open();
    let ino = put(&vault, "log", b"");
    let files = fixture.files("");
    for line in 0..50 {
        vault.write(ino, 5 * line, b"line\n").unwrap();
        vault.sync().unwrap();
    }
    let head = vault.head();
    vault.sync().unwrap();
    assert!(head.sequence > 50 && vault.head() == head);
    assert_eq!(fixture.files(""), files);
    drop(vault);
    assert_eq!(get(&fixture.open(), "log").unwrap(), b"line\n".repeat(50));
}

#[test]
fn a_change_is_committed_without_being_asked() {
    let fixture = Fixture::new();
    let vault = fixture.open();
    vault.create(Ino::ROOT, b"note", &NewNode::new(Kind::File, 0o644)).unwrap();
    let committed = (0..600).any(|_| {
        std::thread::sleep(std::time::Duration::from_millis(100));
        vault.head().sequence > 1
    });
    assert!(committed);
    drop(vault);
    assert_eq!(get(&fixture.open(), "note").unwrap(), b"");
}

#[test]
fn a_torn_last_commit_is_dropped_at_every_length_and_the_vault_goes_on() {
    let fixture = Fixture::new();
    let vault = fixture.open();
    let ino = put(&vault, "note", b"kept");
    vault.sync().unwrap();
    let kept = std::fs::read(fixture.newest_journal()).unwrap().len();
    vault.write(ino, 0, b"torn").unwrap();
    vault.sync().unwrap();
    drop(vault);
    let whole = std::fs::read(fixture.newest_journal()).unwrap();
    for length in (kept..kept + 20).chain((kept..whole.len()).step_by(97)) {
        for padded_to in [length, whole.len()] {
            let mut torn = whole[..length].to_vec();
            torn.resize(padded_to, 0);
            std::fs::write(fixture.newest_journal(), torn).unwrap();
            let vault = fixture.open();
            assert_eq!(get(&vault, "note").unwrap(), b"kept");
            put(&vault, "next", b"1");
            vault.sync().unwrap();
            drop(vault);
            assert_eq!(get(&fixture.open(), "next").unwrap(), b"1");
        }
    }
}

#[test]
fn a_removed_file_lives_while_it_is_held_and_not_past_a_crash() {
    let fixture = Fixture::new();
    let vault = fixture.open();
    let [released, crashed] = ["a", "b"].map(|name| {
        put(&vault, name, b"data");
        vault.lookup(Ino::ROOT, name.as_bytes()).unwrap();
        vault.unlink(Ino::ROOT, name.as_bytes()).unwrap()
    });
    assert_eq!(vault.read(released, 0, 9).unwrap(), b"data");
    vault.release(released, 1);
    assert_eq!(vault.read(released, 0, 9), Err(Error::NotFound));

    vault.sync().unwrap();
    assert_eq!(vault.read(crashed, 0, 9).unwrap(), b"data");
    drop(vault);
    assert_eq!(fixture.open().attributes(crashed), Err(Error::NotFound));
}

#[test]
fn one_mount_writes_at_a_time_and_a_replaced_one_cannot_commit() {
    let fixture = Fixture::new();
    let store = fixture.store();
    let open = |writer: Option<Hash>| {
        Vault::open(
            store.clone(),
            OpenOptions { access: writer.map_or(Access::Read, Access::Write), ..fixture.options.clone() },
        )
    };
    let first = open(Some(Hash::of(b"here"))).unwrap();
    assert_eq!(open(Some(Hash::of(b"there"))).err().unwrap().kind(), FailureKind::Conflict);
    let reader = open(None).unwrap();
    assert_eq!(reader.create(Ino::ROOT, b"x", &NewNode::new(Kind::File, 0)), Err(Error::ReadOnly));

    let second = open(Some(Hash::of(b"here"))).unwrap();
    first.create(Ino::ROOT, b"stale", &NewNode::new(Kind::File, 0)).unwrap();
    assert_eq!(first.sync().unwrap_err().kind(), FailureKind::Conflict);
    let more = first.create(Ino::ROOT, b"more", &NewNode::new(Kind::File, 0));
    assert_refused(more, FailureKind::Conflict, "another mount has taken over");

    second.close().unwrap();
    assert_eq!(get(&open(Some(Hash::of(b"there"))).unwrap(), "stale"), Err(Error::NotFound));
}

#[test]
fn another_identity_opens_nothing() {
    let mut fixture = Fixture::new();
    let store = fixture.store();
    fixture.options.identity = Arc::new(Identity::generate());
    assert_eq!(Vault::open(store, fixture.options).err().unwrap().kind(), FailureKind::Integrity);
}

#[test]
fn writers_readers_and_checkpoints_run_at_once() {
    let fixture = Fixture::new();
    let vault = fixture.open();
    let file = |thread: u64, index: u64| (format!("{thread}-{index}"), pattern(thread << 16 | index, 30_000));
    std::thread::scope(|scope| {
        for thread in 0..4 {
            let vault = &vault;
            scope.spawn(move || {
                for index in 0..300 {
                    let (name, contents) = file(thread, index);
                    put(vault, &name, &contents);
                    let (name, contents) = file(thread, index / 2);
                    assert!(get(vault, &name).unwrap() == contents);
                    match (thread, index % 20) {
                        (0, 0) => vault.checkpoint().unwrap(),
                        (1, 0) => vault.sync().unwrap(),
                        _ => {}
                    }
                }
            });
        }
    });
    vault.close().unwrap();
    let vault = fixture.open();
    for (name, contents) in (0..4).flat_map(|thread| (0..300).map(move |index| file(thread, index))) {
        assert!(get(&vault, &name).unwrap() == contents);
    }
    assert_eq!(fixture.files("journal").len(), 2);
}

#[test]
fn no_writer_can_skip_so_many_commit_numbers_that_a_later_one_could_not_skip_past_them() {
    let fixture = Fixture::new();
    let skip_past = |sequence| {
        let seen = vec![strongroom_vault_format::Head { sequence, ..fixture.store().head().unwrap() }];
        let options =
            strongroom_engine::OpenOptions { seen, accept_rollback: true, ..fixture.options.clone() };
        strongroom_engine::Vault::open(fixture.store(), options).and_then(|vault| vault.close())
    };
    skip_past(1 << 40).unwrap();
    assert!(skip_past(1 << 62).unwrap_err().to_string().contains("skips too many numbers"));
    assert_eq!(fixture.store().head().unwrap().sequence, (1 << 40) + 1);
}
