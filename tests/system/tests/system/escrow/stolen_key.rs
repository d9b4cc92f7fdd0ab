//! What the old key can still do once its recovery has been ordered, and what is known of it.

use std::fs;

use strongroom_api::Listed;
use strongroom_audit_protocol::{Action, Event};
use strongroom_common::{FailureKind, Hash, RandomId, Timestamp};
use strongroom_system_tests::{DENIED, FAILED, MOUNT, trial, wait_until};
use strongroom_test_assertions::assert_refused;

use super::{DESIGNATED, NOTES, Site};

const SHUT_OUT: &str = "this key was reported lost";
const READMIT: &str = "escrow readmit researcher1 --reason found";

#[test]
fn the_old_key_is_shut_out_from_the_orders_execution_until_the_new_one_has_taken_over() {
    let site = Site::of(trial!());
    let (thief, mount, folder) = (site.client("researcher1"), site.process(MOUNT), site.scratch("again"));
    let paper = site.sign(site.request(&site.start_on_a_new_laptop()));
    thief.list(Listed::Vaults, &Default::default()).unwrap();
    site.execute(&paper).succeeds();
    assert_refused(thief.list(Listed::Vaults, &Default::default()), FailureKind::Denied, SHUT_OUT);
    wait_until("the thief's mount to end", || !mount.is_alive());
    site.run("laptop", "strongroom recover finish").fails(DENIED, "has the order been finished?");

    site.admin("user deactivate researcher1 --reason stolen").succeeds();
    site.release_all(&super::QUORUMS, &paper);
    site.finish(&paper).succeeds();
    site.run("laptop", "strongroom recover finish").fails(DENIED, "was deactivated");
    site.admin("user activate researcher1").succeeds();
    site.assert_refused(
        site.mount("researcher1", "home", &folder),
        "session.login --actor researcher1",
        SHUT_OUT,
    );
    site.run("researcher1", "strongroom recover finish").fails(DENIED, "that name and that key");

    for _ in 0..2 {
        site.run("laptop", "strongroom recover finish").succeeds();
    }
    site.mount("laptop", "home", &folder).succeeds();
    assert_eq!(fs::read_to_string(folder.join("notes")).unwrap(), NOTES);
    site.await_record("--actor researcher1 --action client.recover");
    site.verify().succeeds();
}

#[test]
fn an_order_that_is_cancelled_or_expires_keeps_the_key_out_until_a_super_admin_readmits_it() {
    let site = Site::of(trial!("sqlite3"));
    let (request, log_in) = (site.start_on_a_new_laptop(), || site.run("researcher1", "strongroom login"));
    assert!(!site.cancel(&site.request(&request)).contains("shut out"));
    log_in().succeeds();

    let said = site.cancel(&site.order(&request));
    log_in().fails(DENIED, "The order is cancelled");
    let why = || site.admin("why researcher1 login").succeeds();
    assert!(why().starts_with("Denied") && why().contains("key was reported lost"), "{}", why());
    assert!(said.contains("The key stays shut out") && said.contains("escrow readmit researcher1"), "{said}");

    let paper = site.order(&request);
    site.assert_refused(site.admin(READMIT), "recovery.readmit", "cancel it first");
    site.registry(&format!(
        "UPDATE orders SET requested = json_set(requested, '$.expires', requested ->> '$.issued') WHERE id = '{}'",
        paper.id
    ));
    log_in().fails(DENIED, "The order is expired");
    assert_eq!(site.status().matches("escrow readmit researcher1").count(), 1);

    site.run("admin", &format!("strongroom-admin {READMIT}")).fails(DENIED, "only a super-admin");
    site.admin(READMIT).succeeds();
    log_in().succeeds();
    assert!(why().starts_with("Allowed"));
    site.admin(READMIT).fails(FAILED, "no order shuts out");
    let record = site.await_record("--actor superadmin --action recovery.readmit --outcome ok");
    assert_eq!(record.details["order"], paper.id);
}

#[test]
fn a_super_admin_cannot_shut_out_their_own_key() {
    let site = Site::of(trial!());
    site.admin("user escrow superadmin").succeeds();
    site.run("superadmin", "strongroom login").succeeds();
    site.run("superadmin", "strongroom recover start --work-factor 10").succeeds();
    let paper = site.sign(site.request(&format!(
        "recovery superadmin --to home/superadmin/receiving-key.json --designated {DESIGNATED} --reason copied"
    )));
    site.execute(&paper).fails(DENIED, "another super-admin executes it");
    site.admin("user role admin super-admin").succeeds();
    site.run("admin", &format!("strongroom-admin order execute {}.order", paper.name)).succeeds();
    site.admin("escrow status").fails(DENIED, SHUT_OUT);
}

#[test]
fn what_the_old_key_reports_late_is_on_record_and_cannot_shut_the_vault() {
    let site = Site::of(trial!());
    let (thief, vault) =
        (site.client("researcher1"), site.await_record("--action mount.commit").vault.unwrap());
    thief.session().unwrap();
    site.deliver(&site.lose_key());
    site.run("researcher1", "strongroom recover finish").succeeds();

    let event = |action| {
        Event::now(Action::named(action)).by(&thief.profile().account).in_vault(vault.parse().unwrap())
    };
    let invented = event("mount.commit")
        .with("sequence", Timestamp::now().micros())
        .with("commit", Hash::ZERO)
        .with("term", RandomId::generate());
    site.report_as(&thief, &[event("file.open").at_path(b"/just-before"), invented]);
    let read = site.await_record("--actor researcher1 --action file.open --path /just-before");
    assert_eq!(site.await_record("--action audit.retired-key --object user:researcher1").seq, read.seq - 1);
    wait_until("the alert", || {
        site.run("auditor", "strongroom-audit alerts").stdout.contains("a recovery has retired")
    });

    site.up();
    fs::write(site.vault().join("later"), "mine").unwrap();
    site.await_record("--actor researcher1 --action file.create --path /later");
    assert_eq!(site.records("--action audit.retired-key").len(), 1);
    site.verify().succeeds();
}
