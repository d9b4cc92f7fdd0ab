//! The calls that the conformance suites leave out.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs::{self, File, TryLockError};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::process::Command;

use rustix::fs::{
    AtFlags, CWD, FallocateFlags, Mode, OFlags, RenameFlags, SeekFrom, XattrFlags, fallocate, getxattr,
    linkat, listxattr, removexattr, renameat_with, seek, setxattr, statvfs,
};
use rustix::io::Errno;
use strongroom_system_tests::{Run, Seeded, Signal, assert_holds, paths_under, save, trial, wait_until};

const MIB: u64 = 1 << 20;

fn attribute(path: &Path, name: &str) -> Result<Vec<u8>, Errno> {
    let mut value = vec![0; 64 << 10];
    getxattr(path, name, &mut value[..]).map(|length| value[..length].to_vec())
}

#[test]
fn user_attributes_are_set_listed_removed_and_kept() {
    let trial = trial!();
    let (file, folder) = (trial.vault().join("file"), trial.vault().join("folder"));
    fs::write(&file, "").and_then(|()| fs::create_dir(&folder)).unwrap();
    let large = Seeded::new("attribute").bytes(30_000);
    for path in [&file, &folder] {
        assert_eq!(setxattr(path, "user.large", b"", XattrFlags::REPLACE), Err(Errno::NODATA));
        setxattr(path, "user.large", b"small", XattrFlags::CREATE).unwrap();
        assert_eq!(setxattr(path, "user.large", b"", XattrFlags::CREATE), Err(Errno::EXIST));
        setxattr(path, "user.large", &large, XattrFlags::REPLACE).unwrap();
        setxattr(path, "user.empty", b"", XattrFlags::empty()).unwrap();
        setxattr(path, "user.gone", b"soon", XattrFlags::empty()).unwrap();
        removexattr(path, "user.gone").unwrap();
        assert_eq!(setxattr(path, "other.name", b"", XattrFlags::empty()), Err(Errno::NOTSUP));
    }
    trial.restart();
    for path in [&file, &folder] {
        assert!(attribute(path, "user.large").unwrap() == large);
        assert_eq!(attribute(path, "user.empty"), Ok(Vec::new()));
        assert_eq!(attribute(path, "user.gone"), Err(Errno::NODATA));
        assert_eq!(getxattr(path, "user.large", &mut [0; 10][..]), Err(Errno::RANGE));
        let mut names = [0; 100];
        let length = listxattr(path, &mut names[..]).unwrap();
        let names: BTreeSet<_> = str::from_utf8(&names[..length]).unwrap().split_terminator('\0').collect();
        assert_eq!(names, ["user.empty", "user.large"].into());
    }
}

#[test]
fn seeking_finds_the_holes_that_were_left_and_punched() {
    let trial = trial!();
    let path = trial.vault().join("sparse");
    let file = File::create(&path).unwrap();
    file.write_all_at(&vec![1; 3 << 20], MIB).and_then(|()| file.set_len(6 * MIB)).unwrap();
    fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 2 * MIB, MIB).unwrap();
    drop(file);
    trial.restart();
    let file = File::open(&path).unwrap();
    for (from, data, hole) in [(0, 1, 0), (1, 1, 2), (2, 3, 2), (3, 3, 4)] {
        assert_eq!(seek(&file, SeekFrom::Data(from * MIB)), Ok(data * MIB));
        assert_eq!(seek(&file, SeekFrom::Hole(from * MIB)), Ok(hole * MIB));
    }
    assert_eq!(seek(&file, SeekFrom::Data(4 * MIB)), Err(Errno::NXIO));
    assert_eq!(seek(&file, SeekFrom::Hole(6 * MIB)), Err(Errno::NXIO));
}

#[test]
fn a_rename_can_refuse_to_replace_and_can_exchange() {
    let trial = trial!();
    let [file, folder, free] = ["file", "folder", "free"].map(|name| trial.vault().join(name));
    fs::create_dir(&folder).and_then(|()| fs::write(folder.join("inner"), "inner")).unwrap();
    fs::write(&file, "file").unwrap();
    let rename = |from, to, flags| renameat_with(CWD, from, CWD, to, flags);
    assert_eq!(rename(&file, &folder, RenameFlags::NOREPLACE), Err(Errno::EXIST));
    assert_eq!(rename(&file, &free, RenameFlags::EXCHANGE), Err(Errno::NOENT));
    rename(&file, &folder, RenameFlags::EXCHANGE).unwrap();
    rename(&folder, &free, RenameFlags::NOREPLACE).unwrap();
    trial.restart();
    assert_holds(&free, b"file");
    assert_holds(&file.join("inner"), b"inner");
    assert!(!folder.exists());
}

#[test]
fn statfs_gives_the_quota_no_more_room_than_the_disk_has_and_the_longest_name() {
    let trial = trial!();
    trial.run("admin", "strongroom-admin team quota lab 1PiB").succeeds();
    let (vault, disk) = (statvfs(trial.vault()).unwrap(), statvfs(trial.path("store")).unwrap());
    assert_eq!(vault.f_blocks * vault.f_frsize, 1 << 50);
    assert!((1..disk.f_blocks * disk.f_frsize).contains(&(vault.f_bavail * vault.f_frsize)));
    assert_eq!(vault.f_namemax, 255);
}

#[test]
fn flock_shuts_out_others_until_it_is_let_go() {
    let trial = trial!();
    let path = trial.vault().join("locked");
    let (holder, other) = (File::create(&path).unwrap(), File::open(&path).unwrap());
    holder.lock().unwrap();
    assert!(matches!(other.try_lock_shared(), Err(TryLockError::WouldBlock)));
    drop(holder);
    wait_until("the lock to go with its file", || other.try_lock().is_ok());
}

#[test]
fn an_fcntl_lock_shuts_other_processes_out_of_its_range_alone() {
    const SCRIPT: &str = "
import fcntl, os, sys
file = open(sys.argv[1], 'w')
def probe(start):
    if os.fork() == 0:
        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, start)
            print('free', flush=True)
        except BlockingIOError:
            print('held', flush=True)
        os._exit(0)
    os.wait()
fcntl.lockf(file, fcntl.LOCK_EX, 10, 0)
probe(9)
probe(10)
# The lock of the child before has ended with it, though its descriptor lives on.
probe(10)
fcntl.lockf(file, fcntl.LOCK_UN, 10, 0)
probe(9)
";
    let trial = trial!("python3");
    let probes = Command::new("python3").args(["-c", SCRIPT]).arg(trial.vault().join("locked")).outcome();
    assert_eq!(probes.succeeds(), "held\nfree\nfree\nfree\n");
}

#[test]
fn inode_numbers_outlast_a_remount_and_are_not_used_again() {
    let trial = trial!();
    let numbers = || -> Vec<u64> {
        paths_under(&trial.vault(), &[]).iter().map(|path| path.metadata().unwrap().ino()).collect()
    };
    fs::create_dir(trial.vault().join("a")).unwrap();
    ["a/b", "c", "last"].iter().for_each(|name| fs::write(trial.vault().join(name), "").unwrap());
    let before = numbers();
    fs::remove_file(trial.vault().join("last")).unwrap();
    trial.restart();
    assert_eq!(numbers(), before[..3]);
    fs::write(trial.vault().join("last"), "").unwrap();
    assert!(!before.contains(&numbers()[3]));
}

#[test]
fn the_longest_name_may_hold_every_byte() {
    let trial = trial!();
    let name = OsString::from_vec((1..=255).map(|byte| if byte == b'/' { 0xff } else { byte }).collect());
    let path = trial.vault().join(&name).join(&name);
    fs::create_dir(trial.vault().join(&name)).and_then(|()| fs::write(&path, name.as_bytes())).unwrap();
    trial.restart();
    assert_eq!(paths_under(&trial.vault(), &[]), [trial.vault().join(&name), path.clone()]);
    assert_holds(&path, name.as_bytes());
    trial.await_records(2, "--action file.create");
}

#[test]
fn an_open_file_outlives_being_renamed_replaced_and_compacted() {
    let trial = trial!();
    let [first, second, other] = ["first", "second", "other"].map(|name| trial.vault().join(name));
    let content = Seeded::new("open").bytes(1 << 20);
    save(&first, &content).and_then(|()| save(&other, &vec![1; 8 << 20])).unwrap();
    trial.restart();
    let file = File::options().read(true).write(true).open(&first).unwrap();
    fs::rename(&first, &second).and_then(|()| file.write_all_at(b"more", MIB)).unwrap();
    assert_eq!(second.metadata().unwrap().len(), MIB + 4);
    fs::write(&other, "other").and_then(|()| fs::rename(&other, &second)).unwrap();
    wait_until("compaction", || trial.stored_bytes() < 2 << 20);

    let mut found = vec![0; content.len() + 4];
    file.read_exact_at(&mut found, 0).unwrap();
    assert!(found == [&content[..], b"more"].concat());
    assert_eq!(file.metadata().unwrap().nlink(), 0);
    assert_holds(&second, b"other");
}

/// The folder is too large for one reply, so the listing goes on after entries have been made anew.
fn assert_listing_visits_each_once(rewrite: impl Fn(&Path)) {
    let trial = trial!();
    let paths: BTreeSet<_> = (0..600).map(|number| trial.vault().join(format!("{number:0200}"))).collect();
    paths.iter().for_each(|path| fs::write(path, "old").unwrap());
    let mut visited = BTreeSet::new();
    for path in fs::read_dir(trial.vault()).unwrap().map(|entry| entry.unwrap().path()) {
        assert!(visited.insert(path.clone()), "{} came twice", path.display());
        rewrite(&path);
    }
    assert!(visited == paths, "{} were visited", visited.len());
    assert_eq!(fs::read_dir(trial.vault()).unwrap().count(), paths.len());
}

#[test]
fn a_listing_ends_though_its_reader_renames_over_each_entry() {
    assert_listing_visits_each_once(|path| {
        let temporary = path.with_extension("tmp");
        fs::write(&temporary, "new").and_then(|()| fs::rename(&temporary, path)).unwrap();
    });
}

#[test]
fn a_listing_ends_though_its_reader_removes_and_creates_each_entry() {
    assert_listing_visits_each_once(|path| {
        fs::remove_file(path).and_then(|()| fs::write(path, "new")).unwrap()
    });
}

#[test]
fn an_open_that_is_refused_empties_nothing() {
    let trial = trial!();
    let program = trial.vault().join("sleep");
    // Another process copies it, since a child of this one could inherit a descriptor for writing.
    Command::new("cp").arg("/bin/sleep").arg(&program).outcome().succeeds();
    let running = Command::new(&program).arg("600").start();
    let opened = rustix::fs::open(&program, OFlags::RDONLY | OFlags::TRUNC, Mode::empty());
    running.process.signal(Signal::KILL);
    assert_eq!(opened.map(drop), Err(Errno::TXTBSY));
    assert_holds(&program, &fs::read("/bin/sleep").unwrap());
}

#[test]
fn a_temporary_file_has_no_name_until_it_is_linked_and_frees_its_room_if_it_never_is() {
    let trial = trial!();
    let make = |bytes: &[u8]| {
        let file = File::from(
            rustix::fs::open(trial.vault(), OFlags::TMPFILE | OFlags::RDWR, Mode::RUSR | Mode::WUSR).unwrap(),
        );
        file.write_all_at(bytes, 0).and_then(|()| file.sync_all()).unwrap();
        assert_eq!(file.metadata().unwrap().nlink(), 0);
        file
    };
    let (kept, scratch) = (make(b"result"), make(&Seeded::new("scratch").bytes(20 << 20)));
    assert_eq!(fs::read_dir(trial.vault()).unwrap().count(), 0);
    let (by_descriptor, name) = (format!("/proc/self/fd/{}", kept.as_raw_fd()), trial.vault().join("result"));
    linkat(CWD, by_descriptor, CWD, &name, AtFlags::SYMLINK_FOLLOW).unwrap();
    drop((kept, scratch));
    wait_until("its room to be reclaimed", || trial.packs("data").len() < 3);
    trial.await_records(2, "--actor researcher1 --action file.create --path /");
    trial.restart();
    assert_holds(&name, b"result");
    assert_eq!(name.metadata().map(|found| (found.nlink(), found.mode() & 0o777)).unwrap(), (1, 0o600));
    trial.check_vault().succeeds();
}
