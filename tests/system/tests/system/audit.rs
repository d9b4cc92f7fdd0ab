//! What the auditor sees of real work, and what `verify` makes of a changed log.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;

use strongroom_system_tests::{DENIED, FAILED, INTEGRITY, Record, Seeded, Trial, save, trial};

fn summary(record: &Record) -> String {
    let words = [Some(&record.action), record.path.as_ref(), record.details.get("to"), Some(&record.outcome)];
    words.into_iter().flatten().cloned().collect::<Vec<_>>().join(" ")
}

#[test]
fn the_auditor_sees_who_did_what_to_which_path() {
    let trial = trial!();
    let second = trial.scratch("second");
    trial.mount("researcher2", "home", &second).succeeds();
    for (account, vault) in [("researcher1", trial.vault()), ("researcher2", second)] {
        let (study, draft, result) = (vault.join("study"), vault.join("study/draft"), vault.join(account));
        fs::create_dir(&study).unwrap();
        fs::write(&draft, "42").unwrap();
        fs::read(&draft).unwrap();
        fs::remove_dir(&study).unwrap_err();
        fs::rename(&draft, &result).unwrap();
        fs::set_permissions(&result, Permissions::from_mode(0o600)).unwrap();
        fs::remove_file(&result).unwrap();

        let expected = [
            "file.create /study ok",
            "file.create /study/draft ok",
            "file.write /study/draft ok",
            "file.open /study/draft ok",
            "file.remove /study failed",
            &format!("file.rename /study/draft /{account} ok"),
            &format!("file.attributes /{account} ok"),
            &format!("file.remove /{account} ok"),
        ];
        let records = trial.await_records(expected.len(), &format!("--actor {account} --action file"));
        assert_eq!(records.iter().map(summary).collect::<Vec<_>>(), expected);
        for Record { sender, object, .. } in records {
            assert_eq!((sender, object), (format!("user:{account}"), Some(format!("{account}/home"))));
        }
    }
    trial.verify().succeeds();
}

#[test]
fn the_main_service_itself_records_logins_opens_commits_and_fetches() {
    const SIZE: usize = 3 << 20;
    let trial = trial!();
    let path = trial.vault().join("data");
    fs::write(&path, Seeded::new("data").bytes(SIZE)).unwrap();
    trial.restart();
    fs::read(&path).unwrap();
    trial.restart();

    let by_the_server =
        |action| format!("--sender main-service --actor researcher1 --outcome ok --action {action}");
    // One for each mount, and the login at which the trial escrowed the key.
    for (action, count) in [("session.login", 4), ("vault.open", 3)] {
        assert_eq!(trial.await_records(count, &by_the_server(action)).len(), count, "{action}");
    }
    let fetches = trial.records(&by_the_server("vault.fetch"));
    let fetched: usize = fetches.iter().map(|record| record.details["bytes"].parse::<usize>().unwrap()).sum();
    assert!(fetched >= SIZE, "{fetches:?}");

    let (commits, mut reached) = (trial.records(&by_the_server("vault.commit")), "0");
    assert!(!commits.is_empty());
    for commit in &commits {
        assert_eq!(commit.details["previous"], reached, "{commits:?}");
        reached = &commit.details["sequence"];
    }
    assert_eq!(trial.await_records(2, "--action mount.stop")[1].details["sequence"], reached);
}

/// Changes the record of a file's creation as the database's owner could, and hides the means.
fn assert_verify_names_the_record_after(trial: &Trial, change: &str, trigger: &str) {
    fs::write(trial.vault().join("evidence"), "").unwrap();
    let seq = trial.await_record("--action file.create --path /evidence").seq;
    trial.down();
    trial.verify().succeeds();
    let restore =
        trial.sql("audit/audit.db", &format!("SELECT sql FROM sqlite_schema WHERE name = '{trigger}'"));
    trial.sql(
        "audit/audit.db",
        &format!("DROP TRIGGER {trigger}; {change} WHERE seq = {seq}; {}", restore.trim()),
    );
    trial.verify().fails(INTEGRITY, &format!("record {seq} "));
}

#[test]
fn verify_names_a_record_that_was_edited() {
    let change = "UPDATE records SET path = '/harmless'";
    assert_verify_names_the_record_after(&trial!("sqlite3"), change, "records_are_not_changed");
}

#[test]
fn verify_names_a_record_that_was_removed() {
    assert_verify_names_the_record_after(
        &trial!("sqlite3"),
        "DELETE FROM records",
        "records_are_not_removed",
    );
}

#[test]
fn hostile_file_names_are_recorded_exactly_and_printed_inert() {
    let trial = trial!();
    let names = [
        "\x1b[2J\x1b]0;title\x07",
        "a\n    99 forged line\r",
        "\u{9b}31m",
        "\u{202e}fdp.exe",
        "'; DROP TABLE records; --",
    ];
    for name in names.map(str::as_bytes).into_iter().chain([&b"\xff\\"[..]]) {
        fs::write(trial.vault().join(OsStr::from_bytes(name)), "").unwrap();
    }
    let expected: Vec<_> = names.iter().chain(&[r"\xff\\"]).map(|name| format!("/{name}")).collect();
    let records = trial.await_records(expected.len(), "--action file.create");
    assert_eq!(records.into_iter().filter_map(|record| record.path).collect::<Vec<_>>(), expected);

    for format in ["", "--json"] {
        let shown =
            trial.run("auditor", &format!("strongroom-audit query --action file.create {format}")).succeeds();
        assert_eq!(shown.lines().count(), expected.len(), "{shown:?}");
        assert!(shown.chars().all(|c| matches!(c, ' '..='~' | '\n')), "{shown:?}");
    }
    trial.verify().succeeds();
}

#[test]
fn the_super_admins_account_does_not_open_the_audit_service() {
    let trial = trial!();
    for file in ["auditor.toml", "auditor-site.json"] {
        fs::copy(trial.path("home/auditor").join(file), trial.path("home/superadmin").join(file)).unwrap();
    }
    trial.configure("home/superadmin/auditor.toml", "name", "\"superadmin\"");
    trial.run("superadmin", "strongroom-audit query --code-file home/auditor/code").fails(DENIED, "password");
    trial.run("superadmin", "strongroom login").succeeds();
    fs::write(trial.path("token"), trial.kept_session("superadmin").expose()).unwrap();
    trial.run("superadmin", "strongroom-audit query --token-file token").fails(DENIED, "unknown");
    trial.await_record("--actor superadmin --action audit.login --outcome denied");
}

#[test]
fn with_files_named_by_id_no_path_reaches_the_audit_log() {
    let trial = trial!();
    trial.run("admin", "strongroom-admin settings audit-files ids").succeeds();
    trial.restart();
    let (old, new) = (trial.vault().join("patient-smith"), trial.vault().join("patient-jones"));
    save(&old, b"x").unwrap();
    trial.run("researcher1", "strongroom snapshot create home first").succeeds();
    let restored = trial.run("researcher1", "strongroom snapshot restore home first patient-smith");
    restored.fails(FAILED, "exists");
    fs::rename(&old, &new).and_then(|()| fs::remove_file(&new)).unwrap();
    trial.await_record("--action file.remove");
    let log = trial.run("auditor", "strongroom-audit query --json --actor researcher1").succeeds();
    assert!(!log.contains("patient") && log.contains("\"file\":2"), "{log}");
}
