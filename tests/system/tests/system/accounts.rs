//! Registering, activating, logging in, and changing a passphrase.

use std::fs;
use std::time::Duration;

use serde_json::{Value, json};
use strongroom_api::{AdminAction, Challenge, Login, LoginRequest, routes};
use strongroom_client::{Client, Method};
use strongroom_common::{FailureKind, RandomId, Result, Timestamp, Token};
use strongroom_keys::{Identity, Signed};
use strongroom_policy::Change;
use strongroom_system_tests::{DENIED, FAILED, INTEGRITY, Trial, is_mounted, trial};
use strongroom_test_assertions::assert_refused;

/// The role, the state and the permissions in `user show --json`.
pub(crate) fn standing(trial: &Trial, name: &str) -> Value {
    let shown = trial.run("superadmin", &format!("strongroom-admin user show {name} --json")).succeeds();
    let account: Value = serde_json::from_str(&shown).unwrap();
    json!([account["role"], account["state"], account["permissions"]])
}

#[test]
fn an_account_is_refused_until_it_is_activated_and_each_step_is_recorded() {
    let trial = trial!();
    trial.register("ada", "ada", &trial.issuer()).succeeds();
    assert_eq!(standing(&trial, "ada"), json!(["user", "new", []]));
    trial.run("ada", "strongroom login").fails(DENIED, "activated");
    trial.mount("ada", "home", &trial.scratch("ada")).fails(DENIED, "activated");

    trial.run("superadmin", "strongroom-admin user activate ada --team lab").succeeds();
    assert_eq!(standing(&trial, "ada")[1], "active");
    trial.run("ada", "strongroom login").succeeds();
    assert!(trial.run("ada", "strongroom status").succeeds().contains("Session:     until"));
    trial.run("ada", "strongroom logout").succeeds();
    assert!(trial.run("ada", "strongroom status").succeeds().contains("Session:     none"));

    let records = trial.await_records(5, "--actor ada");
    let steps: Vec<_> =
        records.iter().map(|record| format!("{} {}", record.action, record.outcome)).collect();
    let refused = "session.login denied";
    assert_eq!(steps, ["account.register ok", refused, refused, "session.login ok", "session.logout ok"]);
    trial.await_record("--actor superadmin --action account.state --object ada --outcome ok");
}

#[test]
fn a_changed_passphrase_opens_the_same_vault_and_the_old_one_opens_nothing() {
    let trial = trial!();
    fs::write(trial.vault().join("notes"), "kept").unwrap();
    trial.unmount("").succeeds();
    fs::write(trial.path("new"), Token::generate().expose()).unwrap();
    trial.run("researcher1", "strongroom passphrase --new-passphrase-file new --work-factor 10").succeeds();

    trial.run("researcher1", "strongroom login").fails(DENIED, "wrong passphrase");
    trial.mount("researcher1", "home --passphrase-file new", &trial.vault()).succeeds();
    assert_eq!(trial.read("mnt/researcher1/notes"), "kept");
    trial.await_record("--actor researcher1 --action client.passphrase --outcome ok");
}

#[test]
fn a_wrong_passphrase_is_refused_even_with_a_session() {
    let trial = trial!();
    let (folder, wrong) = (trial.scratch("second"), "--passphrase-file home/researcher1/passphrase");
    trial.run("researcher2", "strongroom login").succeeds();
    trial.run("researcher2", &format!("strongroom login {wrong}")).fails(DENIED, "wrong passphrase");
    trial.mount("researcher2", &format!("home {wrong}"), &folder).fails(DENIED, "wrong passphrase");
    assert!(!is_mounted(&folder));
}

#[test]
fn a_name_that_is_someone_elses_cannot_be_registered_in_any_case() {
    let trial = trial!();
    trial.register("first", "researcher1", &trial.issuer()).fails(FAILED, "is taken");
    trial.register("second", "Researcher1", &trial.issuer()).fails(FAILED, "is taken");
    trial.register("third", "SiteKey", &trial.issuer()).fails(FAILED, "the site-key admin's");
    trial.run("researcher1", "strongroom login").succeeds();
}

#[test]
fn a_site_that_does_not_lead_to_the_pinned_issuer_is_refused() {
    let trial = trial!();
    let (other, cause) = (Identity::generate().public().signing_key, "do not lead to the pinned issuer");
    trial.register("ada", "ada", &other.to_string()).fails(INTEGRITY, cause);
    trial.run("superadmin", "strongroom-admin user show ada").fails(FAILED, "there is no account ada");
    trial.configure("home/researcher2/config.toml", "issuer", &format!("\"{other}\""));
    trial.run("researcher2", "strongroom login").fails(INTEGRITY, cause);
}

fn signed_login(client: &Client, account: &str) -> Signed<Login> {
    let Challenge { challenge } = client.anonymous(Method::POST, routes::CHALLENGES).receive_json().unwrap();
    client.sign(&Login { account: account.parse().unwrap(), challenge }).unwrap()
}

#[test]
fn a_login_works_once_and_only_with_the_accounts_own_key() {
    let trial = trial!();
    let client = trial.client("researcher2");
    let log_in = |login: &Signed<Login>| {
        let request = LoginRequest { login: login.clone(), code: None, totp: None };
        client.anonymous(Method::POST, routes::SESSION).json(&request).send()
    };
    let login = signed_login(&client, "researcher2");
    log_in(&login).unwrap();
    assert_refused(log_in(&login), FailureKind::LoginRequired, "the challenge is used up");
    assert_refused(
        log_in(&signed_login(&client, "superadmin")),
        FailureKind::Denied,
        "that name and that key",
    );
    trial.await_records(2, "--action session.login --outcome denied");
}

#[test]
fn an_admin_action_runs_once_and_only_under_the_admins_own_signature() {
    let trial = trial!();
    trial.register("ada", "ada", &trial.issuer()).succeeds();
    let admin = trial.client("superadmin");
    let send = |action: &Signed<AdminAction>| -> Result<()> {
        admin.call(Method::POST, routes::ADMIN_ACTIONS, |call| call.json(action).send())
    };
    let action = AdminAction {
        id: RandomId::generate(),
        expires: Timestamp::now().plus(Duration::from_mins(5)),
        dry_run: false,
        changes: vec![
            Change::TeamMember {
                team: "lab".parse().unwrap(),
                account: "ada".parse().unwrap(),
                member: true,
            },
            Change::Activate { account: "ada".parse().unwrap(), fingerprint: None },
        ],
    };
    let forged = trial.client("researcher2").sign(&action).unwrap();
    assert_refused(send(&forged), FailureKind::Denied, "security violation");
    assert_eq!(standing(&trial, "ada")[1], "new");

    let signed = admin.sign(&action).unwrap();
    send(&signed).unwrap();
    assert_eq!(standing(&trial, "ada")[1], "active");
    assert_refused(send(&signed), FailureKind::Denied, "has run already");
    trial.await_record("--actor superadmin --action security.violation");
    trial.await_record("--actor superadmin --action admin.action --outcome denied");
}

#[test]
fn a_rosters_fingerprint_keeps_out_whoever_took_the_name_first() {
    let trial = trial!();
    trial.register("impostor", "ada", &trial.issuer()).succeeds();
    let activate = |identity: Identity| {
        fs::write(
            trial.path("roster"),
            format!("account,fingerprint\nada,{}\n", identity.public().fingerprint()),
        )
        .unwrap();
        trial.run("subadmin", "strongroom-admin user activate --team lab --roster roster")
    };
    activate(Identity::generate()).fails(DENIED, "line 2: ada is registered with other keys");
    activate(trial.identity("impostor")).succeeds();
}
