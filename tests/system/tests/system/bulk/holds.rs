//! What an administrator has done on purpose, no list undoes in passing.

use strongroom_system_tests::{DENIED, trial};

use super::{IMPORT, assert_bad_rows, save};
use crate::rules::Site;

const HELD: &str = "researcher2 was deactivated: stolen";

#[test]
fn no_roster_or_filter_reactivates_an_account_unless_told_to() {
    let site = Site::of(trial!());
    site.enrol(&["ada"]);
    site.does("admin", "user deactivate researcher2,ada --reason stolen");
    for state in ["Active", "active-escrow"] {
        save(&site, format!("Login,Status\nresearcher2,{state}\n"));
        assert_bad_rows(&site, "superadmin", IMPORT, DENIED, &[(2, HELD)]);
    }
    assert_bad_rows(&site, "admin", "user activate --roster roster.csv", DENIED, &[(2, HELD)]);
    site.refuses("admin", "user activate --where team=lab", "account.state researcher2", HELD);
    // She is in no team, so the importer cannot see that she is deactivated.
    save(&site, "account,team,state\nada,lab,active\n");
    assert_bad_rows(&site, "subadmin", IMPORT, DENIED, &[(2, "ada was deactivated: stolen")]);

    site.does("admin", "user activate --where team=lab --reactivate; user activate ada --team lab");
    assert_eq!(site.column("admin", "user list --where state!=active", "name"), [""; 0]);
}

#[test]
fn no_roster_or_filter_replaces_the_reason_for_a_deactivation() {
    let site = Site::of(trial!());
    site.does("admin", "user deactivate researcher2 --reason stolen");
    save(&site, "account,state,reason\nresearcher2,deactivated,on leave\n");
    for line in [IMPORT, "user deactivate --roster roster.csv --reason over"] {
        let (outcome, _) = site.changes_nothing("admin", line);
        assert!(outcome.stderr.contains("keep their reasons: researcher2"), "{line}: {}", outcome.stderr);
        outcome.succeeds();
    }
    site.does("admin", "user deactivate --where team=lab --reason over");
    assert_eq!(site.column("admin", "user list --where team=lab", "reason"), ["over", "stolen"]);
    site.changes("admin", "user deactivate researcher2 --reason found", &["account.reason *stolen -> found"]);
}

#[test]
fn no_import_lifts_the_hold_on_someone_who_left_their_last_team() {
    let site = Site::of(trial!());
    site.does("admin", "team remove lab researcher2");
    let export = |options| site.does("admin", &format!("user list --where name=res* --csv {options}"));
    let whole = export("");
    let (header, rows) = whole.split_once('\n').unwrap();
    for roster in [
        format!("{}\n{rows}", header.to_uppercase()),
        export("--columns name,role"),
        "account,profile\nresearcher2,user\n".to_owned(),
    ] {
        save(&site, roster);
        site.changes_nothing("admin", IMPORT).0.succeeds();
    }
    for (column, cell) in [("team", "lab"), ("role", "sub-admin"), ("profile", "sub-admin")] {
        save(&site, format!("account,{column}\nresearcher2,{cell}\n"));
        assert_bad_rows(&site, "admin", IMPORT, DENIED, &[(2, "was removed from its last team")]);
    }
}
