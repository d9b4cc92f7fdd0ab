//! Who holds the audit log to its past: the main service, the auditor's client and a witness.

use std::fs;
use std::process::Command;
use std::time::Duration;

use strongroom_common::Timestamp;
use strongroom_system_tests::{
    AUDITD, DENIED, FAILED, INTEGRITY, Run, SERVER, Signal, Trial, UNAVAILABLE, USAGE, program, save, trial,
    wait_until,
};

fn audit(trial: &Trial, line: &str) -> strongroom_system_tests::Outcome {
    trial.run("auditor", &format!("strongroom-audit {line}"))
}

fn witness(trial: &Trial, options: &str) -> String {
    format!(
        "witness --url {} --site site.json --issuer {} --folder {} {options}",
        trial.read("audit/console.url"),
        trial.issuer(),
        // By its whole path, so that the trial knows the process for its own.
        trial.path("witness").display()
    )
}

#[test]
fn an_older_log_put_back_alarms_the_main_service_the_client_and_the_witness() {
    let trial = trial!();
    trial.run("auditor", "strongroom-auditd backup audit older").succeeds();
    (0..30).for_each(|number| save(&trial.vault().join(number.to_string()), b"").unwrap());
    let last = trial.await_record("--action file.create --path /29").seq;
    fs::write(trial.path("kept"), audit(&trial, "checkpoint").succeeds()).unwrap();
    assert!(audit(&trial, &witness(&trial, "--once")).succeeds().contains("extends all"));
    let seen_by_service =
        || trial.read("server/audit-checkpoint").lines().nth(1).unwrap().parse::<u64>().unwrap();
    wait_until("the main service to see them", || seen_by_service() >= last);
    assert_eq!(trial.run("superadmin", "strongroom login").stderr, "");

    trial.down();
    audit(&trial, &witness(&trial, "--patience 1s --every 1s")).fails(UNAVAILABLE, "does not answer");
    fs::rename(trial.path("audit"), trial.path("newer"))
        .and_then(|()| fs::rename(trial.path("older"), trial.path("audit")))
        .unwrap();
    trial.verify().succeeds();
    trial
        .run("auditor", "strongroom-auditd verify audit --checkpoint kept")
        .fails(INTEGRITY, "have been removed");
    trial.start_daemons();
    for _ in 0..2 {
        audit(&trial, &witness(&trial, "")).fails(INTEGRITY, "ALARM");
        let query = audit(&trial, "query --action audit.start");
        assert!(query.stdout.contains("audit.start"), "an auditor must still be able to investigate");
        query.fails(INTEGRITY, "ALARM");
    }
    audit(&trial, "checkpoint").fails(INTEGRITY, "--accept");
    audit(&trial, "checkpoint --accept").succeeds();
    trial.await_record("--action service.audit-contradicted");
    wait_until("the alert", || audit(&trial, "alerts").succeeds().contains("does not extend the checkpoint"));
    assert!(trial.run("superadmin", "strongroom login").stderr.contains("has contradicted a checkpoint"));
    assert_eq!(trial.run("admin", "strongroom login").stderr, "");
}

#[test]
fn a_witness_follows_a_growing_log_over_tls_until_its_token_is_revoked() {
    let trial = trial!("openssl");
    crate::syslog::make_certificate(&trial, "tls", "127.0.0.1");
    let config = trial.read("audit/config.toml").replace(
        "# certificate = \"console.crt\"\n# key = \"console.key\"",
        "certificate = '../tls.crt'\nkey = '../tls.key'",
    );
    fs::write(trial.path("audit/config.toml"), config).unwrap();
    trial.process(AUDITD).end_with(Signal::TERM);
    trial.up();
    assert!(trial.read("audit/console.url").starts_with("https://"));
    audit(&trial, &witness(&trial, "--once")).fails(UNAVAILABLE, "certificate");

    let running = trial
        .command(
            "auditor",
            &format!("strongroom-audit {}", witness(&trial, "--authorities tls.crt --every 1s")),
        )
        .start();
    let seen = || fs::read_to_string(trial.path("witness/latest")).unwrap_or_default();
    for round in 0..2 {
        let before = seen();
        save(&trial.vault().join(round.to_string()), b"").unwrap();
        wait_until("the witness to move on", || seen() != before);
    }
    audit(&trial, "token revoke trial").succeeds();
    running.finish().fails(DENIED, "has ended");
    trial.run("auditor", "strongroom-auditd verify audit --checkpoint witness/latest").succeeds();
}

#[test]
fn evidence_and_exports_are_files_that_stand_on_their_own() {
    let trial = trial!();
    save(&trial.vault().join("=1+1"), b"").unwrap();
    trial.await_record("--action file.create");
    audit(&trial, "evidence --action file.create --vault researcher1/home --out bundle").succeeds();
    audit(&trial, "export --action file.create --since 7d --out table.CSV").succeeds();
    audit(&trial, "export --out table.CSV").fails(FAILED, "exists already");
    audit(&trial, "export --actor= --out all").fails(USAGE, "--actor is empty");
    assert!(
        trial.read("table.CSV").lines().nth(1).unwrap().contains(",file.create,ok,researcher1/home,")
            && !trial.path("all").exists()
    );
    let formats: Vec<_> = trial
        .records("--action audit.export")
        .into_iter()
        .map(|record| record.details["format"].clone())
        .collect();
    assert_eq!(formats, ["evidence", "csv"]);

    trial.down();
    let verify = || {
        trial.run(
            "researcher2",
            &format!("strongroom-audit verify-evidence bundle --issuer {}", trial.issuer()),
        )
    };
    assert!(verify().succeeds().contains("\"/=1+1\""));
    fs::write(trial.path("bundle"), trial.read("bundle").replace("/=1+1", "/other")).unwrap();
    verify().fails(INTEGRITY, "is not as the audit key signed it");
}

#[test]
fn a_super_admin_alone_gets_a_summary_which_names_no_file_and_is_recorded() {
    let trial = trial!();
    save(&trial.vault().join("secret-name"), b"").unwrap();
    trial.await_record("--action file.create");
    trial.run("admin", "strongroom-admin report").fails(DENIED, "only a super-admin");
    for options in ["--since 7d", "--json"] {
        let summary = trial.run("superadmin", &format!("strongroom-admin report {options}")).succeeds();
        assert!(
            summary.contains("file.create")
                && !summary.contains("secret-name")
                && !summary.contains("researcher1"),
            "{summary}"
        );
    }
    trial.await_record("--actor admin --action admin.report --outcome denied");
    trial.await_records(2, "--actor superadmin --action admin.report --outcome ok");
    assert_eq!(trial.records("--action audit.report").len(), 2);
    assert!(audit(&trial, "report --since 7d").succeeds().contains("researcher1"));
}

#[test]
fn a_damaged_tree_is_told_as_damage_and_not_as_a_rewrite() {
    let trial = trial!("sqlite3");
    let kept = audit(&trial, "checkpoint").succeeds();
    trial.run("researcher1", "strongroom login").succeeds();
    trial.down();
    fs::write(trial.path("server/audit-checkpoint"), &kept).unwrap();
    let damage = format!(
        "DROP TRIGGER records_are_not_changed; UPDATE records SET hash = zeroblob(32) WHERE seq = {} + 1",
        kept.lines().nth(1).unwrap()
    );
    trial.sql("audit/audit.db", &damage);
    trial.start_daemons();
    wait_until("the notice", || {
        trial.run("superadmin", "strongroom login").stderr.contains("does not match its seal")
    });
    assert_eq!(trial.read("server/audit-checkpoint"), kept.trim());
    let query = audit(&trial, "query --action audit.start");
    assert!(query.stdout.contains("audit.start"), "an auditor must still be able to investigate");
    query.fails(INTEGRITY, "a log that cannot be proved");
}

#[test]
fn five_minutes_without_a_checkpoint_raise_an_alert() {
    let trial = trial!("faketime");
    trial.down();
    // `faketime` would run the service as its child, out of reach of a signal.
    let library =
        Command::new("faketime").args(["-m", "-f", "+0", "printenv", "LD_PRELOAD"]).outcome().succeeds();
    let mut hurried = Command::new("sh");
    hurried.args(["-c", r#"exec env LD_PRELOAD="$0" FAKETIME='+0 x100' "$1" serve "$2" 2>hurried.log"#]);
    hurried.arg(library.trim()).arg(program(SERVER).get_program()).arg(trial.path("server"));
    let began = Timestamp::now();
    let server = hurried.current_dir(trial.root()).start();
    wait_until("the main service to lose patience", || {
        fs::read_to_string(trial.path("hurried.log"))
            .is_ok_and(|log| log.contains("cannot check the audit log"))
    });
    server.process.signal(Signal::TERM);
    server.finish().succeeds();

    trial.up();
    let cause = trial.await_record("--action service.audit-unproved");
    let alert = trial.await_record("--action audit.alert --object main-service").details;
    assert_eq!((alert["kind"].as_str(), &alert["record"]), ("sender-gap", &cause.seq.to_string()));
    assert!(alert["message"].contains("no checkpoint of the audit log for five minutes"), "{alert:?}");
    // By the service's own clock, it did not complain sooner.
    let due = began.plus(Duration::from_mins(5));
    assert_eq!(trial.records(&format!("--action service.audit-unproved --since {due}")).len(), 1);
}
