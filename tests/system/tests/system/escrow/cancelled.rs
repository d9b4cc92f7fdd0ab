//! An order's signature outlasts its cancellation. Each tool that would act on it finds out, whatever the registry says.

use std::os::unix::net::UnixStream;
use std::process::Command;

use strongroom_system_tests::{AUDITD, DENIED, FAILED, INTEGRITY, Run, program, trial, wait_until};

use super::{Paper, QUORUMS, Site};

const CANCELLED: &str = "by the audit log superadmin cancelled it";

impl Site {
    /// Cancels an order, and then puts it back in the registry as it was.
    fn cancel_and_reinstate(&self, paper: &Paper) {
        self.registry("CREATE TABLE o AS SELECT * FROM orders; CREATE TABLE r AS SELECT * FROM releases");
        self.cancel(paper);
        self.registry(
            "UPDATE orders SET (stage, delivery) = (SELECT stage, delivery FROM o WHERE o.id = orders.id);
             INSERT INTO releases SELECT * FROM r; DROP TABLE o; DROP TABLE r",
        );
    }
}

#[test]
fn members_are_told_of_a_cancellation_and_release_nothing_for_an_order_that_is_not_in_force() {
    let site = Site::of(trial!("sqlite3"));
    let request = site.lose_key();
    let paper = site.order(&request);
    site.release_all(&QUORUMS, &paper);
    site.cancel_and_reinstate(&paper);
    site.release("escrow-a3", &paper).fails(INTEGRITY, CANCELLED);
    site.finish(&paper).fails(INTEGRITY, CANCELLED);
    site.assert_recorded("security.violation", CANCELLED);
    assert_eq!(site.registry("SELECT (SELECT count(*) FROM releases), count(delivery) FROM orders"), "6|0");

    site.cancel(&paper);
    site.release("escrow-a3", &paper).fails(DENIED, "superadmin cancelled it: \"doubt\"");
    site.officer("escrow-a3", "release").fails(FAILED, "researcher1's lost key, is cancelled");

    let paper = site.sign(site.request(&request));
    site.registry(&format!(
        "UPDATE orders SET stage = '\"executed\"', executed = requested -> '$.issued', signed = '{}' WHERE id = '{}'",
        site.read(&format!("{}.order", paper.name)),
        paper.id
    ));
    site.release("escrow-a3", &paper).fails(INTEGRITY, "nobody has executed it");
}

#[test]
fn nothing_is_passed_on_or_escrowed_for_a_roster_that_was_cancelled() {
    let site = Site::of(trial!("sqlite3"));
    let paper = site.sign(site.request("groups --quorum a=3"));
    site.cancel_and_reinstate(&paper);
    site.execute(&paper).succeeds();
    site.officer("escrow-a2", "pass --yes").fails(INTEGRITY, CANCELLED);
    assert_eq!(site.registry("SELECT count(*) FROM releases"), "0");
    let told = site.run("researcher2", "strongroom login").stderr;
    assert!(told.contains("It has NOT been") && told.contains(CANCELLED), "{told}");
}

#[test]
fn a_colleague_does_not_follow_an_order_that_was_cancelled() {
    let site = Site::of(trial!("sqlite3"));
    let pin = || site.run("researcher2", "strongroom colleague pin researcher1");
    pin().succeeds();
    site.cancel_and_reinstate(&site.deliver(&site.lose_key()));
    site.run("researcher1", "strongroom recover finish").succeeds();
    pin().fails(INTEGRITY, CANCELLED);
}

#[test]
fn a_super_admin_is_told_if_their_cancellation_is_not_in_the_audit_log() {
    let site = Site::of(trial!());
    let paper = site.request("groups");
    // A copy of the audit service, to which the main service reports nothing.
    site.down();
    Command::new("cp").args(["-a", "audit", "copy"]).current_dir(site.root()).outcome().succeeds();
    site.configure("copy/config.toml", "socket", "\"../run/copy.sock\"");
    site.configure("home/superadmin/config.toml", "audit_service", "\"../../run/copy.sock\"");
    site.start_daemons();
    let _copy = program(AUDITD).arg("serve").arg(site.path("copy")).start();
    wait_until("the copy to answer", || UnixStream::connect(site.path("run/copy.sock")).is_ok());
    site.admin(&format!("order cancel {} --reason doubt", paper.id))
        .fails(INTEGRITY, "the audit log does not");
}
