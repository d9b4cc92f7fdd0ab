//! Whoever holds the store can cause errors, and never wrong data.

use std::fs;
use std::path::Path;

use strongroom_common::FailureKind;
use strongroom_engine::{Access, Error, Ino, Notice, OpenOptions, Vault};
use strongroom_vault_format::Head;

use crate::fixture::{Fixture, assert_intact, damaged_paths, edit, findings, get, pattern, put};

const FILE_BYTES: usize = 4 << 20;

/// Three files, each filling one pack.
fn three_packs() -> Fixture {
    let fixture = Fixture::new();
    let vault = fixture.open();
    for seed in 0..3 {
        put(&vault, &seed.to_string(), &pattern(seed, FILE_BYTES));
    }
    vault.close().unwrap();
    fixture
}

#[test]
fn a_changed_swapped_shortened_zeroed_or_missing_pack_fails_only_its_own_file() {
    let fixture = three_packs();
    let packs = fixture.files("data");
    let original = fs::read(&packs[1]).unwrap();
    let attacks: [&dyn Fn(&Path); 6] = [
        &|pack| edit(pack, |bytes| bytes[2_000_000] ^= 1),
        &|pack| edit(pack, |bytes| bytes[30] ^= 1),
        &|pack| edit(pack, |bytes| *bytes = fs::read(&packs[0]).unwrap()),
        &|pack| edit(pack, |bytes| bytes.truncate(bytes.len() - 65_552)),
        &|pack| edit(pack, |bytes| bytes.fill(0)),
        &|pack| fs::remove_file(pack).unwrap(),
    ];
    for attack in attacks {
        attack(&packs[1]);
        let vault = fixture.open_for(Access::Check);
        assert_eq!(damaged_paths(&fixture), ["/1"]);
        assert!(get(&vault, "1").err().unwrap().is_damage());
        assert!(get(&vault, "0").unwrap() == pattern(0, FILE_BYTES));
        assert!(get(&vault, "2").unwrap() == pattern(2, FILE_BYTES));
        fs::write(&packs[1], &original).unwrap();
        // A restored pack is read again without a remount, though the first try may clear a cache.
        assert!(get(&vault, "1").or_else(|_| get(&vault, "1")).unwrap() == pattern(1, FILE_BYTES));
    }
}

#[test]
fn a_damaged_commit_before_the_last_is_not_taken_for_a_crash() {
    let fixture = Fixture::new();
    let vault = fixture.open();
    let lengths = ["a", "b"].map(|name| {
        put(&vault, name, b"data");
        vault.sync().unwrap();
        fs::read(fixture.newest_journal()).unwrap().len()
    });
    drop(vault);
    for offset in (0..lengths[0]).step_by(41) {
        edit(&fixture.newest_journal(), |bytes| bytes[offset] ^= 1);
        assert_eq!(fixture.try_open().err().unwrap().kind(), FailureKind::Integrity, "{offset}");
        edit(&fixture.newest_journal(), |bytes| bytes[offset] ^= 1);
    }
    assert_eq!(get(&fixture.open(), "b").unwrap(), b"data");
}

#[test]
fn a_rollback_or_a_branch_behind_what_was_seen_is_refused() {
    let mut fixture = Fixture::new();
    let empty = fs::read(fixture.newest_journal()).unwrap();
    let write_after_rollback = |fixture: &Fixture, contents: &[u8]| {
        fs::write(fixture.newest_journal(), &empty).unwrap();
        let vault = fixture.open();
        put(&vault, "note", contents);
        vault.sync().unwrap();
        vault.head()
    };
    let seen = write_after_rollback(&fixture, b"first");
    write_after_rollback(&fixture, b"other");

    fixture.options.seen = vec![seen];
    assert!(fixture.try_open().err().unwrap().to_string().contains("written to since"));
    fs::write(fixture.newest_journal(), &empty).unwrap();
    let failure = fixture.try_open().err().unwrap();
    assert!(failure.kind() == FailureKind::Integrity && failure.to_string().contains("rolled back"));
}

#[test]
fn a_frame_from_a_newer_release_is_refused_and_kept() {
    let fixture = Fixture::new();
    edit(&fixture.newest_journal(), |bytes| bytes.extend(b"SRFRAME\x03whatever follows"));
    let before = fs::read(fixture.newest_journal()).unwrap();
    assert!(fixture.try_open().err().unwrap().to_string().contains("journal frame version 3 is newer"));
    assert_eq!(fs::read(fixture.newest_journal()).unwrap(), before);
}

#[test]
fn another_vaults_keyring_or_journal_is_refused() {
    for part in ["keyring.json", "journal"] {
        let (fixture, other) = (Fixture::new(), Fixture::new());
        fs::copy(&other.files(part)[0], &fixture.files(part)[0]).unwrap();
        assert_eq!(fixture.try_open().err().unwrap().kind(), FailureKind::Integrity);
    }
}

/// Enough files that their rows fill several chunks of one tree pack.
fn many_files() -> (Fixture, Vec<String>) {
    let (fixture, names) =
        (Fixture::new(), (0..2000).map(|index| format!("file-{index}")).collect::<Vec<_>>());
    let vault = fixture.open();
    for name in &names {
        put(&vault, name, name.as_bytes());
    }
    vault.close().unwrap();
    (fixture, names)
}

#[test]
fn a_lost_tree_pack_is_noticed_read_from_its_mirror_and_replaced() {
    let (fixture, names) = many_files();
    fixture.files("tree").iter().for_each(|pack| fs::remove_file(pack).unwrap());
    let checked = fixture.open_for(Access::Check);
    assert!(matches!(&findings(&checked)[..], [only] if only.path.is_none()));
    checked.close().unwrap();

    let vault = fixture.open();
    assert!(names.iter().all(|name| get(&vault, name).unwrap() == name.as_bytes()));
    assert!(matches!(&vault.take_notices()[..], [Notice::Damage(_), ..]));
    vault.compact().unwrap();
    vault.close().unwrap();
    assert_intact(&fixture.open_for(Access::Check));
}

#[test]
fn damage_to_both_copies_of_a_node_costs_its_files_and_the_vault_still_takes_changes() {
    let (fixture, names) = many_files();
    let flip =
        || ["tree", "mirror"].map(|series| edit(&fixture.files(series)[0], |bytes| bytes[330_000] ^= 1));
    flip();
    let vault = fixture.open();
    let (lost, kept): (Vec<_>, Vec<_>) =
        names.iter().partition(|name| get(&vault, name).is_err_and(|error| error.is_damage()));
    assert!((1..500).contains(&lost.len()), "{}", lost.len());
    for name in &kept {
        vault.unlink(Ino::ROOT, name.as_bytes()).unwrap();
    }
    vault.checkpoint().unwrap();
    assert!(vault.compact().unwrap_err().is_damage());
    vault.close().unwrap();
    let mut listed = damaged_paths(&fixture);
    listed.sort_by_key(|path| path["/file-".len()..].parse::<u32>().unwrap());
    assert_eq!(listed, lost.iter().map(|name| format!("/{name}")).collect::<Vec<_>>());

    flip();
    let vault = fixture.open();
    vault.compact().unwrap();
    assert!(lost.iter().all(|name| get(&vault, name).unwrap() == name.as_bytes()));
    assert!(kept.iter().all(|name| get(&vault, name) == Err(Error::NotFound)));
}

#[test]
fn damage_in_the_unused_part_of_a_pack_or_in_a_snapshot_is_found() {
    let fixture = three_packs();
    let vault = fixture.open();
    vault.take_snapshot(Some("old".parse().unwrap())).unwrap();
    vault.unlink(Ino::ROOT, b"1").unwrap();
    vault.close().unwrap();
    edit(&fixture.files("data")[1], |bytes| bytes[100_000] ^= 1);
    let checked = fixture.open_for(Access::Check);
    let in_snapshot = findings(&checked)
        .into_iter()
        .filter_map(|damage| Some((damage.snapshot?.to_string(), damage.path?)));
    assert_eq!(in_snapshot.collect::<Vec<_>>(), [("old".to_owned(), b"/1".to_vec())]);

    // The open reader keeps the pack from being discarded.
    let vault = fixture.open();
    vault.delete_snapshot(&"old".parse().unwrap()).unwrap();
    vault.close().unwrap();
    assert!(matches!(&findings(&fixture.open_for(Access::Check))[..], [only] if only.path.is_none()));
}

#[test]
fn a_branch_is_refused_however_far_it_has_gone_on() {
    let mut fixture = Fixture::new();
    let (journal, empty) = (fixture.newest_journal(), fs::read(fixture.newest_journal()).unwrap());
    let vault = fixture.open();
    put(&vault, "thesis", b"years of work");
    vault.sync().unwrap();
    let seen = vault.head();
    drop(vault);

    fs::write(journal, empty).unwrap();
    for name in ["a", "b", "c"] {
        let vault = fixture.open();
        put(&vault, name, b"other work");
        vault.close().unwrap();
    }
    fixture.options.seen = vec![seen];
    assert!(fixture.try_open().err().unwrap().to_string().contains("written to since"));
}

#[test]
fn accepting_a_rollback_mends_the_journal_and_shuts_out_the_lost_history() {
    let mut fixture = three_packs();
    let vault = fixture.open();
    let ends = ["kept", "lost", "lost too"].map(|name| {
        put(&vault, name, &pattern(7, 2 << 20));
        vault.sync().unwrap();
        fs::read(fixture.newest_journal()).unwrap().len()
    });
    fixture.options.seen = vec![vault.head()];
    drop(vault);
    edit(&fixture.newest_journal(), |bytes| {
        [20, ends[0] + 20].into_iter().for_each(|offset| bytes[offset] ^= 1)
    });
    assert_eq!(fixture.try_open().err().unwrap().kind(), FailureKind::Integrity);

    fixture.options.accept_rollback = true;
    let vault = fixture.open();
    assert_eq!(["kept", "lost too"].map(|name| get(&vault, name).err()), [None, Some(Error::NotFound)]);
    assert!(vault.head().sequence > fixture.options.seen[0].sequence);
    assert!(!fixture.files("set-aside").is_empty());
    vault.close().unwrap();
    (fixture.options.accept_rollback, fixture.options.seen) = (false, vec![vault.head()]);
    assert_intact(&fixture.open_for(Access::Check));
}

#[test]
fn one_lost_keyring_checkpoint_or_version_byte_is_refused_and_then_mended_with_nothing_lost() {
    let older_journal = |fixture: &Fixture| {
        let (old, bytes) = (fixture.newest_journal(), fs::read(fixture.newest_journal()).unwrap());
        let vault = fixture.open();
        put(&vault, "newer", b"");
        vault.close().unwrap();
        fs::remove_file(fixture.newest_journal()).unwrap();
        fs::write(old, bytes).unwrap();
        Some(vault.head())
    };
    type Attack<'a> = &'a dyn Fn(&Fixture) -> Option<Head>;
    let attacks: [Attack; 3] = [
        &|fixture| fs::remove_file(&fixture.files("keyring.json")[0]).map(|()| None).unwrap(),
        &|fixture| {
            edit(&fixture.newest_journal(), |bytes| bytes[7] = 3);
            None
        },
        &older_journal,
    ];
    for attack in attacks {
        let mut fixture = three_packs();
        fixture.options.seen = attack(&fixture).into_iter().collect();
        assert_eq!(fixture.try_open().err().unwrap().kind(), FailureKind::Integrity);
        fixture.options.accept_rollback = true;
        let vault = fixture.open();
        assert!(get(&vault, "2").unwrap() == pattern(2, FILE_BYTES));
        assert_eq!(get(&vault, "newer").err(), fixture.options.seen.is_empty().then_some(Error::NotFound));
    }
}

#[test]
fn a_reader_that_meets_a_damaged_journal_does_not_stop_the_writer_from_replacing_it() {
    let fixture = Fixture::new();
    let store = fixture.store();
    let open = |access| Vault::open(store.clone(), OpenOptions { access, ..fixture.options.clone() });
    let writer = open(fixture.options.access.clone()).unwrap();
    put(&writer, "note", b"synced");
    writer.sync().unwrap();
    edit(&fixture.newest_journal(), |bytes| bytes[40] ^= 1);
    assert_eq!(open(Access::Check).err().unwrap().kind(), FailureKind::Integrity);
    writer.close().unwrap();
    assert_eq!(get(&fixture.open(), "note").unwrap(), b"synced");
}

#[test]
fn a_damaged_snapshot_does_not_replace_a_sound_file() {
    let (fixture, old) = (three_packs(), "old".parse().unwrap());
    let vault = fixture.open();
    vault.take_snapshot(Some(Clone::clone(&old))).unwrap();
    vault.unlink(Ino::ROOT, b"1").unwrap();
    put(&vault, "1", b"sound");
    fs::remove_file(&fixture.files("data")[1]).unwrap();
    assert!(vault.restore(&old, b"1", b"1", true, &|_, _| ()).unwrap_err().is_damage());
    assert_eq!(get(&vault, "1").unwrap(), b"sound");
}
