//! The second copies of the keyring and the checkpoint, and mending from them.

use std::fs;

use strongroom_common::FailureKind;
use strongroom_storage::Storage;

use crate::fixture::{Fixture, complaints, edit, get, put};

fn with_a_note() -> Fixture {
    let fixture = Fixture::new();
    let vault = fixture.open();
    put(&vault, "note", b"kept");
    vault.close().unwrap();
    fixture
}

fn contents(fixture: &Fixture) -> Vec<Vec<u8>> {
    fixture.files("").iter().map(|file| fs::read(file).unwrap()).collect()
}

#[test]
fn every_salvage_keeps_what_it_replaces() {
    let (fixture, mut spoilt) = (with_a_note(), Vec::new());
    let [keyring, copy] = ["keyring.json", "keyring.copy"].map(|name| fixture.files(name).remove(0));
    for (round, keyring) in [&keyring, &keyring, &copy].into_iter().enumerate() {
        for file in [keyring, &fixture.newest_journal()] {
            edit(file, |bytes| bytes[200 + round] ^= 1);
            spoilt.push(fs::read(file).unwrap());
        }
        fixture.store().salvage().unwrap();
        assert_eq!(complaints(&fixture), [""; 0]);
    }
    let stored = contents(&fixture);
    assert!(spoilt.iter().all(|bytes| stored.contains(bytes)));
    assert_eq!(get(&fixture.open(), "note").unwrap(), b"kept");
}

#[test]
fn a_newer_frame_behind_a_damaged_checkpoint_stops_the_salvage() {
    let fixture = with_a_note();
    edit(&fixture.newest_journal(), |bytes| {
        bytes[200] ^= 1;
        bytes.extend(b"SRFRAME\x03whatever follows");
    });
    let before = contents(&fixture);
    assert!(fixture.store().salvage().unwrap_err().to_string().contains("version 3 is newer"));
    assert!(contents(&fixture) == before);
}

#[test]
fn a_check_names_a_second_copy_that_is_changed_anywhere_or_missing() {
    let fixture = with_a_note();
    for (part, name) in [("keyring.copy", "(keyring.copy)"), ("journal/checkpoint.copy", "(checkpoint.copy)")]
    {
        let file = fixture.files(part).remove(0);
        let sound = fs::read(&file).unwrap();
        let assert_named = || {
            let found = complaints(&fixture);
            assert!(matches!(&found[..], [only] if only.contains(name)), "{found:?}");
            fs::write(&file, &sound).unwrap();
        };
        // The last of these is in a keyring's signature.
        for offset in [0, sound.len() / 2, sound.len() - 30] {
            edit(&file, |bytes| bytes[offset] ^= 1);
            assert_named();
        }
        fs::remove_file(&file).unwrap();
        assert_named();
    }
}

#[test]
fn a_damaged_keyring_is_refused_with_word_of_whether_its_copy_is_sound() {
    let fixture = with_a_note();
    for (file, copy_is_sound) in [("keyring.json", true), ("keyring.copy", false)] {
        edit(&fixture.files(file)[0], |bytes| bytes[200] ^= 1);
        let failure = fixture.try_open().err().unwrap();
        assert_eq!(failure.kind(), FailureKind::Integrity);
        assert_eq!(failure.to_string().contains("one of the two copies"), copy_is_sound, "{failure}");
    }
}

#[test]
fn a_copy_that_a_crash_left_a_checkpoint_behind_is_brought_up_to_date_and_is_no_damage() {
    let fixture = with_a_note();
    let copy = fixture.files("journal/checkpoint.copy").remove(0);
    let (old, vault) = (fs::read(&copy).unwrap(), fixture.open());
    put(&vault, "later", b"");
    vault.close().unwrap();
    fs::write(&copy, old).unwrap();
    assert_eq!(complaints(&fixture), [""; 0]);
    assert!(fs::read(copy).unwrap() == fs::read(fixture.newest_journal()).unwrap());
}

#[test]
fn accepting_the_loss_of_a_damaged_last_commit_keeps_its_bytes() {
    let mut fixture = with_a_note();
    let vault = fixture.open();
    put(&vault, "last", b"acknowledged");
    vault.sync().unwrap();
    (fixture.options.seen, fixture.options.accept_rollback) = (vec![vault.head()], true);
    drop(vault);
    edit(&fixture.newest_journal(), |bytes| *bytes.last_mut().unwrap() ^= 1);
    let spoilt = fs::read(fixture.newest_journal()).unwrap();
    fixture.open().close().unwrap();
    let mut kept = fixture.files("journal");
    kept.retain(|file| file.extension().unwrap() == "damaged");
    assert!(matches!(&kept[..], [only] if fs::read(only).unwrap() == spoilt), "{kept:?}");
}
