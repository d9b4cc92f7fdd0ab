//! A mount that sleeps with changes unsaved, while others work on.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;

use rustix::io::Errno;
use strongroom_system_tests::{
    MOUNT, Process, Run, SERVER, Signal, Trial, assert_errno, assert_holds, assert_same_tree, conflict_copy,
    copy_over, save, trial, wait_until,
};

use super::{Lab, OWNER, READER, WRITER, await_contents};

/// Makes `changes` while the main service is away, and freezes the mount before that is back.
fn fall_asleep<T>(trial: &Trial, mount: &Process, changes: impl FnOnce() -> T) -> T {
    trial.process(SERVER).end_with(Signal::KILL);
    let made = changes();
    mount.signal(Signal::STOP);
    trial.start_daemon(SERVER);
    made
}

fn append_to(path: &Path) -> File {
    File::options().read(true).append(true).create(true).open(path).unwrap()
}

fn shell(folder: &Path, script: &str) -> String {
    Command::new("sh").args(["-ec", script]).current_dir(folder).outcome().succeeds()
}

#[test]
fn a_laptop_wakes_with_its_folder_and_open_files_working_and_both_sides_work_there() {
    let trial = trial!();
    let (laptop, desktop, mount) = (trial.vault(), trial.scratch("desktop"), trial.process(MOUNT));
    copy_over(&trial.path("home/researcher1"), &trial.path("home/desktop"));
    shell(
        &laptop,
        "mkdir gone; for name in both.csv mine theirs moved removed; do echo 0 >$name; done; sync .",
    );
    let (mut both, mut new, folder) = fall_asleep(&trial, &mount, || {
        shell(
            &laptop,
            "for name in both.csv mine moved removed twice gone/new; do echo 1 >>$name; done; mkdir folder",
        );
        (
            append_to(&laptop.join("both.csv")),
            append_to(&laptop.join("folder/new")),
            File::open(laptop.join("folder")).unwrap(),
        )
    });
    trial.mount("desktop", "home", &desktop).succeeds();
    shell(
        &desktop,
        "for name in both.csv theirs twice a b c d; do echo 2 >>$name; done; mv moved renamed; rm removed; rmdir gone; sync .",
    );
    mount.signal(Signal::CONT);

    both.write_all(b"3\n").and_then(|()| new.write_all(b"3\n")).and_then(|()| folder.sync_all()).unwrap();
    let listed = "for name in both.csv both.conflict-*.csv mine theirs renamed removed twice twice.conflict-* gone/new folder/new a; \
                  do echo $(cat $name); done";
    assert_eq!(shell(&desktop, listed), "0 2\n0 1 3\n0 1\n0 2\n0 1\n0 1\n2\n1\n1\n3\n2\n");
    await_contents(&laptop.join("both.csv"), b"0\n2\n");
    await_contents(&laptop.join("theirs"), b"0\n2\n");
    wait_until("the old name to go", || !laptop.join("moved").exists());
    assert_same_tree(&laptop, &desktop);
    let mut read = [0; 6];
    both.read_exact_at(&mut read, 0).unwrap();
    assert_eq!(&read, b"0\n1\n3\n");

    let status = trial.run("researcher1", "strongroom status").succeeds();
    for line in [
        "Conflict:    /both.conflict-",
        "Conflict:    /removed was removed elsewhere",
        "Conflict:    /gone was",
    ] {
        assert!(status.contains(line), "{status}");
    }
    let results = trial.await_records(4, "--actor researcher1 --action file.conflict");
    assert_eq!(results.iter().filter(|record| record.details["result"] == "copy").count(), 2);
    trial.await_record("--actor researcher1 --action file.renumber");
    trial.run("researcher1", "strongroom vault check home").succeeds();
}

#[test]
fn writes_under_a_lost_lock_fail_and_are_kept_as_a_copy_even_if_the_taker_only_read() {
    let crew = Lab::of(trial!());
    let [one, other] = [OWNER, WRITER].map(|account| crew.open(account));
    save(&one.join("data"), b"first").unwrap();
    let (mut held, mount) = (append_to(&one.join("data")), crew.mount_of(OWNER));
    held.lock().and_then(|()| held.write_all(b", saved")).and_then(|()| held.sync_all()).unwrap();
    fall_asleep(&crew, &mount, || held.write_all(b", unsaved").unwrap());
    let rival = File::open(other.join("data")).unwrap();
    rival.lock().unwrap();
    mount.signal(Signal::CONT);

    assert_errno(held.sync_all(), Errno::IO);
    assert_errno(held.write_all(b", late"), Errno::IO);
    assert_holds(&other.join("data"), b"first, saved");
    assert_holds(&other.join(conflict_copy(&other, "data")), b"first, saved, unsaved");
    held.unlock().and_then(|()| rival.unlock()).unwrap();
    assert_errno(held.write_all(b", later"), Errno::STALE);
    append_to(&one.join("data")).write_all(b", reopened").unwrap();
    assert_holds(&other.join("data"), b"first, saved, reopened");
}

#[test]
fn a_database_and_a_repository_that_both_sides_changed_stay_sound() {
    let trial = trial!("sqlite3", "git");
    let (laptop, desktop, mount) = (trial.vault(), trial.scratch("desktop"), trial.process(MOUNT));
    copy_over(&trial.path("home/researcher1"), &trial.path("home/desktop"));
    let work = |who: &str| {
        format!(
            "sqlite3 t.db \"PRAGMA synchronous=OFF; CREATE TABLE IF NOT EXISTS t (n); INSERT INTO t VALUES ('{who}')\"; git init -q -b main .; \
             echo {who} >{who}; git add {who}; git -c user.name=a -c user.email=a@example.org -c gc.auto=0 commit -qm {who}"
        )
    };
    shell(&laptop, &format!("{}; sync .", work("first")));
    fall_asleep(&trial, &mount, || shell(&laptop, &work("laptop")));
    trial.mount("desktop", "home", &desktop).succeeds();
    shell(&desktop, &work("desktop"));
    mount.signal(Signal::CONT);
    shell(&laptop, "sync .");

    let rows = |database: &str| {
        shell(&desktop, &format!("sqlite3 {database} 'PRAGMA integrity_check; SELECT n FROM t'"))
    };
    assert_eq!([rows("t.db"), rows("t.conflict-*.db")], ["ok\nfirst\ndesktop\n", "ok\nfirst\nlaptop\n"]);
    let commits = shell(
        &desktop,
        "git fsck --strict; git log -1 --format=%s main; git log -1 --format=%s --branches=main.conflict-*",
    );
    assert_eq!(commits, "desktop\nlaptop\n");
}

#[test]
fn a_sleeper_saves_under_the_new_key_after_a_departure_and_one_who_has_left_only_once_back() {
    let crew = Lab::of(trial!());
    let [one, other] = [OWNER, WRITER].map(|account| crew.open(account));
    for (name, leaver) in [("first", READER), ("second", WRITER)] {
        let mount = crew.mount_of(WRITER);
        save(&other.join(name), b"saved").unwrap();
        let mut file = append_to(&other.join(name));
        fall_asleep(&crew, &mount, || file.write_all(b", unsaved").unwrap());
        crew.group(OWNER, &format!("remove crew {leaver}")).succeeds();
        mount.signal(Signal::CONT);
        if leaver == WRITER {
            wait_until("the mount to end", || !mount.is_alive());
            assert!(
                crew.run(WRITER, "strongroom status").succeeds().contains("of changes to researcher1/crew")
            );
            assert_holds(&one.join(name), b"saved");
            crew.group(OWNER, "add crew researcher2 --write").succeeds();
            crew.open(WRITER);
        }
        await_contents(&one.join(name), b"saved, unsaved");
    }
    crew.run(OWNER, "strongroom vault check crew").succeeds();
    assert_eq!(fs::read_dir(&one).unwrap().count(), 2);
}
