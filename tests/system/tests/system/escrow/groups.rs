//! Forming and changing groups, escrow at login, handovers and drills.

use strongroom_api::escrow::PAGE;
use strongroom_system_tests::{DENIED, FAILED, INTEGRITY, USAGE, trial};

use super::Site;
use crate::accounts::standing;

const SHARES_OF_A: &str =
    "SELECT pending, count(*) FROM deals JOIN holders ON deal = id WHERE escrow_group = 'a' GROUP BY pending";

impl Site {
    pub(super) fn assert_waits(&self, whom: &str) {
        assert!(self.status().contains(&format!("handover waits for {whom}")), "{}", self.status());
    }

    fn new_account(&self, name: &str) {
        self.register(name, name, &self.issuer()).succeeds();
        self.admin(&format!("user activate {name} --team lab")).succeeds();
    }
}

#[test]
fn a_key_is_escrowed_at_login_only_when_a_super_admin_has_asked() {
    let site = Site::of(trial!());
    let escrowed = || site.admin("escrow list --csv --columns name").succeeds();
    site.new_account("ada");
    assert_eq!(site.run("ada", "strongroom login").stderr, "");
    site.run("admin", "strongroom-admin user escrow ada").fails(DENIED, "only a super-admin");
    site.run("admin", "strongroom-admin escrow list").fails(DENIED, "only a super-admin");
    assert!(!escrowed().contains("ada"));

    site.admin("user escrow ada").succeeds();
    let told = site.mount("ada", "home", &site.scratch("ada")).stderr;
    assert!(
        told.contains("now in escrow") && told.contains("a (2 of escrow-a1, escrow-a2, escrow-a3)"),
        "{told}"
    );
    assert!(escrowed().contains("ada") && standing(&site, "ada")[1] == "active");

    site.run("admin", "strongroom-admin settings escrow-new-accounts yes")
        .fails(DENIED, "only a super-admin");
    site.admin("settings escrow-new-accounts yes").succeeds();
    site.new_account("bob");
    assert!(site.run("bob", "strongroom login").stderr.contains("now in escrow"));
    site.await_record("--actor bob --action escrow.deposit --outcome ok");
}

#[test]
fn nothing_is_escrowed_with_too_few_groups_or_members() {
    let site = Site::of(trial!());
    site.admin("user escrow admin").succeeds();
    let assert_waits =
        || assert!(site.run("admin", "strongroom login").stderr.contains("at least three groups"));
    assert!(
        site.admin("order request groups --remove escrow-a3 --out unsigned")
            .succeeds()
            .contains("NO NEW KEY CAN BE ESCROWED")
    );
    site.order("groups --remove escrow-a3");
    assert_waits();
    site.try_request("groups --add a=ceremony/escrow-a3.enrolment").0.fails(DENIED, "finish its handover");
    site.order(&format!("groups --add a={} --retire c", site.enrol("escrow-a4")));
    assert_waits();
    assert_eq!(standing(&site, "admin")[1], "active-escrow");
}

#[test]
fn a_roster_that_breaks_a_rule_is_refused_before_anyone_signs() {
    let site = Site::of(trial!());
    let extra: String = ["x", "y", "z"].map(|name| format!(" --add a={}", site.enrol(name))).concat();
    for (change, cause) in [
        ("--add b=ceremony/escrow-a1.enrolment", "has two places"),
        ("--quorum a=1", "a quorum of two or more"),
        ("--quorum a=4", "would need 4 of 3"),
        (&extra, "at most five members"),
        ("--allow-files no", "forbids keys in files"),
        ("--delete c", "could not recover 2 escrows"),
        ("--delete c --give-up-escrows 1", "pass --give-up-escrows 2"),
        (
            "--remove escrow-a1 --remove escrow-a2 --add a=x.enrolment --add a=y.enrolment",
            "could not recover 2 escrows",
        ),
    ] {
        site.assert_refused(site.try_request(&format!("groups {change}")).0, "order.request", cause);
    }
    site.register("lookalike", "escrow-al", &site.issuer()).fails(FAILED, "an escrow user's");
    site.new_account("yy");
    site.add_home("twin");
    site.officer(
        "twin",
        "init yy --invitation invitation.json --in-file --work-factor 10 --out twin.enrolment",
    )
    .succeeds();
    site.try_request("groups --add a=twin.enrolment").0.fails(FAILED, "the name yy is taken");

    let (first, second) =
        (site.sign(site.request("groups --quorum a=3")), site.sign(site.request("groups --quorum b=3")));
    site.execute(&first).succeeds();
    site.assert_refused(site.execute(&second), "order.execute", "another roster has taken effect");
}

#[test]
fn a_member_is_replaced_and_the_old_shares_go_only_once_the_new_are_proved() {
    let site = Site::of(trial!("sqlite3"));
    let paper = site.order(&format!("groups --remove escrow-a3 --add a={}", site.enrol("escrow-a4")));
    assert_eq!(standing(&site, "researcher2")[1], "active-escrow");
    site.assert_waits("enough of escrow-a1, escrow-a2 to run");
    assert!(site.officer("escrow-b1", "pass --yes").succeeds().contains("passed on: 0"));
    site.officer("escrow-a2", "pass").fails(USAGE, "pass --yes");
    let told = site.officer("escrow-a2", "pass --yes").succeeds();
    assert!(
        told.contains("passed on: 2") && told.contains(&site.officer("escrow-a1", "words").succeeds()),
        "{told}"
    );
    assert!(site.officer("escrow-a1", "deal --yes").succeeds().contains("afresh: 0"));
    site.officer("escrow-a1", "pass --yes").succeeds();
    site.assert_waits("escrow-a1 to run");
    let newcomers_words = site.officer("escrow-a4", "words").succeeds();
    assert!(site.officer("escrow-a1", "deal --yes").succeeds().contains(&newcomers_words));

    site.registry("UPDATE holders SET share = x'00' WHERE member = 'escrow-a4'");
    site.officer("escrow-a4", "accept")
        .fails(INTEGRITY, "escrow-a4's share of researcher1's escrow is damaged");
    assert_eq!(site.registry(SHARES_OF_A), "0|4");
    site.officer("escrow-a1", "deal --yes").succeeds();
    for member in ["escrow-a1", "escrow-a2", "escrow-a4"] {
        assert_eq!(site.registry(SHARES_OF_A), "0|4\n1|6");
        site.officer(member, "accept").succeeds();
    }
    assert_eq!(site.registry(SHARES_OF_A), "0|6");
    assert!(
        !site.status().contains("handover waits") && site.registry("SELECT count(*) FROM releases") == "0"
    );
    assert!(
        site.admin(&format!("escrow transcript {}", paper.id))
            .succeeds()
            .contains("escrow-a4 was the last to prove")
    );
    site.assert_recovers_with(&[
        "escrow-a2",
        "escrow-a4",
        "escrow-b1",
        "escrow-b2",
        "escrow-c1",
        "escrow-c2",
    ]);
}

#[test]
fn a_handover_of_more_than_a_page_takes_up_where_it_stopped() {
    let site = Site::of(trial!("sqlite3"));
    site.admin("settings escrow-new-accounts yes").succeeds();
    for name in (0..PAGE).map(|number| format!("user{number}")) {
        site.new_account(&name);
        site.run(&name, "strongroom login").succeeds();
    }
    site.order(&format!("groups --add a={}", site.enrol("escrow-a4")));
    let run = |member: &str, step: &str, count: usize| {
        let told = site.officer(member, step).succeeds();
        assert!(told.contains(&format!(": {count}.\n")), "{told}");
    };
    run("escrow-a2", "pass --yes", PAGE + 2);
    // As if the sitting had broken off before these were handed in.
    site.registry("DELETE FROM releases WHERE rowid % 13 = 0");
    run("escrow-a2", "pass --yes", 4);
    run("escrow-a3", "pass --yes", PAGE + 2);
    run("escrow-a1", "deal --yes", PAGE + 2);
    run("escrow-a1", "deal --yes", 0);
    (1..=4).for_each(|number| run(&format!("escrow-a{number}"), "accept", PAGE + 2));
    assert_eq!(site.registry("SELECT DISTINCT quorum FROM deals WHERE escrow_group = 'a'"), "3");
}

#[test]
fn a_drill_rebuilds_nothing_and_warns_of_a_group_that_is_one_loss_from_failure() {
    let site = Site::of(trial!("sqlite3"));
    let drill = |member| site.officer(member, "drill");
    assert!(drill("escrow-b1").succeeds().contains("has proved all the shares of escrow-b2, escrow-b3"));
    assert!(drill("escrow-b2").succeeds().contains("may be one loss from failure"));
    assert!(!drill("escrow-b3").succeeds().contains("Warning"));
    assert_eq!(site.registry("SELECT count(*) FROM releases"), "0");

    for (member, warning) in
        [("escrow-b3", "it is one loss from failure"), ("escrow-b2", "CANNOT BE RECOVERED")]
    {
        site.registry(&format!("UPDATE holders SET share = x'00' WHERE member = '{member}'"));
        let found = drill(member);
        assert!(found.stdout.contains(warning), "{}", found.stdout);
        found.fails(INTEGRITY, &format!("{member}'s share of researcher2's escrow is damaged"));
        site.try_request("groups --remove escrow-b1").0.fails(DENIED, "could not recover 2 escrows");
    }
}

#[test]
fn a_group_is_retired_and_deleted_once_its_users_have_escrowed_afresh() {
    let site = Site::of(trial!());
    let members: String = ["d1", "d2", "d3"].map(|name| format!(" --add d={}", site.enrol(name))).concat();
    site.order(&format!("groups {members} --retire c"));
    assert!(site.run("researcher1", "strongroom login").stderr.contains("d (2 of d1, d2, d3)"));
    site.try_request("groups --delete c").0.fails(DENIED, "such as those of researcher2");
    site.order("groups --delete c --give-up-escrows 1");
    assert_eq!(
        site.admin("escrow list --csv --columns name,groups").succeeds(),
        "name,groups\nresearcher1,a b d\n"
    );
    assert_eq!(standing(&site, "researcher2")[1], "active-escrow");
    site.assert_recovers_with(&["escrow-a1", "escrow-a2", "escrow-b1", "escrow-b2", "d1", "d3"]);
}

#[test]
fn a_member_who_is_lost_in_the_middle_of_a_handover_costs_no_escrow() {
    let site = Site::of(trial!());
    site.order(&format!("groups --remove escrow-a3 --add a={}", site.enrol("escrow-a4")));
    for (member, step) in [("a1", "pass --yes"), ("a2", "pass --yes"), ("a1", "deal --yes"), ("a1", "accept")]
    {
        site.officer(&format!("escrow-{member}"), step).succeeds();
    }
    site.try_request("groups --remove escrow-a2").0.fails(DENIED, "could not recover 2 escrows");
    site.officer("escrow-a4", "accept").succeeds();
    site.order(&format!("groups --remove escrow-a2 --add a={}", site.enrol("escrow-a5")));
    site.assert_recovers_with(&[
        "escrow-a1",
        "escrow-a4",
        "escrow-b1",
        "escrow-b2",
        "escrow-c1",
        "escrow-c2",
    ]);
}

#[test]
fn what_was_released_to_a_designated_user_goes_when_they_leave() {
    let site = Site::of(trial!("sqlite3"));
    let paper = site.order(&site.lose_key());
    let words = site.officer(super::DESIGNATED, "words").succeeds();
    assert!(site.release("escrow-b1", &paper).succeeds().contains(&words));
    assert_eq!(site.registry("SELECT count(*) FROM releases"), "1");
    site.order(&format!("groups --remove {}", super::DESIGNATED));
    assert_eq!(site.registry("SELECT count(*) FROM releases"), "0");
}

#[test]
fn any_change_of_a_group_asks_for_fresh_escrows_but_brings_back_none_that_was_removed() {
    let site = Site::of(trial!());
    site.order("groups --quorum a=3");
    site.admin("escrow remove researcher2 --reason archived").succeeds();
    assert!(site.run("researcher1", "strongroom login").stderr.contains("now in escrow"));
    assert_eq!(site.run("researcher2", "strongroom login").stderr, "");
    let told = site.await_records(2, "--sender user:researcher1 --action client.escrow --outcome ok");
    assert!(told[1].details["roster"] == "2" && told[1].details["members"].contains("escrow-c3"), "{told:?}");
}

#[test]
fn after_a_restore_a_roster_skips_the_numbers_that_members_have_seen() {
    let site = Site::of(trial!());
    site.strongroomd("backup server backups").succeeds();
    site.order("groups --dealer escrow-a2");
    site.officer("escrow-a1", "drill").succeeds();
    site.down();
    site.strongroomd("restore backups server --replace").succeeds();
    site.start_daemons();
    site.officer("escrow-a1", "drill").fails(INTEGRITY, "--serial");
    site.try_request("groups --serial 5000").0.fails(DENIED, "skips at most");
    site.order("groups --dealer escrow-a2 --serial 10");
    site.officer("escrow-a1", "drill").succeeds();
}
