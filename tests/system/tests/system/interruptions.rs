//! A mount whose main service goes away, or whose own process is stopped, ended or replaced.

use std::fs::{self, File};
use std::io::{self, Write};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use rustix::io::Errno;
use strongroom_system_tests::{
    AUDITD, MOUNT, Outcome, Run, SERVER, Seeded, Signal, Trial, UNAVAILABLE, assert_errno, assert_holds,
    copy_over, is_mounted, save, trial, wait_for, wait_until,
};

/// In another process, so that a hang meets a deadline.
fn sync(trial: &Trial) -> Outcome {
    Command::new("sync").env("LC_ALL", "C").arg(trial.vault()).outcome()
}

#[test]
fn an_fsync_waits_out_a_restart_of_the_main_service() {
    let trial = trial!();
    let (path, content) = (trial.vault().join("file"), Seeded::new("restart").bytes(6 << 20));
    let (mount, mut file) = (trial.process(MOUNT), File::create(&path).unwrap());
    trial.process(SERVER).end_with(Signal::TERM);
    thread::scope(|scope| {
        let saving =
            scope.spawn(move || file.write_all(&content).and_then(|()| file.sync_all()).map(|()| content));
        trial.up();
        let content = saving.join().unwrap().unwrap();
        mount.end_with(Signal::KILL);
        trial.up();
        assert_holds(&path, &content);
    });
}

#[test]
fn a_long_outage_fails_no_call_and_a_program_that_waits_can_be_ended() {
    let trial = trial!();
    let (old, new) = (trial.vault().join("old"), trial.vault().join("new"));
    save(&old, b"stored").unwrap();
    trial.restart();
    fs::metadata(&old).and_then(|_| save(&new, b"before")).unwrap();
    trial.process(SERVER).end_with(Signal::KILL);
    fs::write(&new, "during").unwrap();
    let start = |program: &str, path| Command::new(program).arg(path).start();
    let (saving, reading, impatient) = (start("sync", &new), start("cat", &old), start("sync", &old));
    let descriptor = format!("/proc/{}/fd/3", impatient.process.id());
    wait_until("it to wait", || {
        fs::read_link(&descriptor).is_ok_and(|open| open == old)
            && impatient.process.proc_file("wchan") != b"0"
    });
    impatient.process.signal(Signal::TERM);
    assert_eq!(impatient.finish().code, None);
    // The mount says so once its first try has run out, and by then the others' have too.
    wait_until("the outage to be long", || trial.read("home/researcher1/mount.log").contains("cannot save"));
    let writing = Command::new("cp").arg("/etc/passwd").arg(trial.vault()).start();
    trial.start_daemon(SERVER);
    assert_eq!([saving, reading, writing].map(|program| program.finish().succeeds()), ["", "stored", ""]);
    trial.process(MOUNT).end_with(Signal::KILL);
    trial.up();
    assert_holds(&new, b"during");
}

fn assert_outage_is_an_error_and_loses_nothing(signal: Signal) {
    let trial = trial!();
    trial.add_settings("home/researcher1/config.toml", "outage_wait = \"0s\"");
    trial.restart();
    let (path, server) = (trial.vault().join("file"), trial.process(SERVER));
    save(&path, b"before").unwrap();
    server.signal(signal);
    fs::write(&path, "during").unwrap();
    sync(&trial).fails(1, "Input/output error");
    trial.unmount("").fails(UNAVAILABLE, "it stays mounted");
    assert!(is_mounted(&trial.vault()));

    server.signal(Signal::CONT);
    trial.up();
    wait_until("the mount to save", || sync(&trial).code == Some(0));
    trial.process(MOUNT).end_with(Signal::KILL);
    trial.up();
    assert_holds(&path, b"during");
}

#[test]
fn with_the_main_service_gone_a_mount_gives_an_error_stays_and_saves_later() {
    assert_outage_is_an_error_and_loses_nothing(Signal::KILL);
}

#[test]
fn with_the_main_service_frozen_a_mount_gives_an_error_stays_and_saves_later() {
    assert_outage_is_an_error_and_loses_nothing(Signal::STOP);
}

#[test]
fn the_next_mount_clears_a_stale_mount_point() {
    let trial = trial!();
    save(&trial.vault().join("file"), b"kept").unwrap();
    trial.process(MOUNT).end_with(Signal::KILL);
    assert_errno(fs::write(trial.vault().join("other"), ""), Errno::NOTCONN);
    trial.mount("researcher1", "home", &trial.vault()).succeeds();
    assert_holds(&trial.vault().join("file"), b"kept");
    trial.unmount("").succeeds();
    assert!(!is_mounted(&trial.vault()), "the dead mount was only covered");
}

#[test]
fn a_mount_that_was_alone_when_its_lease_was_taken_catches_up_before_it_writes_again() {
    let trial = trial!();
    let (first, second) = (trial.process(MOUNT), trial.scratch("second"));
    save(&trial.vault().join("file"), b"first").unwrap();
    copy_over(&trial.path("home/researcher1"), &trial.path("home/elsewhere"));
    first.signal(Signal::STOP);
    trial.mount("elsewhere", "home", &second).succeeds();
    save(&second.join("file"), b"second").unwrap();
    first.signal(Signal::CONT);

    File::options()
        .append(true)
        .open(trial.vault().join("file"))
        .and_then(|mut file| file.write_all(b", then first"))
        .unwrap();
    trial.command("elsewhere", "strongroom unmount").arg(&second).outcome().succeeds();
    trial.restart();
    assert_holds(&trial.vault().join("file"), b"second, then first");
}

#[test]
fn every_write_acknowledged_before_sigterm_ends_the_mount_is_kept() {
    let trial = trial!();
    let line = |number: usize| format!("{number:015}\n");
    for round in 0..3 {
        let (path, written) = (trial.vault().join(round.to_string()), AtomicUsize::new(0));
        let mut file = File::create(&path).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| -> io::Result<()> {
                loop {
                    file.write_all(line(written.load(Ordering::Relaxed)).as_bytes())?;
                    written.fetch_add(1, Ordering::Relaxed);
                }
            });
            wait_until("some writes", || written.load(Ordering::Relaxed) > 100);
            trial.process(MOUNT).end_with(Signal::TERM);
        });
        trial.up();
        let (found, expected) =
            (fs::read_to_string(&path).unwrap(), (0..written.into_inner()).map(line).collect::<String>());
        assert!(found.starts_with(&expected), "{} of {} bytes were kept", found.len(), expected.len());
    }
}

#[test]
fn pages_changed_through_a_memory_map_are_kept_though_the_audit_backlog_is_full() {
    const SCRIPT: &str = "
import mmap, pathlib, sys
with open(sys.argv[1], 'r+b') as file, mmap.mmap(file.fileno(), 0) as pages:
    pages[:3] = b'new'
    pathlib.Path(sys.argv[2]).touch()
    sys.stdin.read()
    pages[-3:] = b'new'
    pages.flush()
";
    let trial = trial!("python3");
    let (path, ready) = (trial.vault().join("mapped"), trial.scratch("signs").join("ready"));
    fs::write(&path, "old old").unwrap();
    trial.configure("home/researcher1/config.toml", "audit_backlog_kib", "16");
    trial.restart();
    let (input, go_on) = io::pipe().unwrap();
    let mapper =
        Command::new("python3").args(["-c", SCRIPT]).args([&path, &ready]).start_with(Stdio::from(input));
    wait_until("the map", || ready.exists());
    trial.process(AUDITD).end_with(Signal::TERM);
    let mut folders = (0..).map(|number| trial.vault().join(number.to_string()));
    let refusal = wait_for("a refusal", || folders.by_ref().take(50).try_for_each(fs::create_dir).err());
    assert_errno::<()>(Err(refusal), Errno::NOBUFS);

    drop(go_on);
    mapper.finish().succeeds();
    trial.restart();
    assert_holds(&path, b"new new");
}

#[test]
fn requests_that_wait_for_the_main_service_hold_up_no_others() {
    let trial = trial!();
    // Enough requests that all but one of the mount's threads stand aside.
    (0..100).for_each(|number| fs::write(trial.vault().join(number.to_string()), "small").unwrap());
    save(&trial.vault().join("open"), b"small").unwrap();
    let (file, server) =
        (File::options().append(true).open(trial.vault().join("open")).unwrap(), trial.process(SERVER));
    server.signal(Signal::STOP);
    (&file).write_all(b" and unsaved").unwrap();
    thread::scope(|scope| {
        let waiting = ["0", "1", "2"]
            .map(|name| trial.vault().join(name))
            .map(|path| scope.spawn(|| File::open(path)?.sync_all()));
        (3..100).for_each(|number| {
            thread::sleep(std::time::Duration::from_millis(2));
            assert_holds(&trial.vault().join(number.to_string()), b"small");
        });
        assert!(waiting.iter().all(|thread| !thread.is_finished()));
        server.signal(Signal::CONT);
        waiting.into_iter().for_each(|thread| thread.join().unwrap().unwrap());
    });
}
