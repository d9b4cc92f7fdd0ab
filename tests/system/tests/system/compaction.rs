//! The store gives back the room of what was overwritten, unasked.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use strongroom_system_tests::{Seeded, Trial, assert_holds, paths_under, save, trial, wait_until};

const LIVE_BYTES: usize = 24 << 20;
const FILES: usize = 12;
const BLOCK: usize = 4096;
const FSYNCS: u64 = 1500;

fn content(round: usize, file: usize) -> Vec<u8> {
    Seeded::new(&format!("{round} {file}")).bytes(LIVE_BYTES / FILES)
}

fn overwrite_all(trial: &Trial, round: usize) {
    (0..FILES).for_each(|file| save(&trial.vault().join(file.to_string()), &content(round, file)).unwrap());
}

fn await_settling(trial: &Trial) {
    wait_until("the store to settle", || trial.stored_bytes() < LIVE_BYTES * 3 / 2);
    trial.restart();
    trial.check_vault().succeeds();
}

#[test]
fn after_ten_overwrites_of_whole_files_the_store_settles_under_one_and_a_half_times_the_data() {
    let trial = trial!();
    (0..=10).for_each(|round| overwrite_all(&trial, round));
    await_settling(&trial);
    (0..FILES).for_each(|file| assert_holds(&trial.vault().join(file.to_string()), &content(10, file)));
}

#[test]
fn after_ten_overwrites_in_random_blocks_the_store_settles_under_one_and_a_half_times_the_data() {
    let trial = trial!();
    let (path, mut random) = (trial.vault().join("database"), Seeded::new("blocks"));
    let (file, mut expected) = (File::create(&path).unwrap(), random.bytes(LIVE_BYTES));
    file.write_all_at(&expected, 0).unwrap();
    for _ in 0..10 * LIVE_BYTES / BLOCK {
        let (at, block) = (random.below(LIVE_BYTES / BLOCK) * BLOCK, random.bytes(BLOCK));
        file.write_all_at(&block, at as u64).unwrap();
        expected[at..][..BLOCK].copy_from_slice(&block);
    }
    file.sync_all().unwrap();
    drop(file);
    await_settling(&trial);
    assert_holds(&path, &expected);
}

#[test]
fn an_fsync_does_not_cost_a_stored_file() {
    let trial = trial!();
    let file = File::create(trial.vault().join("log")).unwrap();
    let fsyncs = std::env::var("STRONGROOM_FSYNCS")
        .map_or(FSYNCS, |count| count.parse().expect("STRONGROOM_FSYNCS is a number"));
    for number in 0..fsyncs {
        file.write_all_at(&number.to_be_bytes(), 8 * number).and_then(|()| file.sync_all()).unwrap();
    }
    let count = || paths_under(&trial.stored_vault(), &[]).len();
    let busy = count();
    // Each checkpoint, at most one in a thousand commits, seals three packs. They are merged in a pause.
    assert!((busy as u64) < 45 + fsyncs / 300, "{busy}");
    wait_until("the small packs to be merged", || count() < 50);
    println!("{fsyncs} fsyncs left {busy} files and folders, and {} after a pause", count());
}

#[test]
fn a_read_only_mount_keeps_reading_and_holds_back_only_what_it_shows() {
    let trial = trial!();
    let view = trial.scratch("view");
    overwrite_all(&trial, 0);
    trial.mount("researcher1", "home --read-only", &view).succeeds();
    (1..=4).for_each(|round| overwrite_all(&trial, round));
    wait_until("all but the two states to be reclaimed", || trial.stored_bytes() < LIVE_BYTES * 5 / 2);
    assert_eq!(fs::read_dir(&view).unwrap().count(), FILES);
    (0..FILES).for_each(|file| assert_holds(&view.join(file.to_string()), &content(0, file)));
    trial.run("researcher1", "strongroom unmount ../view").succeeds();
    await_settling(&trial);
    assert!(["file", "mount"].iter().all(|of| trial.records(&format!("--action {of}.integrity")).is_empty()));
}
