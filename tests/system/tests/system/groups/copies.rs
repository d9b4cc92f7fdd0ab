//! The room that `share` and `declassify` take: for holes, and after they have failed.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use strongroom_common::Hash;
use strongroom_system_tests::{
    FAILED, Run, Seeded, Signal, Trial, mount_small_disk, names_in, paths_under, save, trial, wait_until,
};

use super::{OWNER, READER, WRITER};

const MIB: u64 = 1 << 20;

/// Two bytes, with holes before, between and after them.
fn make_sparse(path: &Path, size: u64) {
    let file = File::create(path).unwrap();
    file.write_all_at(b"a", 7).and_then(|()| file.write_all_at(b"z", size / 2)).unwrap();
    file.set_len(size).and_then(|()| file.sync_all()).unwrap();
}

#[track_caller]
fn assert_sparse(path: &Path, size: u64) {
    let (file, mut found) = (File::open(path).unwrap(), [[1; 3]; 2]);
    file.read_exact_at(&mut found[0], 6)
        .and_then(|()| file.read_exact_at(&mut found[1], size / 2 - 1))
        .unwrap();
    assert_eq!((found, file.metadata().unwrap().len()), ([*b"\0a\0", *b"\0z\0"], size));
    assert!(file.metadata().unwrap().blocks() * 512 < MIB);
}

/// The size of the whole store.
fn stored(trial: &Trial) -> u64 {
    let folders = fs::read_dir(trial.path("store")).unwrap().map(|entry| entry.unwrap().path());
    let files = folders.filter(|path| path.is_dir()).flat_map(|vault| paths_under(&vault, &[]));
    files.filter_map(|file| file.metadata().ok()).map(|found| found.len()).sum()
}

#[test]
fn a_shared_copy_keeps_its_holes() {
    let (trial, size) = (trial!(), 17 << 30);
    trial.run("admin", "strongroom-admin team quota lab 32MiB").succeeds();
    make_sparse(&trial.vault().join("sparse"), size);
    let said = trial.run(OWNER, "strongroom share mnt/researcher1/sparse --with researcher2").succeeds();
    trial.mount(WRITER, said.split([' ', ',']).nth(2).unwrap(), &trial.scratch("theirs")).succeeds();
    assert_sparse(&trial.scratch("theirs").join("sparse"), size);
    assert!(stored(&trial) < MIB);
}

#[test]
fn a_shared_copy_has_what_a_running_program_has_written_into_a_hole_through_a_mapping() {
    const SCRIPT: &str = "
import mmap, pathlib, sys
with open('mnt/researcher1/mapped', 'w+b') as file:
    file.truncate(1 << 20)
    with mmap.mmap(file.fileno(), 0) as pages:
        pages[7], pages[1 << 19] = b'az'
        pathlib.Path('ready').touch()
        sys.stdin.read()
";
    let trial = trial!("python3");
    let (input, go_on) = std::io::pipe().unwrap();
    let mapper = trial.command(OWNER, "python3 -c").arg(SCRIPT).start_with(input.into());
    wait_until("the mapping", || trial.path("ready").exists());
    let said = trial.run(OWNER, "strongroom share mnt/researcher1/mapped --with researcher2").succeeds();
    drop(go_on);
    mapper.finish().succeeds();
    trial.mount(WRITER, said.split([' ', ',']).nth(2).unwrap(), &trial.scratch("theirs")).succeeds();
    assert_sparse(&trial.scratch("theirs").join("mapped"), MIB);
}

#[test]
fn a_copy_that_does_not_fit_or_is_interrupted_or_killed_keeps_no_space() {
    let trial = trial!();
    let folder = trial.vault().join("many");
    fs::create_dir(&folder).unwrap();
    save(&folder.join("0"), &Seeded::new("data").bytes(8 << 20)).unwrap();
    // Each name is copied by itself, so that the copy is long and its original short.
    (1..500).for_each(|number| fs::hard_link(folder.join("0"), folder.join(number.to_string())).unwrap());
    let share = || trial.command(OWNER, "strongroom share mnt/researcher1/many --with researcher2");
    let share_until = |signal| {
        let sharing = share().start();
        wait_until("a part to be stored", || stored(&trial) > 30 * MIB);
        sharing.process.signal(signal);
        sharing.finish()
    };
    share_until(Signal::INT).fails(FAILED, "interrupted");
    assert!(stored(&trial) < 12 * MIB);

    // Under `nohup`, only the second signal counts.
    let mut detached = trial.command(OWNER, "nohup strongroom share mnt/researcher1/many --with researcher2");
    let sharing = detached.start();
    for (signal, size) in [(Signal::HUP, 30), (Signal::TERM, 90)] {
        wait_until("more to be stored", || stored(&trial) > size * MIB);
        sharing.process.signal(signal);
    }
    sharing.finish().fails(FAILED, "interrupted");

    assert_eq!(share_until(Signal::KILL).code, None);
    fs::write(trial.vault().join("next"), "").unwrap();
    trial.run(OWNER, "strongroom share mnt/researcher1/next --with researcher2").succeeds();
    assert!(stored(&trial) < 12 * MIB);

    trial.run("admin", "strongroom-admin team quota lab 32MiB").succeeds();
    share().outcome().fails(FAILED, "quota");
    assert!(stored(&trial) < 12 * MIB);
}

#[test]
fn a_declassified_copy_keeps_its_holes_and_one_that_does_not_fit_is_removed() {
    let (trial, size) = (trial!(), 64 * MIB);
    let (data, small) = (trial.scratch("data"), trial.scratch("small"));
    if !mount_small_disk(&small, 2) {
        return;
    }
    trial.run(READER, "strongroom vault create data --project study").succeeds();
    trial.mount(READER, "data", &data).succeeds();
    fs::create_dir(data.join("large")).unwrap();
    fs::write(data.join("large/file"), Seeded::new("data").bytes(3 << 20)).unwrap();
    make_sparse(&data.join("sparse"), size);
    make_sparse(&data.join("endless"), 1 << 62);
    let declassify = |name| {
        trial.run(READER, &format!("strongroom declassify data {name} ../small/{name} --reason paper"))
    };

    declassify("sparse").succeeds();
    assert_sparse(&small.join("sparse"), size);
    let hash = Hash::of(&fs::read(small.join("sparse")).unwrap()).to_string();
    assert_eq!(trial.await_record("--action file.declassify --path /sparse").details["hash"], hash);
    declassify("large").fails(FAILED, "No space left");
    declassify("endless").fails(FAILED, "of holes");
    assert_eq!(names_in(&small), ["sparse"]);
}
