//! Compaction, snapshots and a full disk.

use std::sync::atomic::{AtomicBool, Ordering};

use strongroom_common::{FailureKind, SnapshotName};
use strongroom_engine::{Access, Error, Ino, Kind, NewNode, Vault};
use strongroom_test_assertions::assert_refused;

use crate::fixture::{Fixture, MIB, assert_intact, get, on_disk_of, pattern, put};
use crate::fragile_disk::Dice;

const FSYNCS: u64 = 2500;

fn name(text: &str) -> SnapshotName {
    text.parse().unwrap()
}

#[test]
fn after_ten_overwrites_in_small_pieces_the_store_is_under_one_and_a_half_times_the_data() {
    let (fixture, disk) = on_disk_of(1000 * MIB);
    let (vault, mut expected, mut dice) = (fixture.open(), pattern(0, 8 * MIB), Dice(1));
    let ino = put(&vault, "aged", &expected);
    for seed in 0..10 * 8 * MIB as u64 / 4096 {
        let (offset, block) = (dice.below(8 * MIB - 4096), pattern(seed, 4096));
        vault.write(ino, offset as u64, &block).unwrap();
        expected[offset..offset + 4096].copy_from_slice(&block);
    }
    vault.compact().unwrap();
    vault.close().unwrap();
    assert!(disk.bytes() < 12 * MIB as u64, "{}", disk.bytes());
    let vault = fixture.open_for(Access::Check);
    assert!(get(&vault, "aged").unwrap() == expected);
    assert_intact(&vault);
}

#[test]
fn many_fsyncs_and_many_mounts_leave_few_files() {
    let fsyncs = std::env::var("STRONGROOM_FSYNCS")
        .map_or(FSYNCS, |count| count.parse().expect("STRONGROOM_FSYNCS is a number"));
    let fixture = Fixture::new();
    let ino = {
        let vault = fixture.open();
        let ino = put(&vault, "log", b"");
        vault.close().map(|()| ino).unwrap()
    };
    for mount in 0..100 {
        let vault = fixture.open();
        for line in 0..if mount == 0 { fsyncs } else { 1 } {
            vault.write(ino, (fsyncs * mount + line) * 10, b"ten bytes\n").unwrap();
            vault.sync().unwrap();
        }
        vault.close().unwrap();
    }
    let files = fixture.files("").len();
    println!("{fsyncs} fsyncs and 100 mounts left {files} files");
    assert!(files < 60);
}

#[test]
fn writing_and_reading_during_compaction_lose_nothing() {
    let fixture = Fixture::new();
    let (vault, done) = (fixture.open(), AtomicBool::new(false));
    let work = |seed: u64| {
        let (mut expected, mut dice) = (pattern(seed, MIB), Dice(seed));
        let ino = put(&vault, &seed.to_string(), &expected);
        while !done.load(Ordering::Relaxed) {
            let (offset, block) = (dice.below(MIB - 9000), pattern(dice.0, 1 + dice.below(9000)));
            vault.write(ino, offset as u64, &block).unwrap();
            expected[offset..offset + block.len()].copy_from_slice(&block);
            let offset = dice.below(MIB - 50_000);
            assert!(vault.read(ino, offset as u64, 50_000).unwrap() == expected[offset..offset + 50_000]);
        }
        expected
    };
    let (freed, expected) = std::thread::scope(|scope| {
        let workers = [1, 2, 3].map(|seed| scope.spawn(move || work(seed)));
        let freed: Result<u64, _> = (0..3).map(|_| vault.compact()).sum();
        done.store(true, Ordering::Relaxed);
        (freed.unwrap(), workers.map(|worker| worker.join().unwrap()))
    });
    assert!(freed > 0);
    vault.close().unwrap();
    let vault = fixture.open_for(Access::Check);
    assert!((1..).zip(expected).all(|(seed, bytes)| get(&vault, &format!("{seed}")).unwrap() == bytes));
    assert_intact(&vault);
}

#[test]
fn a_snapshot_keeps_its_data_until_it_is_deleted_and_a_restored_file_keeps_it_after() {
    let (fixture, disk) = on_disk_of(1000 * MIB);
    let vault = fixture.open();
    put(&vault, "small", &pattern(1, MIB));
    put(&vault, "large", &pattern(2, 20 * MIB));
    vault.take_snapshot(Some(name("before"))).unwrap();
    assert_refused(vault.take_snapshot(Some(name("before"))), FailureKind::Conflict, "before already");
    for file in [b"small", b"large"] {
        vault.unlink(Ino::ROOT, file).unwrap();
    }
    vault.compact().unwrap();

    let snapshot = fixture.open_for(Access::Snapshot(name("before")));
    assert!(get(&snapshot, "large").unwrap() == pattern(2, 20 * MIB));
    assert_eq!(snapshot.unlink(Ino::ROOT, b"large"), Err(Error::ReadOnly));
    snapshot.close().unwrap();

    vault.restore(&name("before"), b"/small", b"back", false, &|_, _| ()).unwrap();
    assert_eq!(vault.restore(&name("before"), b"large", b"back", false, &|_, _| ()), Err(Error::Exists));
    vault.delete_snapshot(&name("before")).unwrap();
    vault.compact().unwrap();
    vault.close().unwrap();
    assert!(disk.bytes() < 2 * MIB as u64, "{}", disk.bytes());
    assert!(get(&fixture.open(), "back").unwrap() == pattern(1, MIB));
}

#[test]
fn a_full_disk_refuses_the_write_keeps_the_rest_and_is_freed_by_deleting() {
    let (fixture, _) = on_disk_of(32 * MIB);
    let vault = fixture.open();
    let fill = |vault: &Vault, prefix: &str| {
        let write = |index: &u64| {
            let ino = vault
                .create(Ino::ROOT, format!("{prefix}{index}").as_bytes(), &NewNode::new(Kind::File, 0))?
                .ino;
            vault.release(ino, 1);
            vault.write(ino, 0, &pattern(*index, 300_000)).and_then(|()| Ok(vault.sync()?))
        };
        let (count, refusal) = (0..).find_map(|index| Some((index, write(&index).err()?))).unwrap();
        assert!(matches!(refusal, Error::Storage(failure) if failure.kind() == FailureKind::NoSpace));
        count
    };
    let count = fill(&vault, "a");
    assert!(count > 70, "{count}");
    vault.close().unwrap();

    // Every other file, so that no pack falls empty by itself.
    let vault = fixture.open();
    for index in (0..count).step_by(2) {
        vault.unlink(Ino::ROOT, format!("a{index}").as_bytes()).unwrap();
    }
    assert!(fill(&vault, "b") > count / 4);
    vault.close().unwrap();
    let vault = fixture.open_for(Access::Check);
    assert!(
        (1..count)
            .step_by(2)
            .all(|index| get(&vault, &format!("a{index}")).unwrap() == pattern(index, 300_000))
    );
}

#[test]
fn a_restore_that_does_not_fit_is_refused_and_leaves_nothing() {
    let (fixture, _) = on_disk_of(32 * MIB);
    let vault = fixture.open();
    let folder = vault.create(Ino::ROOT, b"many", &NewNode::new(Kind::Directory, 0o755)).unwrap().ino;
    for name in 0..2000 {
        vault.create(folder, name.to_string().as_bytes(), &NewNode::new(Kind::File, 0)).unwrap();
    }
    vault.take_snapshot(Some(name("before"))).unwrap();
    let filler = put(&vault, "filler", b"");
    let filled = (0..).try_for_each(|block| vault.write(filler, block << 16, &pattern(block, 1 << 16)));
    assert_refused(filled, FailureKind::NoSpace, "disk is full");
    // With garbage to reclaim, any other claim would compact, and wait for the lock that a restore holds.
    vault.allocate(filler, 0, 300_000, true, false).unwrap();
    let refusal = vault.restore(&name("before"), b"many", b"copy", false, &|_, _| ()).unwrap_err();
    assert!(matches!(refusal, Error::Storage(failure) if failure.kind() == FailureKind::NoSpace));
    assert_eq!(vault.read_directory(Ino::ROOT, 0, 9).unwrap().len(), 2);
}
