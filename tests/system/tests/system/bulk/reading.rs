//! A roster is taken to mean one thing, or is refused.

use std::fs::File;

use strongroom_system_tests::{DENIED, FAILED, trial};

use super::{IMPORT, assert_bad_rows, save};
use crate::rules::Site;

#[test]
fn a_row_of_data_is_not_taken_for_the_header() {
    let site = Site::of(trial!());
    site.does("admin", "team create annex");
    let add = "team add annex --roster roster.csv";
    save(&site, "Person,Role\nresearcher1,user\nresearcher2,admin\n");
    site.changes_nothing("admin", add).0.fails(FAILED, "line 2 could be a row of data");
    save(&site, "Exported by,Personnel\nLogin,Room\nresearcher2,12\n");
    site.changes(
        "admin",
        &format!("{add} --header-line 2"),
        &["account.teams researcher2: lab -> lab annex"],
    );
}

#[test]
fn what_is_so_already_is_not_asked_for_in_any_column() {
    let site = Site::of(trial!());
    // The admin may change nothing of the super-admin's.
    site.does("superadmin", "team share administrators 2KiB superadmin");
    for roster in [
        "account,role\nsuperadmin,super-admin\n",
        "account,profile,grant\nsuperadmin,super-admin,vault.tag\n",
        "account,team,share\nsuperadmin,administrators,2KiB\n",
    ] {
        save(&site, roster);
        assert_eq!(site.does("admin", IMPORT), "Nothing needs to change.\n", "{roster}");
    }

    // The profile comes first, whichever row has it, and the second import has nothing to add.
    save(&site, "account,profile,revoke\nresearcher2,,vault.tag\nresearcher2,sub-admin,\n");
    site.does("admin", IMPORT);
    let permissions = site.field("researcher2", "permissions");
    assert!(permissions.contains("team.create") && !permissions.contains("vault.tag"), "{permissions}");
    site.changes_nothing("admin", IMPORT).0.succeeds();
}

#[test]
fn every_listing_of_accounts_can_be_imported_again_by_someone_who_may_change_nothing() {
    let site = Site::of(trial!());
    site.does("admin", "team share lab 2KiB researcher1; team add administrators researcher1");
    site.does("admin", "user deactivate researcher2 --reason away");
    site.does("admin", "user revoke subadmin team.members,team.quota,project.members,project.certify");
    for listing in ["team members", "user list", "project members", "project certifications"] {
        save(&site, site.does("subadmin", &format!("{listing} --csv")));
        assert_eq!(site.does("subadmin", IMPORT), "Nothing needs to change.\n", "{listing}");
    }
}

#[test]
fn rows_that_disagree_are_both_refused() {
    let site = Site::of(trial!());
    let rows = "researcher1,study,privacy-training,2099-03-14\nresearcher1,study,privacy-training";
    save(&site, format!("account,project,requirement,expires\n{rows},2098-03-14\n"));
    let both =
        [(2, "line 3 gives researcher1 another expiry"), (3, "line 2 gives researcher1 another expiry")];
    assert_bad_rows(&site, "admin", IMPORT, FAILED, &both);
    save(&site, format!("account,project,requirement,expires\n{rows},14 Mar 2099\n"));
    site.changes("admin", IMPORT, &["account.certifications researcher1: *2099-03-14T23:59:59.000000Z"]);
}

#[test]
fn a_share_takes_its_unit_from_its_title_and_is_never_guessed() {
    let site = Site::of(trial!());
    save(&site, "account;team;share (GB)\nresearcher1;lab;50\nresearcher2;lab;1,5\n");
    let shares =
        ["account.shares researcher1: none -> 50000000000", "account.shares researcher2: none -> 1500000000"];
    site.changes("admin", IMPORT, &shares);
    save(&site, "account,team,share\nresearcher1,lab,1.500 GB\n");
    assert_bad_rows(&site, "admin", IMPORT, FAILED, &[(2, "may be 1500 or 1.5")]);
}

#[test]
fn once_a_roster_has_fingerprints_nobody_is_activated_without_one() {
    let site = Site::of(trial!());
    site.enrol(&["ada"]);
    let (activate, own) = ("user activate --roster roster.csv --team lab", site.field("ada", "fingerprint"));
    let header = "account,team,state,fingerprint\nresearcher1,lab,active,\n";
    save(&site, format!("{header}ada,lab,active,\n"));
    for line in [IMPORT, activate] {
        assert_bad_rows(&site, "admin", line, FAILED, &[(3, "ada would be activated unchecked")]);
    }
    save(&site, format!("{header}ada,lab,active,{own}\nada,lab,active,0000\n"));
    assert_bad_rows(
        &site,
        "admin",
        activate,
        FAILED,
        &[(3, "lines 3 and 4 give ada different fingerprints")],
    );
    save(&site, "account,team,fingerprint\nada,lab,0000\n");
    assert_bad_rows(&site, "admin", IMPORT, DENIED, &[(2, "other keys")]);
    save(&site, format!("{header}ada,lab,active,\nada,,,{own}\n"));
    site.does("admin", IMPORT);
    assert_eq!(site.field("ada", "state"), "active");
}

#[test]
fn a_file_of_any_size_is_refused_by_its_limit_in_little_memory() {
    let site = Site::of(trial!());
    let capped =
        |line: &str| site.run("superadmin", &format!("prlimit --as=1610612736 strongroom-admin {line}"));
    let titles: String = (0..3_000_000).map(|number| format!(",c{number}")).collect();
    for (roster, limit) in [
        (format!("account,role\n{}", "someone,user\n".repeat(2_300_000)), "limit of 200000 rows"),
        (format!("account,role\nada{}\n", ",".repeat(31_000_000)), "line 2 is longer than the limit"),
        (format!("account{titles}\nada\n"), "line 1 is longer than the limit"),
    ] {
        save(&site, roster);
        capped(IMPORT).fails(FAILED, limit);
    }

    File::create(site.path("huge")).unwrap().set_len(8 << 30).unwrap();
    for line in [
        "user import huge",
        "user import roster.csv --map huge",
        "order execute huge",
        "order request groups --add north=huge --out request",
        "order request recovery researcher1 --to huge --designated ada --reason lost --out request",
    ] {
        capped(line).fails(FAILED, "cannot read huge: it is larger than the limit");
    }
}
