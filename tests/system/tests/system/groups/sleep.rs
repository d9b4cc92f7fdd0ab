//! A mount that sleeps with changes unsaved, while others work on.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use strongroom_system_tests::{
    Holder, MOUNT, Process, Run, SERVER, Signal, Trial, assert_holds, assert_same_tree, conflict_copy,
    copy_over, save, trial, wait_until,
};

use super::{Lab, OWNER, READER, WRITER, await_contents};

/// Makes `changes` while the main service is away, and freezes the mount before that is back.
fn fall_asleep(trial: &Trial, mount: &Process, changes: impl FnOnce()) {
    trial.process(SERVER).end_with(Signal::KILL);
    changes();
    mount.signal(Signal::STOP);
    trial.start_daemon(SERVER);
}

fn shell(folder: &Path, script: &str) -> String {
    Command::new("sh").args(["-ec", script]).current_dir(folder).outcome().succeeds()
}

#[test]
fn a_laptop_wakes_with_its_folder_and_open_files_working_and_both_sides_work_there() {
    let trial = trial!("python3");
    let (laptop, desktop, mount) = (trial.vault(), trial.scratch("desktop"), trial.process(MOUNT));
    copy_over(&trial.path("home/researcher1"), &trial.path("home/desktop"));
    shell(
        &laptop,
        "mkdir gone; for name in both.csv mine theirs moved removed; do echo 0 >$name; done; sync .",
    );
    let mut program = Holder::start(&laptop);
    fall_asleep(&trial, &mount, || {
        shell(
            &laptop,
            "for name in both.csv mine moved removed twice gone/new; do echo 1 >>$name; done; mkdir folder",
        );
        program.run("both = append_to('both.csv'); os.chdir('folder'); new = append_to('new')");
    });
    trial.mount("desktop", "home", &desktop).succeeds();
    shell(
        &desktop,
        "for name in both.csv theirs twice a b c d; do echo 2 >>$name; done; mv moved renamed; rm removed; rmdir gone; sync .",
    );
    mount.signal(Signal::CONT);

    program.run(r"os.write(both, b'3\n'); os.write(new, b'3\n'); os.fsync(new)");
    assert_eq!(
        program.attempt("result = os.listdir('.'), os.pread(both, 9, 0).split()"),
        "(['new'], [b'0', b'1', b'3'])"
    );
    let listed = "for name in both.csv both.conflict-*.csv mine theirs renamed removed twice twice.conflict-* gone/new folder/new a; \
                  do echo $(cat $name); done";
    assert_eq!(shell(&desktop, listed), "0 2\n0 1 3\n0 1\n0 2\n0 1\n0 1\n2\n1\n1\n3\n2\n");
    await_contents(&laptop.join("both.csv"), b"0\n2\n");
    await_contents(&laptop.join("theirs"), b"0\n2\n");
    wait_until("the old name to go", || !laptop.join("moved").exists());
    assert_same_tree(&laptop, &desktop);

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
    let crew = Lab::of(trial!("python3"));
    let [one, other] = [OWNER, WRITER].map(|account| crew.open(account));
    save(&one.join("data"), b"first").unwrap();
    let (mut program, mount) = (Holder::start(&one), crew.mount_of(OWNER));
    program.run("held = append_to('data'); fcntl.flock(held, fcntl.LOCK_EX); os.write(held, b', saved'); os.fsync(held)");
    fall_asleep(&crew, &mount, || program.run("os.write(held, b', unsaved')"));
    let rival = File::open(other.join("data")).unwrap();
    rival.lock().unwrap();
    mount.signal(Signal::CONT);

    assert_eq!(["os.fsync(held)", "os.write(held, b', late')"].map(|line| program.attempt(line)), ["EIO"; 2]);
    assert_holds(&other.join("data"), b"first, saved");
    assert_holds(&other.join(conflict_copy(&other, "data")), b"first, saved, unsaved");
    program.run("fcntl.flock(held, fcntl.LOCK_UN)");
    rival.unlock().unwrap();
    assert_eq!(program.attempt("os.write(held, b', later')"), "ESTALE");
    program.run("os.write(append_to('data'), b', reopened')");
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
    fall_asleep(&trial, &mount, || drop(shell(&laptop, &work("laptop"))));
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
    let crew = Lab::of(trial!("python3"));
    let [one, other] = [OWNER, WRITER].map(|account| crew.open(account));
    for (name, leaver) in [("first", READER), ("second", WRITER)] {
        let mount = crew.mount_of(WRITER);
        save(&other.join(name), b"saved").unwrap();
        let mut program = Holder::start(&other);
        program.run(&format!("file = append_to('{name}'); os.utime(file); os.fsync(file)"));
        fall_asleep(&crew, &mount, || program.run("os.write(file, b', unsaved')"));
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
