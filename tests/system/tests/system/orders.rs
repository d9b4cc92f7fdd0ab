//! The site key's orders.

use std::fs;
use std::time::Duration;

use serde_json::Value;
use strongroom_common::{RandomId, SiteId, Timestamp};
use strongroom_keys::{Algorithm, Instruction, Order, Signed, SigningKey};
use strongroom_system_tests::{DENIED, FAILED, Outcome, Trial, trial};

use crate::accounts::standing;

const HOUR: Duration = Duration::from_hours(1);

/// An order to make researcher2 the first super-admin, if they have the keys of `keys_of`.
fn appointment(trial: &Trial, keys_of: &str) -> Order {
    let (account, identity) = ("researcher2".parse().unwrap(), trial.identity(keys_of).public());
    let instruction = Instruction::FirstSuperAdmin { account, identity: identity.into() };
    Order {
        id: RandomId::generate(),
        issued: Timestamp::now(),
        expires: Timestamp::now().plus(HOUR),
        instruction,
    }
}

fn sign_for(site: SiteId, trial: &Trial, order: &Order) -> String {
    Signed::sign(order, site, &trial.key::<SigningKey>("sitekey", "site.key")).unwrap().to_json()
}

fn sign(trial: &Trial, order: &Order) -> String {
    sign_for(trial.site().id(), trial, order)
}

fn execute(trial: &Trial, envelope: &str) -> Outcome {
    fs::write(trial.path("order"), envelope).unwrap();
    trial.run("researcher2", "strongroom-admin order execute order")
}

/// Makes the site as it was before its first order, so that only an order's own fault refuses it.
fn remove_the_super_admin(trial: &Trial) {
    trial.down();
    trial.sql(
        "server/registry.db",
        "UPDATE directory SET record = json_set(record, '$.role', 'admin') WHERE name = 'superadmin'",
    );
    trial.up();
}

#[test]
fn an_order_runs_once_even_across_a_restart() {
    let trial = trial!("sqlite3");
    remove_the_super_admin(&trial);
    execute(&trial, &trial.read("ceremony/first-super-admin.order")).fails(DENIED, "has run already");
    assert_eq!(standing(&trial, "superadmin")[0], "admin");
    trial.await_record("--action order.execute --outcome denied");
}

#[test]
fn an_order_in_url_safe_base64_is_the_same_order() {
    let trial = trial!("sqlite3");
    remove_the_super_admin(&trial);
    let standard = sign(&trial, &appointment(&trial, "researcher2"));
    let mut other: Value = serde_json::from_str(&standard).unwrap();
    for place in ["/payload", "/signatures/0/sig"] {
        let text = other.pointer_mut(place).unwrap();
        *text = text.as_str().unwrap().replace('+', "-").replace('/', "_").replace('=', "").into();
    }
    execute(&trial, &other.to_string()).succeeds();
    for again in [&standard, &other.to_string()] {
        execute(&trial, again).fails(DENIED, "has run already");
    }
    let record = trial.await_record("--action order.execute --outcome denied");
    assert_eq!(record.details["signed"], standard);
    let start = &record.object.unwrap()[..8];
    trial.await_record(&format!("--about {start} --action account.role --object researcher2"));
}

#[test]
fn there_is_no_second_first_super_admin() {
    let trial = trial!();
    let order = sign(&trial, &appointment(&trial, "researcher2"));
    execute(&trial, &order).fails(DENIED, "has its first super-admin already");
    assert_eq!(standing(&trial, "researcher2")[0], "user");
}

#[test]
fn an_order_that_the_site_key_did_not_sign_for_this_site_is_a_recorded_violation() {
    let trial = trial!("sqlite3");
    remove_the_super_admin(&trial);
    let order = appointment(&trial, "researcher2");
    let parse = |envelope: &str| serde_json::from_str::<Value>(envelope).unwrap();
    let mut altered = parse(&trial.read("ceremony/first-super-admin.order"));
    altered["payload"] = parse(&sign(&trial, &order))["payload"].take();
    let signed_by = |key: SigningKey| Signed::sign(&order, trial.site().id(), &key).unwrap().to_json();

    let forgeries = [
        (altered.to_string(), "is not signed by"),
        (signed_by(SigningKey::generate(Algorithm::P256)), "is not signed by"),
        (signed_by(trial.key("issuer", "issuer.key")), "is not signed by"),
        (sign_for(SiteId::generate(), &trial, &order), "not for this site"),
    ];
    for (envelope, cause) in &forgeries {
        execute(&trial, envelope).fails(DENIED, cause);
    }
    let records = trial.await_records(forgeries.len(), "--action security.violation --outcome denied");
    for (record, (envelope, _)) in records.iter().zip(&forgeries) {
        assert_eq!(parse(&record.details["signed"]), parse(envelope));
    }
    // The forgeries did not use up the real order's id.
    execute(&trial, &sign(&trial, &order)).succeeds();
}

#[test]
fn an_order_that_has_expired_or_names_other_keys_appoints_nobody() {
    let trial = trial!("sqlite3");
    remove_the_super_admin(&trial);
    let expired = Order { expires: Timestamp::now().minus(HOUR), ..appointment(&trial, "researcher2") };
    execute(&trial, &sign(&trial, &expired)).fails(DENIED, "expired");
    execute(&trial, &sign(&trial, &appointment(&trial, "researcher1"))).fails(DENIED, "other keys");
    trial.run("researcher2", "strongroom-admin settings show").fails(DENIED, "for admins");
    trial.await_records(2, "--action order.execute --outcome denied");

    execute(&trial, &sign(&trial, &appointment(&trial, "researcher2"))).succeeds();
    trial.run("researcher2", "strongroom-admin settings show").succeeds();
}

#[test]
fn the_operator_and_the_site_key_together_replace_a_super_admin_who_cannot_log_in() {
    let trial = trial!();
    let vacate = |name| trial.strongroomd(&format!("vacate server {name}"));
    vacate("superadmin").fails(FAILED, "stop the service");
    trial.down();
    vacate("admin").fails(FAILED, "not the site's only active super-admin");
    vacate("superadmin").succeeds();
    trial.up();
    trial.run("superadmin", "strongroom login").fails(DENIED, "vacated");
    execute(&trial, &sign(&trial, &appointment(&trial, "researcher2"))).succeeds();
    trial.run("researcher2", "strongroom-admin user activate superadmin").succeeds();
    trial.await_record("--action service.vacate --object superadmin");
}
