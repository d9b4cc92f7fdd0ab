//! Whoever holds the store can cause errors, and never wrong data.

use std::fs;
use std::path::Path;

use strongroom_common::FailureKind;

use crate::fixture::{Fixture, get, pattern, put};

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

fn edit(file: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(file).unwrap();
    change(&mut bytes);
    fs::write(file, bytes).unwrap();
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
        let vault = fixture.open();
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
    edit(&fixture.newest_journal(), |bytes| bytes.extend(b"SRFRAME\x02whatever follows"));
    let before = fs::read(fixture.newest_journal()).unwrap();
    assert!(fixture.try_open().err().unwrap().to_string().contains("journal frame version 2 is newer"));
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
