//! File locks between mounts.

use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;
use std::thread;

use rustix::io::Errno;
use strongroom_system_tests::{Run, SERVER, Signal, assert_errno, assert_holds, save, trial, wait_until};

use super::{Lab, OWNER, READER, WRITER};

fn shell(folder: &Path, script: &str) -> Command {
    let mut shell = Command::new("sh");
    shell.args(["-ec", script]).current_dir(folder);
    shell
}

fn in_both(folders: &[std::path::PathBuf; 2], script: &str) {
    thread::scope(|scope| {
        for folder in folders {
            scope.spawn(move || shell(folder, script).outcome().succeeds());
        }
    });
}

fn is_blocked(attempt: Result<(), TryLockError>) -> bool {
    attempt.map_or_else(|error| matches!(error, TryLockError::WouldBlock) || panic!("{error}"), |()| false)
}

#[test]
fn counters_under_sqlites_locks_and_under_flock_add_up_and_git_stays_sound() {
    let crew = Lab::of(trial!("sqlite3", "git", "flock"));
    let folders = [OWNER, WRITER].map(|account| crew.open(account));
    let start = "sqlite3 t.db 'CREATE TABLE t (n); INSERT INTO t VALUES (0)'; echo 0 >count; touch guard; git init -q .";
    shell(&folders[0], start).outcome().succeeds();
    in_both(
        &folders,
        "(echo .timeout 100000; yes 'UPDATE t SET n = n + 1;' | head -n 40) | sqlite3 -bail t.db",
    );
    in_both(
        &folders,
        "for round in $(seq 20); do flock guard sh -c 'n=$(cat count); echo $((n + 1)) >count'; done",
    );
    let commit = "git add $0; git -c user.name=a -c user.email=a@example.org -c gc.auto=0 commit -qm $0";
    in_both(
        &folders,
        &format!("for round in 1 2 3; do touch f$$-$round; flock guard sh -ec '{commit}' f$$-$round; done"),
    );
    let check = "sqlite3 t.db 'SELECT n FROM t; PRAGMA integrity_check'; cat count; git fsck --strict; git rev-list --count HEAD";
    for folder in &folders {
        assert_eq!(shell(folder, check).outcome().succeeds(), "80\nok\n40\n6\n");
    }
}

#[test]
fn ranges_and_both_kinds_of_fcntl_lock_hold_and_a_wait_can_be_interrupted() {
    const SCRIPT: &str = "
import fcntl, os, signal, struct, sys, threading
here, there = (open(folder + '/data', 'r+') for folder in sys.argv[1:])
def attempt(file, command, kind, start):
    try:
        return struct.unpack('hhqqi4x', fcntl.fcntl(file, command, struct.pack('hhqqi4x', kind, 0, start, 10, 0)))
    except BlockingIOError:
        return None
for command in fcntl.F_SETLK, fcntl.F_OFD_SETLK:
    assert attempt(here, command, fcntl.F_WRLCK, 0) and attempt(here, command, fcntl.F_RDLCK, 20)
    assert not attempt(there, command, fcntl.F_RDLCK, 9) and not attempt(there, command, fcntl.F_WRLCK, 20)
    assert attempt(there, command, fcntl.F_WRLCK, 10) and attempt(there, command, fcntl.F_RDLCK, 20)
    assert attempt(there, fcntl.F_GETLK, fcntl.F_RDLCK, 0)[:4] == (fcntl.F_WRLCK, 0, 0, 10)
    for file in here, there:
        assert all(attempt(file, command, fcntl.F_UNLCK, start) for start in (0, 10, 20))

fcntl.lockf(here, fcntl.LOCK_EX)
fcntl.flock(there, fcntl.LOCK_EX | fcntl.LOCK_NB)
signal.signal(signal.SIGALRM, signal.default_int_handler)
signal.alarm(1)
try:
    fcntl.lockf(there, fcntl.LOCK_EX)
except KeyboardInterrupt:
    print('interrupted')
assert os.pread(there.fileno(), 3, 0) == b'old'
os.pwrite(here.fileno(), b'new', 0)
# Closing any descriptor of the file ends the process's locks.
threading.Timer(0.2, lambda: open(here.name).close()).start()
fcntl.lockf(there, fcntl.LOCK_EX)
print(os.pread(there.fileno(), 3, 0).decode())
";
    let crew = Lab::of(trial!("python3"));
    let folders = [OWNER, WRITER].map(|account| crew.open(account));
    save(&folders[0].join("data"), b"old").unwrap();
    assert_eq!(
        Command::new("python3").args(["-c", SCRIPT]).args(&folders).outcome().succeeds(),
        "interrupted\nnew\n"
    );
}

#[test]
fn a_lock_on_one_file_brings_every_open_file_up_to_date() {
    let crew = Lab::of(trial!());
    let folders = [OWNER, WRITER].map(|account| crew.open(account));
    ["guard", "count"].iter().for_each(|name| save(&folders[0].join(name), &[0]).unwrap());
    let open = |folder: &Path, name| File::options().read(true).write(true).open(folder.join(name)).unwrap();
    let files = folders.each_ref().map(|folder| (open(folder, "guard"), open(folder, "count")));
    for (round, (guard, count)) in (0..30).zip(files.iter().cycle()) {
        let mut found = [0];
        guard.lock().and_then(|()| count.read_exact_at(&mut found, 0)).unwrap();
        assert_eq!(found, [round]);
        count
            .write_all_at(&[round + 1], 0)
            .and_then(|()| count.read_exact_at(&mut found, 0))
            .and_then(|()| guard.unlock())
            .unwrap();
    }
}

#[test]
fn a_database_in_wal_mode_is_locked_for_every_machine_but_one() {
    let crew = Lab::of(trial!("sqlite3"));
    let [one, other] = [OWNER, WRITER].map(|account| crew.open(account));
    let (input, mut typed) = std::io::pipe().unwrap();
    let user = shell(&one, "exec sqlite3 -bail t.db").start_with(input.into());
    writeln!(
        typed,
        "PRAGMA journal_mode = WAL; CREATE TABLE t (n); INSERT INTO t VALUES (1);\n.shell touch ready"
    )
    .unwrap();
    wait_until("the database", || one.join("ready").exists());
    let add = "sqlite3 t.db 'INSERT INTO t VALUES (10); SELECT sum(n) FROM t; PRAGMA integrity_check'";
    let refused = shell(&other, add).outcome();
    assert!(refused.code != Some(0) && refused.stderr.contains("database is locked"), "{}", refused.stderr);
    assert_eq!(shell(&one, add).outcome().succeeds(), "11\nok\n");
    drop(typed);
    user.finish().succeeds();
    assert_eq!(shell(&other, add).outcome().succeeds(), "21\nok\n");
}

#[test]
fn a_lock_outlasts_a_restart_of_the_service_but_not_its_mounts_silence_after_which_its_writes_fail() {
    let crew = Lab::of(trial!());
    let [one, other, reader] = [OWNER, WRITER, READER].map(|account| crew.open(account));
    ["data", "unwanted"].iter().for_each(|name| save(&one.join(name), b"first").unwrap());
    let open = |folder: &Path, name| File::options().append(true).open(folder.join(name)).unwrap();
    let (mut held, mut unwanted, mut rival) =
        (open(&one, "data"), open(&one, "unwanted"), open(&other, "data"));
    held.lock().and_then(|()| unwanted.lock()).unwrap();
    assert!(
        is_blocked(rival.try_lock())
            && is_blocked(File::open(reader.join("data")).unwrap().try_lock_shared())
    );
    crew.process(SERVER).end_with(Signal::KILL);
    crew.start_daemons();
    assert!(is_blocked(rival.try_lock()));

    crew.mount_of(OWNER).signal(Signal::STOP);
    let taken = rival.lock().and_then(|()| rival.write_all(b", theirs")).and_then(|()| rival.sync_all());
    crew.mount_of(OWNER).signal(Signal::CONT);
    taken.unwrap();
    assert_errno(held.write_all(b", mine"), Errno::IO);
    assert_errno(fs::write(one.join("data-journal"), ""), Errno::IO);
    unwanted.write_all(b", mine").unwrap();
    assert!(is_blocked(open(&other, "unwanted").try_lock()));
    held.unlock().and_then(|()| rival.unlock()).unwrap();
    held.lock().and_then(|()| held.write_all(b", mine")).unwrap();
    assert_holds(&other.join("data"), b"first, theirs, mine");
}
