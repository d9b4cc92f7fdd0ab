//! While the audit service is away, events wait; past a bound, new actions are refused.

use std::fs;
use std::io::Write;

use rustix::io::Errno;
use strongroom_system_tests::{
    AUDITD, MOUNT, Process, SERVER, Signal, Trial, UNAVAILABLE, assert_errno, flip_byte, mount_small_disk,
    paths_under, trial, wait_for, wait_until,
};

const CAUSE: &str = "the audit service is not taking records";

fn create(trial: &Trial, number: usize) -> std::io::Result<()> {
    fs::create_dir(trial.vault().join(number.to_string()))
}

/// Asserts that the log has the creation of each of `0..count` once, and misses nothing.
fn assert_all_arrived(trial: &Trial, count: usize) {
    trial.await_records(count, "--action file.create");
    // Stopping delivers whatever still waits, so that a repeat cannot come after the check.
    trial.restart();
    let mut found: Vec<usize> = trial
        .records("--action file.create")
        .iter()
        .map(|record| record.path.as_ref().unwrap()[1..].parse().unwrap())
        .collect();
    found.sort_unstable();
    assert_eq!(found, Vec::from_iter(0..count));
    let irregular = trial.records("--action audit.stream");
    assert!(irregular.is_empty(), "{irregular:?}");
    trial.verify().succeeds();
}

fn lower_the_bound_and_stop_the_audit_service(trial: &Trial, config: &str) {
    trial.configure(config, "audit_backlog_kib", "16");
    trial.restart();
    trial.process(AUDITD).end_with(Signal::TERM);
}

fn status(trial: &Trial) -> String {
    trial.run("researcher1", "strongroom status").succeeds()
}

#[test]
fn events_wait_out_a_crash_of_the_audit_service_and_arrive_once_each() {
    let trial = trial!();
    (0..100).for_each(|number| create(&trial, number).unwrap());
    trial.process(AUDITD).end_with(Signal::KILL);
    (100..200).for_each(|number| create(&trial, number).unwrap());
    trial.run("researcher2", "strongroom login").succeeds();
    wait_until("events in the spool", || status(&trial).contains("KiB of events are waiting"));

    trial.up();
    wait_until("the spool to empty", || status(&trial).contains("no events are waiting"));
    assert_all_arrived(&trial, 200);
    assert_eq!(
        trial.records("--actor researcher2 --action session.login").len(),
        2,
        "one was the trial's own"
    );
}

#[test]
fn waiting_events_outlive_their_senders() {
    let trial = trial!();
    trial.process(AUDITD).end_with(Signal::TERM);
    (0..100).for_each(|number| create(&trial, number).unwrap());
    trial.unmount("").succeeds();
    trial.run("researcher2", "strongroom login").succeeds();
    trial.process(SERVER).end_with(Signal::KILL);

    trial.up();
    assert_all_arrived(&trial, 100);
    assert_eq!(
        trial.records("--actor researcher2 --action session.login").len(),
        2,
        "one was the trial's own"
    );
}

#[test]
fn past_its_bound_a_mount_refuses_new_actions_says_why_and_recovers_unaided() {
    let trial = trial!();
    lower_the_bound_and_stop_the_audit_service(&trial, "home/researcher1/config.toml");
    assert_spools_refuses_and_recovers(&trial, || {
        trial.mount("researcher1", "home --read-only", &trial.scratch("view")).fails(UNAVAILABLE, CAUSE);
        trial.up();
    });
}

#[test]
fn past_its_bound_the_main_service_refuses_new_actions_says_why_and_recovers_unaided() {
    let trial = trial!();
    lower_the_bound_and_stop_the_audit_service(&trial, "server/config.toml");
    let mut answered = 0;
    let refusal = wait_for("a refusal", || {
        let outcome = trial.run("superadmin", "strongroom-admin user show researcher1");
        answered += usize::from(outcome.code == Some(0));
        (outcome.code != Some(0)).then_some(outcome)
    });
    refusal.fails(UNAVAILABLE, CAUSE);
    trial.run("researcher2", "strongroom login").fails(UNAVAILABLE, CAUSE);

    trial.up();
    wait_until("logins to work again", || trial.run("researcher2", "strongroom login").code == Some(0));
    trial.await_record("--actor researcher2 --action session.login");
    assert_eq!(trial.records("--action admin.list").len(), answered);
}

/// Makes folders until the mount refuses, has `mend` cure the cause, and sees everything arrive with no other help.
fn assert_spools_refuses_and_recovers(trial: &Trial, mend: impl FnOnce()) {
    let mut created = 0;
    let refusal = wait_for("a refusal", || {
        (0..50).try_for_each(|_| create(trial, created).map(|()| created += 1)).err()
    });
    assert!(created > 0 && Errno::from_io_error(&refusal) == Some(Errno::NOBUFS), "{created}: {refusal}");
    assert_eq!(fs::read_dir(trial.vault()).unwrap().count(), created, "a refused action was carried out");
    assert!(status(trial).contains(CAUSE), "{}", status(trial));
    mend();
    wait_until("the mount to take actions again", || create(trial, created).is_ok());
    assert_all_arrived(trial, created + 1);
}

#[test]
fn an_audit_service_that_is_silent_is_ridden_out() {
    let trial = trial!();
    trial.configure("home/researcher1/config.toml", "audit_backlog_kib", "16");
    trial.restart();
    let service = trial.process(AUDITD);
    service.signal(Signal::STOP);
    assert_spools_refuses_and_recovers(&trial, || service.signal(Signal::CONT));
}

#[test]
fn a_full_audit_disk_is_ridden_out() {
    let trial = trial!();
    trial.configure("home/researcher1/config.toml", "audit_backlog_kib", "16");
    trial.down();
    fs::rename(trial.path("audit"), trial.path("aside"))
        .and_then(|()| fs::create_dir(trial.path("audit")))
        .unwrap();
    if !mount_small_disk(&trial.path("audit"), 16) {
        return;
    }
    for file in trial
        .path("aside")
        .read_dir()
        .unwrap()
        .map(Result::unwrap)
        .filter(|file| file.file_name() != "ballast")
    {
        fs::copy(file.path(), trial.path("audit").join(file.file_name())).unwrap();
    }
    trial.up();
    // The service gives up its ballast when the disk fills, and that room is taken too.
    let mut filler = fs::File::create(trial.path("audit/filler")).unwrap();
    wait_until("the log to take nothing more", || {
        while filler.write_all(&[1; 4096]).is_ok() {}
        trial.run("auditor", "strongroom-audit query --seq 1").stderr.contains("full")
    });
    assert_spools_refuses_and_recovers(&trial, || filler.set_len(0).unwrap());
    wait_until("the alert", || {
        trial.run("auditor", "strongroom-audit alerts").succeeds().contains("disk-low")
    });
}

#[test]
fn refused_batches_spoil_the_main_services_health_and_are_offered_again_when_it_starts() {
    let trial = trial!("sqlite3");
    trial.add_monitor("server");
    trial.restart();
    trial.process(AUDITD).end_with(Signal::TERM);
    trial.run("researcher2", "strongroom login").succeeds();
    trial.sql(
        "server/registry.db",
        "PRAGMA busy_timeout = 9000; UPDATE outbox SET refusal = 'an outdated certificate'",
    );
    assert!(trial.ask_monitor(SERVER, "/health").1.contains("has refused"));
    trial.process(SERVER).end_with(Signal::KILL);
    trial.start_daemons();
    trial.await_records(2, "--actor researcher2 --action session.login");
}

#[test]
fn what_an_unmount_leaves_waiting_is_told_of_and_arrives_with_no_further_mount() {
    let trial = trial!();
    let courier = || {
        let is_courier =
            |process: &Process| process.proc_file("cmdline").windows(9).any(|word| word == b"\0courier\0");
        trial.processes().into_iter().find(is_courier)
    };
    trial.process(AUDITD).end_with(Signal::TERM);
    (0..10).for_each(|number| create(&trial, number).unwrap());
    let mount = trial.process(MOUNT);
    let unmounted = trial.unmount("");
    assert!(unmounted.stderr.contains("audit events are still waiting"), "{}", unmounted.stderr);
    unmounted.succeeds();
    wait_until("the mount to end", || !mount.is_alive());

    // As a reboot would.
    wait_for("a courier", courier);
    wait_until("no courier to be left", || courier().inspect(|found| found.signal(Signal::KILL)).is_none());
    assert!(status(&trial).contains("KiB of events are waiting"));
    trial.start_daemon(AUDITD);
    trial.await_records(10, "--action file.create");
    trial.await_record("--action mount.stop");
    wait_until("the courier to end", || courier().is_none());
}

#[test]
fn stopping_a_trial_delivers_what_waits_and_leaves_no_courier() {
    let trial = trial!();
    trial.process(AUDITD).end_with(Signal::TERM);
    create(&trial, 0).unwrap();
    trial.unmount("").succeeds();
    let lock = trial.path("home/researcher1/courier.lock");
    wait_until("a courier", || strongroom_local::files::try_lock(&lock).unwrap().is_none());
    trial.down();
    wait_until("every process to end", || trial.processes().is_empty());
}

#[test]
fn a_mount_whose_batch_is_refused_takes_no_more_actions_and_the_next_mount_works() {
    let trial = trial!();
    trial.process(AUDITD).end_with(Signal::TERM);
    create(&trial, 0).unwrap();
    let batch = wait_for("a batch", || {
        let spooled = paths_under(&trial.path("home/researcher1/spool"), &[]);
        spooled.into_iter().find(|file| file.extension().is_some_and(|ending| ending == "age"))
    });
    flip_byte(&batch);
    trial.start_daemon(AUDITD);
    wait_until("the refusal", || status(&trial).contains("refuses this mount's records"));
    assert_errno(create(&trial, 1), Errno::NOBUFS);
    assert!(status(&trial).contains("batches that were refused: 1;"));
    trial.restart();
    create(&trial, 1).unwrap();
}
