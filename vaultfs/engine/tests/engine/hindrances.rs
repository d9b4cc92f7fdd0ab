//! What keeps a writer from saving for a while, and no longer.

use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::sleep;
use std::time::Duration;

use strongroom_common::FailureKind;
use strongroom_engine::{Ino, Vault, fuzzing};
use strongroom_test_vault::{Call, WatchedDisk};

use crate::false_rows::{XATTR, key};
use crate::fixture::{Fixture, edit, get, put};

#[test]
fn a_disk_that_says_a_file_exists_already_is_not_taken_for_another_writer() {
    let (fixture, refuses) = (Fixture::new(), Arc::new(AtomicBool::new(false)));
    let refusing = refuses.clone();
    let disk = WatchedDisk::new(fixture.disk.clone(), move |call, _| {
        match call == Call::Write && refusing.load(Ordering::SeqCst) {
            true => Err(ErrorKind::AlreadyExists.into()),
            false => Ok(()),
        }
    });
    let vault = Vault::open(fixture.store_on(Arc::new(disk)), fixture.options.clone()).unwrap();
    refuses.store(true, Ordering::SeqCst);
    put(&vault, "note", b"kept");
    // It is the background thread that would give up.
    let stalled =
        (0..2000).find_map(|_| vault.condition().inspect(|()| sleep(Duration::from_millis(50))).err());
    refuses.store(false, Ordering::SeqCst);
    vault.sync().or_else(|_| vault.sync()).unwrap();
    assert_eq!(stalled.unwrap().kind(), FailureKind::Failed);
    drop(vault);
    assert_eq!(get(&fixture.open(), "note").unwrap(), b"kept");
}

#[test]
fn a_checkpoint_with_too_much_to_carry_past_damage_is_not_tried_again_at_once() {
    let (fixture, reads) = (Fixture::new(), Arc::new(AtomicUsize::new(0)));
    let vault = fixture.open();
    let files: Vec<_> = (0..3000).map(|number| put(&vault, &number.to_string(), b"")).collect();
    vault.close().unwrap();
    for series in ["tree", "mirror"] {
        let largest = fixture.files(series).into_iter().max_by_key(|pack| pack.metadata().unwrap().len());
        edit(&largest.unwrap(), |bytes| bytes[400_000] ^= 1);
    }
    let counted = reads.clone();
    let disk = WatchedDisk::new(fixture.disk.clone(), move |_, file| {
        counted.fetch_add(file.contains("/tree/").into(), Ordering::SeqCst);
        Ok(())
    });
    let vault = Vault::open(fixture.store_on(Arc::new(disk)), fixture.options.clone()).unwrap();
    let lost: Ino =
        files.into_iter().find(|&ino| vault.attributes(ino).is_err_and(|error| error.is_damage())).unwrap();
    for number in 0..280 {
        let name = format!("user.{number}");
        fuzzing::set_row(&vault, &key(lost, XATTR, name.as_bytes()), Some(&vec![7; 64 << 10])).unwrap();
    }

    let merges_in_vain = || {
        let before = reads.load(Ordering::SeqCst);
        let failure = vault.checkpoint().unwrap_err();
        assert!(failure.to_string().contains("too many changes fall in a damaged part"), "{failure}");
        reads.load(Ordering::SeqCst) > before
    };
    merges_in_vain();
    assert!(!merges_in_vain(), "each try reads the damaged node, and wastes the packs that it writes");
}
