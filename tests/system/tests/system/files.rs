//! A mounted vault behaves as a local folder does. Each test reads again after a restart, since
//! until then the kernel may answer from its cache.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File, FileTimes, Permissions};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, UNIX_EPOCH};

use strongroom_system_tests::{Run, Seeded, Trial, assert_same_tree, names_in, trial};

fn now_and_after_a_restart(trial: &Trial, check: impl Fn()) {
    check();
    trial.restart();
    check();
}

#[test]
fn random_writes_and_truncations_match_a_model() {
    let trial = trial!();
    let (path, mut random, mut model) = (trial.vault().join("file"), Seeded::new("writes"), Vec::new());
    let file = File::create(&path).unwrap();
    for step in 1..=600 {
        let offset = random.below(6 << 20);
        if step % 70 == 0 {
            file.set_len(offset as u64).unwrap();
            model.resize(offset, 0);
            continue;
        }
        let length = 1 + random.below(if step % 4 == 0 { 300_000 } else { 5000 });
        let data = random.bytes(length);
        file.write_all_at(&data, offset as u64).unwrap();
        model.resize(model.len().max(offset + length), 0);
        model[offset..offset + length].copy_from_slice(&data);
        if step % 45 == 0 {
            file.sync_all().unwrap();
        }
    }
    drop(file);
    now_and_after_a_restart(&trial, || assert!(fs::read(&path).unwrap() == model));
}

#[test]
fn a_hole_reads_as_zeros_and_takes_no_room() {
    let trial = trial!();
    let (path, far) = (trial.vault().join("sparse"), 1 << 40);
    File::create(&path).unwrap().write_all_at(b"end", far).unwrap();
    now_and_after_a_restart(&trial, || {
        let (file, mut tail) = (File::open(&path).unwrap(), [1; 7]);
        file.read_exact_at(&mut tail, far - 4).unwrap();
        assert_eq!(&tail, b"\0\0\0\0end");
        let found = file.metadata().unwrap();
        assert_eq!(found.len(), far + 3);
        assert!(found.blocks() * 512 < 1 << 20, "{} blocks", found.blocks());
    });
}

#[test]
fn what_a_truncation_cut_off_does_not_come_back() {
    let trial = trial!();
    let (cut, replaced) = (trial.vault().join("cut"), trial.vault().join("replaced"));
    for path in [&cut, &replaced] {
        fs::write(path, vec![b'x'; 200_000]).unwrap();
    }
    trial.restart();
    let file = File::options().write(true).open(&cut).unwrap();
    file.set_len(3).and_then(|()| file.set_len(6)).unwrap();
    drop(file);
    fs::write(&replaced, "short").unwrap();
    now_and_after_a_restart(&trial, || {
        assert_eq!(fs::read(&cut).unwrap(), b"xxx\0\0\0");
        assert_eq!(fs::read(&replaced).unwrap(), b"short");
    });
}

#[test]
fn changes_through_a_memory_map_are_kept() {
    const SCRIPT: &str = "
import mmap, sys
with open(sys.argv[1], 'r+b') as file, mmap.mmap(file.fileno(), 0) as pages:
    pages[4090:4100] = pages[-10:]
";
    let trial = trial!("python3");
    let (path, mut expected) = (trial.vault().join("mapped"), Seeded::new("map").bytes(300_000));
    fs::write(&path, &expected).unwrap();
    trial.restart();
    Command::new("python3").args(["-c", SCRIPT]).arg(&path).outcome().succeeds();
    expected.copy_within(299_990.., 4090);
    now_and_after_a_restart(&trial, || assert!(fs::read(&path).unwrap() == expected));
}

#[test]
fn symbolic_links_keep_their_targets_and_hard_links_share_a_file() {
    let trial = trial!();
    let at = |name| trial.vault().join(name);
    fs::write(at("first"), "old").unwrap();
    fs::hard_link(at("first"), at("second")).unwrap();
    fs::hard_link(at("first"), at("third")).unwrap();
    fs::write(at("second"), "new").unwrap();
    fs::remove_file(at("first")).unwrap();
    symlink("third", at("live")).unwrap();
    symlink("../no/such file", at("dangling")).unwrap();
    now_and_after_a_restart(&trial, || {
        let (second, third) = (at("second").metadata().unwrap(), at("third").metadata().unwrap());
        assert_eq!((second.ino(), second.nlink()), (third.ino(), 2));
        assert_eq!(fs::read(at("live")).unwrap(), b"new");
        assert_eq!(at("dangling").read_link().unwrap(), Path::new("../no/such file"));
    });
}

#[test]
fn a_rename_replaces_a_file_and_moves_a_folder_but_never_drops_a_full_one() {
    let trial = trial!();
    let at = |name| trial.vault().join(name);
    fs::create_dir_all(at("from/inner")).and_then(|()| fs::create_dir_all(at("to/kept"))).unwrap();
    fs::write(at("from/inner/file"), "old").and_then(|()| fs::write(at("draft"), "new")).unwrap();
    fs::rename(at("draft"), at("from/inner/file")).unwrap();
    assert_eq!(fs::rename(at("from"), at("to")).unwrap_err().kind(), ErrorKind::DirectoryNotEmpty);
    assert_eq!(fs::remove_dir(at("to")).unwrap_err().kind(), ErrorKind::DirectoryNotEmpty);
    fs::rename(at("from"), at("to/moved")).unwrap();
    now_and_after_a_restart(&trial, || {
        assert_eq!(names_in(&trial.vault()), ["to"]);
        assert_eq!(names_in(&at("to")), ["kept", "moved"]);
        assert_eq!(fs::read(at("to/moved/inner/file")).unwrap(), b"new");
    });
}

#[test]
fn a_removed_file_stays_usable_while_it_is_open() {
    let trial = trial!();
    let path = trial.vault().join("temporary");
    fs::write(&path, "written before").unwrap();
    trial.restart();
    let (file, mut text) = (File::options().read(true).write(true).open(&path).unwrap(), [0; 14]);
    fs::remove_file(&path).unwrap();
    file.write_all_at(b"after!", 8).and_then(|()| file.sync_all()).unwrap();
    file.read_exact_at(&mut text, 0).unwrap();
    assert_eq!(&text, b"written after!");
    drop(file);
    now_and_after_a_restart(&trial, || assert!(!path.exists()));
}

#[test]
fn modes_and_times_are_kept_to_the_nanosecond() {
    let trial = trial!();
    let path = trial.vault().join("file");
    let (modified, accessed) =
        (UNIX_EPOCH + Duration::new(5_000_000_000, 123_456_789), UNIX_EPOCH - Duration::new(86_400, 1));
    let times = FileTimes::new().set_modified(modified).set_accessed(accessed);
    File::create(&path).unwrap().set_times(times).unwrap();
    fs::set_permissions(&path, Permissions::from_mode(0o751)).unwrap();
    now_and_after_a_restart(&trial, || {
        let found = path.metadata().unwrap();
        assert_eq!(found.mode(), 0o100_751);
        assert_eq!((found.modified().unwrap(), found.accessed().unwrap()), (modified, accessed));
    });
}

#[test]
fn a_directory_too_large_for_one_reply_lists_each_name_once_even_while_it_is_emptied() {
    let trial = trial!();
    let names: Vec<OsString> = (0..4000).map(|number| format!("{number:0200}").into()).collect();
    names.iter().for_each(|name| drop(File::create(trial.vault().join(name)).unwrap()));
    now_and_after_a_restart(&trial, || assert!(names_in(&trial.vault()) == names));

    trial.restart();
    let mut removed = BTreeSet::new();
    for entry in fs::read_dir(trial.vault()).unwrap().map(Result::unwrap) {
        fs::remove_file(entry.path()).unwrap();
        removed.insert(entry.file_name());
    }
    assert_eq!((removed.len(), names_in(&trial.vault()).len()), (names.len(), 0));
}

#[test]
fn a_name_is_any_bytes_up_to_255() {
    let trial = trial!();
    let names = [&b"\n\t\\ "[..], b"A", b"a", &[b'n'; 255], b"\xff\xfe\x80"].map(OsStr::from_bytes);
    names.iter().for_each(|name| fs::write(trial.vault().join(name), name.as_bytes()).unwrap());
    let too_long = fs::write(trial.vault().join("n".repeat(256)), "");
    assert_eq!(too_long.unwrap_err().kind(), ErrorKind::InvalidFilename);
    now_and_after_a_restart(&trial, || {
        assert_eq!(names_in(&trial.vault()), names);
        for name in names {
            assert_eq!(fs::read(trial.vault().join(name)).unwrap(), name.as_bytes());
        }
    });
}

#[test]
fn a_tree_and_a_large_file_compare_equal_after_down_and_up() {
    let trial = trial!();
    let (source, mut random) = (trial.scratch("source"), Seeded::new("tree"));
    let mut folders = vec![source.clone()];
    for number in 0..1500 {
        let path = folders[random.below(folders.len())].join(format!("entry {number}"));
        match random.below(10) {
            0 => fs::create_dir(&path).map(|()| folders.push(path)),
            1 => symlink(format!("entry {}", random.below(1500)), path),
            _ => {
                let length = (1 << random.below(18)) - 1 + random.below(3);
                fs::write(path, random.bytes(length))
            }
        }
        .unwrap();
    }
    fs::write(source.join("large"), random.bytes((100 << 20) + 17)).unwrap();
    Command::new("cp").arg("-a").arg(&source).arg(trial.vault()).outcome().succeeds();
    trial.restart();
    assert_same_tree(&source, &trial.vault().join("source"));
}
