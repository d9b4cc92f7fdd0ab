//! Making, starting, stopping and crashing the service.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::sync::mpsc;

use rustix::process::Signal;
use strongroom_audit_protocol::{Delivery, Verdict};
use strongroom_auditd::{Folder, Tuning};
use strongroom_common::FailureKind;
use strongroom_keys::Signer;
use strongroom_test_site::TestSite;

use crate::fixture::{Fixture, auditd, expect};

#[test]
fn init_makes_private_files_and_never_replaces_them() {
    let fixture = Fixture::made_by(|folder, issuer| {
        let options = ["--issuer", &issuer.to_string(), "--socket", "audit.sock", "--console", "127.0.0.1:0"];
        expect(auditd("init", folder).args(options), 0, "certify-service");
    });
    let mode = |name| fixture.folder.join(name).metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!([mode("."), mode("audit.key"), mode("audit.db")], [0o700, 0o600, 0o600]);
    let key = fs::read(fixture.folder.join("audit.key")).unwrap();
    let issuer = fixture.made.issuer.public_key().to_string();
    expect(auditd("init", &fixture.folder).args(["--issuer", &issuer]), 1, "audit.key exists already");
    assert_eq!(fs::read(fixture.folder.join("audit.key")).unwrap(), key);
    expect(&mut auditd("verify", &fixture.folder), 0, " 0 records");
    let config = Folder::at(fixture.folder.clone()).config().unwrap();
    assert_eq!((config.socket, config.console.listen.port()), (fixture.socket(), 0));
}

#[test]
fn either_signal_stops_the_service_on_the_record() {
    let mut fixture = Fixture::new();
    for signal in [Signal::TERM, Signal::INT] {
        fixture.spawn();
        expect(&mut auditd("serve", &fixture.folder), 1, "another daemon");
        assert!(fixture.kill(signal).success());
        assert!(!fixture.socket().exists());
    }
    assert_eq!(fixture.select("SELECT action FROM records"), ["audit.start", "audit.stop"].repeat(2));
}

#[test]
fn the_library_starts_one_service_in_a_folder_and_stops_it_on_the_record() {
    let fixture = Fixture::new();
    let start = || strongroom_auditd::start(&Folder::at(fixture.folder.clone()), Tuning::default());
    let running = start().unwrap();
    assert_eq!(fixture.checkpoint().size(), 1);
    assert!(start().err().unwrap().to_string().contains("another daemon"));
    running.stop().unwrap();
    assert!(!fixture.socket().exists());
    drop(start().unwrap());
    assert_eq!(fixture.select("SELECT action FROM records"), ["audit.start", "audit.stop"].repeat(2));
}

#[test]
fn a_mistake_in_the_set_up_is_named() {
    let fixture = Fixture::new();
    let (config, site) = (fixture.folder.join("config.toml"), fixture.folder.join("site.json"));
    let serve = |code, words| expect(&mut auditd("serve", &fixture.folder), code, words);
    let written = fs::read_to_string(&config).unwrap();

    fs::write(&config, format!("{written}soket = 'a'")).unwrap();
    serve(1, "unknown field `soket`");
    let stranger = TestSite::generate().issuer.public_key().to_string();
    fs::write(&config, written.replace(&fixture.made.issuer.public_key().to_string(), &stranger)).unwrap();
    serve(4, "do not lead to the pinned issuer");
    fs::remove_file(site).unwrap();
    serve(1, "have the site-key admin certify");
}

#[test]
fn a_missing_or_emptied_log_is_not_started_afresh() {
    let mut fixture = Fixture::running();
    fixture.stop();
    let database = fixture.folder.join("audit.db");
    let refused = |words| {
        for command in ["serve", "verify"] {
            expect(&mut auditd(command, &fixture.folder), 4, words);
        }
    };
    let erase = "DROP TRIGGER records_are_not_removed; DELETE FROM records; DELETE FROM seal";
    fixture.db().execute_batch(erase).unwrap();
    refused("seal");
    fs::write(&database, "").unwrap();
    refused("it is empty");
    fs::remove_file(&database).unwrap();
    refused("restore the log");
    assert!(!database.exists());
}

#[test]
fn a_changed_end_is_never_sealed_over() {
    for change in [
        "DROP TRIGGER records_are_not_removed; DELETE FROM records WHERE seq = 4",
        "DROP TRIGGER records_are_not_changed; UPDATE records SET path = '/other' WHERE seq = 4",
    ] {
        let mut fixture = Fixture::spawned();
        let ada = fixture.user("ada");
        fixture.store(ada.opens(1, 2));
        fixture.db().execute_batch(change).unwrap();
        let delivery = Delivery { batches: vec![fixture.seal(&ada.opens(3, 1))] };
        assert_eq!(fixture.intake().deliver(&delivery).unwrap_err().kind(), FailureKind::Integrity);
        fixture.kill(Signal::KILL);
        expect(&mut auditd("serve", &fixture.folder), 4, "record 4 ");
    }
}

#[test]
fn a_log_from_a_later_release_is_left_alone() {
    let fixture = Fixture::new();
    fixture.db().pragma_update(None, "user_version", 3).unwrap();
    for command in ["serve", "verify"] {
        expect(&mut auditd(command, &fixture.folder), 1, "audit log version 3 is newer");
    }
}

#[test]
fn kill_9_loses_no_acknowledged_record_and_a_retry_doubles_none() {
    let mut fixture = Fixture::spawned();
    let ada = fixture.user("ada");
    let deliveries: Vec<_> =
        (0..60).map(|n| Delivery { batches: vec![fixture.seal(&ada.opens(1 + 50 * n, 50))] }).collect();
    let mut acknowledged = 0;
    for _ in 0..4 {
        let (intake, (done, receipts)) = (fixture.intake(), mpsc::channel());
        let waiting = &deliveries[acknowledged..];
        std::thread::scope(|scope| {
            scope.spawn(move || {
                waiting
                    .iter()
                    .map_while(|next| intake.deliver(next).ok())
                    .try_for_each(|verdicts| done.send(verdicts))
            });
            acknowledged += receipts.iter().take(5).count();
            fixture.kill(Signal::KILL);
            acknowledged += receipts.iter().count();
        });
        assert!(fixture.count("action = 'file.open'") >= 50 * acknowledged);
        fixture.assert_intact();
        fixture.spawn();
    }
    for delivery in &deliveries {
        assert_eq!(fixture.intake().deliver(delivery).unwrap(), [Verdict::Stored]);
    }
    let expected: Vec<_> = (1..=3000).map(|number| format!("/{number}")).collect();
    assert_eq!(fixture.select("SELECT path FROM records WHERE path NOTNULL"), expected);
}

#[test]
fn verify_and_invite_work_while_records_arrive() {
    let fixture = Fixture::running();
    let ada = fixture.user("ada");
    std::thread::scope(|scope| {
        let checks = scope.spawn(|| {
            for round in 0..5 {
                let mut invite = auditd("invite", &fixture.folder);
                invite.args(["iris", "--out"]).arg(fixture.root.path().join(round.to_string()));
                expect(invite.args((round < 2).then_some("--admin")), 0, "works once");
                expect(&mut auditd("verify", &fixture.folder), 0, "intact");
            }
        });
        for first in (1..).step_by(5).take_while(|_| !checks.is_finished()) {
            fixture.store(ada.opens(first, 5));
        }
    });
    let as_admin = fixture.select("SELECT details ->> 'admin' FROM records WHERE action = 'audit.invite'");
    assert_eq!(as_admin, ["true", "true", "false", "false", "false"]);
    fixture.assert_intact();
}

#[test]
fn a_database_that_is_taken_away_gets_nothing_acknowledged_until_it_is_back() {
    let fixture = Fixture::spawned();
    let (ada, away) = (fixture.user("ada"), fixture.root.path().join("away"));
    for (first, name) in [(1, "audit.db"), (2, "audit.db-wal")] {
        let (file, delivery) =
            (fixture.folder.join(name), Delivery { batches: vec![fixture.seal(&ada.opens(first, 1))] });
        let assert_refused = || {
            assert!(
                fixture.intake().deliver(&delivery).unwrap_err().to_string().contains("deleted or replaced")
            )
        };
        fs::rename(&file, &away).unwrap();
        assert_refused();
        fs::copy(&away, &file).unwrap();
        assert_refused();
        assert_eq!(fixture.intake().extension(0).unwrap_err().kind(), FailureKind::Integrity);
        fs::rename(&away, &file).unwrap();
        assert_eq!(fixture.intake().deliver(&delivery).unwrap(), [Verdict::Stored]);
    }
    fixture.assert_intact();
}

#[test]
fn a_tail_that_is_cut_back_to_an_old_seal_under_the_running_service_is_noticed() {
    let fixture = Fixture::running();
    let ada = fixture.user("ada");
    fixture.store(ada.opens(1, 2));
    let seal = &fixture.select("SELECT envelope FROM seal")[0];
    fixture.store(ada.opens(3, 2));
    let cut = "DROP TRIGGER records_are_not_removed; DELETE FROM records WHERE seq > 4";
    fixture.db().execute_batch(&format!("{cut}; UPDATE seal SET envelope = '{seal}'")).unwrap();
    let refusal = fixture.intake().deliver(&Delivery { batches: vec![fixture.seal(&ada.opens(5, 1))] });
    assert!(refusal.unwrap_err().to_string().contains("deleted or replaced"));
}

#[test]
fn a_backup_taken_while_records_arrive_has_all_that_was_acknowledged_and_runs() {
    let mut fixture = Fixture::running();
    let (ada, session, copy) =
        (fixture.user("ada"), fixture.auditor("iris"), fixture.root.path().join("copy"));
    fixture.store(ada.opens(1, 500));
    let hook = TcpListener::bind("127.0.0.1:0").unwrap();
    // The copy would not start without it.
    fs::write(fixture.folder.join("hook.url"), format!("http://{}/", hook.local_addr().unwrap())).unwrap();
    fixture.configure(|config| config + "[[webhook]]\nurl_file = \"hook.url\"\n");
    fs::write(fixture.root.path().join("before"), fixture.checkpoint().as_str()).unwrap();
    std::thread::scope(|scope| {
        let backup =
            scope.spawn(|| expect(auditd("backup", &fixture.folder).arg(&copy), 0, "verified the copy"));
        (501..)
            .step_by(5)
            .take_while(|_| !backup.is_finished())
            .for_each(|first| fixture.store(ada.opens(first, 5)));
    });
    expect(auditd("backup", &fixture.folder).arg(&copy), 1, "exists already");
    assert_eq!(fixture.select("SELECT outcome FROM records WHERE action = 'audit.backup'"), ["ok", "failed"]);
    assert!(
        copy.read_dir()
            .unwrap()
            .all(|file| file.unwrap().metadata().unwrap().permissions().mode() & 0o77 == 0)
    );
    expect(auditd("verify", &copy).arg("--checkpoint").arg(fixture.root.path().join("before")), 0, "extends");

    fixture.stop();
    fixture.folder = copy;
    fixture.start();
    assert!(fixture.pages(&session, Default::default()).unwrap().concat().len() > 500);
}
