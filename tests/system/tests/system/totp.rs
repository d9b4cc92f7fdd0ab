//! The second factor, with `oathtool` as the authenticator.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use strongroom_api::{Challenge, LoggedIn, Login, LoginRequest, TotpChange, routes};
use strongroom_client::Method;
use strongroom_common::{FailureKind, Result, Timestamp, Token};
use strongroom_system_tests::{
    DENIED, MOUNT, Outcome, Run, SERVER, Signal, Trial, UNAVAILABLE, files_holding, is_mounted, save, spawn,
    trial, wait_until,
};
use strongroom_test_assertions::assert_refused;

/// A code works once, so each that a test needs is for the step after the last.
pub(crate) struct Authenticator {
    key: String,
    step: i64,
}

impl Authenticator {
    pub(crate) fn code(&mut self) -> String {
        let now = || Timestamp::now().micros() / 30_000_000;
        self.step = now().max(self.step + 1);
        wait_until("the service to take the next code", || self.step <= now() + 1);
        let mut tool = Command::new("oathtool");
        tool.args(["--totp", "--base32", &format!("--now=@{}", self.step * 30), &self.key])
            .outcome()
            .succeeds()
    }

    /// Runs `totp enroll`, and types what `answer` makes of the code.
    fn try_enroll(trial: &Trial, account: &str, answer: impl FnOnce(String) -> String) -> Option<Self> {
        let mut command = trial.command(account, "strongroom totp enroll --new-code-file -");
        let mut child =
            spawn(command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null())).unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(|line| line.unwrap());
        let key = lines.find_map(|line| line.strip_prefix("Key: ").map(str::to_owned)).unwrap();
        let mut app = Self { key, step: 0 };
        child.stdin.take().unwrap().write_all(answer(app.code()).as_bytes()).unwrap();
        child.wait().unwrap().success().then_some(app)
    }

    pub(crate) fn enroll(trial: &Trial, account: &str) -> Self {
        Self::try_enroll(trial, account, |code| code).expect("the right code enrols")
    }
}

pub(crate) fn with_code(trial: &Trial, account: &str, line: &str, code: &str) -> Outcome {
    fs::write(trial.path("code"), code).unwrap();
    trial.run(account, &format!("{line} --code-file code"))
}

/// Runs with no terminal, so that nothing can be asked.
pub(crate) fn unattended(trial: &Trial, account: &str, line: &str) -> Outcome {
    trial.run(account, &format!("setsid --wait {line}"))
}

/// Has every session begun that much earlier.
pub(crate) fn age_sessions(trial: &Trial, hours: u32) {
    let update = format!("UPDATE sessions SET expires = expires - {hours} * 3600000000");
    trial.sql("server/registry.db", &format!("PRAGMA busy_timeout = 9000; {update}"));
}

fn log_in(trial: &Trial, account: &str, voucher: &Token, totp: Option<TotpChange>) -> Result<Token> {
    let client = trial.client(account);
    let Challenge { challenge } = client.anonymous(Method::POST, routes::CHALLENGES).receive_json()?;
    let login = client.sign(&Login { account: account.parse()?, challenge })?;
    let call = client.anonymous(Method::POST, routes::SESSION).bearer(voucher).json(&LoginRequest {
        login,
        code: None,
        totp,
    });
    call.receive_json().map(|answer: LoggedIn| answer.session.token)
}

#[test]
fn after_enrolment_a_login_needs_a_code_which_works_once() {
    let trial = trial!("oathtool");
    assert!(Authenticator::try_enroll(&trial, "researcher2", |code| format!("1{code}")).is_none());
    unattended(&trial, "researcher2", "strongroom login").succeeds();

    let mut app = Authenticator::enroll(&trial, "researcher2");
    unattended(&trial, "researcher2", "strongroom login").fails(DENIED, "a one-time code is needed");
    with_code(&trial, "researcher2", "strongroom login", "12345").fails(DENIED, "code is wrong");
    let code = app.code();
    with_code(&trial, "researcher2", "strongroom login", &code).succeeds();
    with_code(&trial, "researcher2", "strongroom login", &code).fails(DENIED, "has been used");

    let enrolled = trial.await_record("--action account.totp --object researcher2 --outcome ok");
    assert_eq!([&enrolled.details["before"], &enrolled.details["after"]], ["false", "true"]);
    trial.await_records(3, "--actor researcher2 --action session.login --outcome denied");
    trial.down();
    assert_eq!(files_holding(&app.key, trial.root(), &[]), Vec::<std::path::PathBuf>::new());
}

#[test]
fn a_mount_outlives_enrolment_and_a_new_one_needs_a_login_or_a_code() {
    let trial = trial!("oathtool");
    let mut app = Authenticator::enroll(&trial, "researcher1");
    wait_until("the mount to log in again", || save(&trial.vault().join("after"), b"x").is_ok());
    trial.unmount("").succeeds();
    unattended(&trial, "researcher1", "strongroom mount home mnt/researcher1").succeeds();

    trial.run("researcher1", "strongroom lock").succeeds();
    unattended(&trial, "researcher1", "strongroom mount home mnt/researcher1")
        .fails(DENIED, "code is needed");
    with_code(&trial, "researcher1", "strongroom mount home mnt/researcher1", &app.code()).succeeds();
    assert_eq!(trial.read("mnt/researcher1/after"), "x");
}

#[test]
fn only_a_session_that_had_a_code_vouches_and_never_for_a_change_of_factor() {
    let trial = trial!("oathtool");
    let before = trial.client("researcher2").session().unwrap().token;
    Authenticator::enroll(&trial, "researcher2");
    Authenticator::enroll(&trial, "subadmin");
    let kept = |account: &str| trial.kept_session(account);
    let vouched = log_in(&trial, "researcher2", &kept("researcher2"), None).unwrap();
    for (voucher, totp) in [
        (before, None),
        (vouched, None),
        (kept("subadmin"), None),
        (kept("researcher2"), Some(TotpChange::Remove)),
    ] {
        assert_refused(
            log_in(&trial, "researcher2", &voucher, totp),
            FailureKind::CodeRequired,
            "one-time code",
        );
    }
}

#[test]
fn guessing_codes_is_throttled() {
    let trial = trial!("oathtool");
    let mut app = Authenticator::enroll(&trial, "researcher2");
    let throttled = |_| with_code(&trial, "researcher2", "strongroom login", "1").code == Some(UNAVAILABLE);
    assert!((0..15).any(throttled));
    with_code(&trial, "researcher2", "strongroom login", &app.code())
        .fails(UNAVAILABLE, "too many one-time codes");
}

#[test]
fn a_factor_is_removed_with_its_code_or_by_an_admin_but_not_by_a_session() {
    let trial = trial!("oathtool");
    let mut app = Authenticator::enroll(&trial, "admin");
    trial.run("admin", "strongroom-admin user reset-totp admin").fails(DENIED, "only with a code");
    unattended(&trial, "admin", "strongroom totp remove").fails(DENIED, "code is needed");
    with_code(&trial, "admin", "strongroom totp remove", &app.code()).succeeds();
    unattended(&trial, "admin", "strongroom login").succeeds();

    Authenticator::enroll(&trial, "researcher2");
    trial.run("subadmin", "strongroom-admin user reset-totp researcher2").fails(DENIED, "lacks account.totp");
    trial.run("admin", "strongroom-admin user reset-totp researcher2").succeeds();
    unattended(&trial, "researcher2", "strongroom login").succeeds();
    trial.await_record("--actor admin --action account.totp --object researcher2 --outcome ok");
}

#[test]
fn a_site_that_requires_a_factor_shuts_out_whoever_has_none_until_they_enrol() {
    let trial = trial!("oathtool");
    trial.run("admin", "strongroom-admin settings require-totp admins").succeeds();
    trial.run("superadmin", "strongroom-admin user list").fails(DENIED, "requires a second factor");
    trial.run("researcher2", "strongroom login").succeeds();

    let (mut app, mount) = (Authenticator::enroll(&trial, "admin"), trial.process(MOUNT));
    trial.run("admin", "strongroom-admin settings require-totp everyone").succeeds();
    wait_until("the mount to be cut off", || !mount.is_alive());
    assert!(!is_mounted(&trial.vault()));
    with_code(&trial, "admin", "strongroom totp remove", &app.code())
        .fails(DENIED, "replaced but not removed");
}

#[test]
fn after_twelve_hours_a_mounts_session_is_good_for_its_vault_alone() {
    let trial = trial!("oathtool", "sqlite3");
    Authenticator::enroll(&trial, "researcher1");
    let vouched = log_in(&trial, "researcher1", &trial.kept_session("researcher1"), None).unwrap();
    let (client, vault) =
        (trial.client("researcher1"), trial.await_record("--action vault.create").vault.unwrap());
    let list = || {
        client
            .anonymous(Method::POST, "/v1/listings/vaults")
            .bearer(&vouched)
            .json(&serde_json::json!({}))
            .send()
    };
    list().unwrap();
    let ask_conditions = || {
        client.anonymous(Method::GET, &routes::fill(routes::CONDITIONS, &[&vault])).bearer(&vouched).send()
    };
    // Each use extends it, and none makes it young again.
    for hours in [13, 27 * 24, 27 * 24] {
        age_sessions(&trial, hours);
        ask_conditions().unwrap();
        assert_refused(list(), FailureKind::LoginRequired, "has ended");
    }
    trial.await_records(2, "--actor researcher1 --action session.extend");
    age_sessions(&trial, 30 * 24);
    assert_refused(ask_conditions(), FailureKind::LoginRequired, "has ended");
}

#[test]
fn a_mount_that_lacks_only_a_code_is_locked_and_saves_its_changes_at_the_next_login() {
    let trial = trial!("oathtool", "sqlite3");
    let (mut app, mount) = (Authenticator::enroll(&trial, "researcher1"), trial.process(MOUNT));
    wait_until("the mount to log in again", || save(&trial.vault().join("first"), b"").is_ok());
    let asked = trial.records("--action session.code-wanted").len();
    trial.process(SERVER).end_with(Signal::KILL);
    fs::write(trial.vault().join("unsaved"), "kept").unwrap();
    age_sessions(&trial, 31 * 24);
    trial.start_daemon(SERVER);
    wait_until("the mount to be cut off", || !is_mounted(&trial.vault()));
    let status = trial.run("researcher1", "strongroom status").succeeds();
    assert!(status.contains("Run `strongroom login`") && status.contains("still saving"), "{status}");

    with_code(&trial, "researcher1", "strongroom login", &app.code()).succeeds();
    wait_until("the mount to end", || !mount.is_alive());
    trial.mount("researcher1", "home", &trial.vault()).succeeds();
    assert_eq!(trial.read("mnt/researcher1/unsaved"), "kept");
    let asked = trial.records("--action session.code-wanted").len() - asked;
    assert!(asked <= 4, "while it waited, it tried {asked} logins");
}

#[test]
fn a_login_that_is_refused_leaves_the_earlier_session() {
    let trial = trial!("oathtool");
    let code = Authenticator::enroll(&trial, "researcher2").code();
    with_code(&trial, "researcher2", "strongroom login", &code).succeeds();
    with_code(&trial, "researcher2", "strongroom login", &code).fails(DENIED, "has been used");
    unattended(&trial, "researcher2", "strongroom vault list").succeeds();
}
