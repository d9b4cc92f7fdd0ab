//! Changes to many accounts at once, by a filter or a roster.

mod holds;
mod personnel;
mod reading;

use std::fs;

use strongroom_api::AdminAction;
use strongroom_keys::Signed;
use strongroom_policy::Change;
use strongroom_system_tests::{DENIED, FAILED, Outcome, trial};
use strongroom_test_assertions::assert_fails_with;

use crate::rules::{SUB_ADMINS_REACH, Site};

const IMPORT: &str = "user import roster.csv";

fn save(site: &Site, roster: impl AsRef<[u8]>) {
    fs::write(site.path("roster.csv"), roster).unwrap();
}

/// Asserts that a command changes nothing, ends with `code`, and lists just these lines with these causes.
#[track_caller]
fn assert_bad_rows(site: &Site, account: &str, line: &str, code: i32, expected: &[(u32, &str)]) {
    let (outcome, _) = site.changes_nothing(account, line);
    assert_listed(&outcome, expected);
    outcome.fails(code, "nothing was changed");
}

#[track_caller]
fn assert_listed(outcome: &Outcome, expected: &[(u32, &str)]) {
    let listed: Vec<_> = outcome.stderr.lines().filter(|said| said.starts_with("line ")).collect();
    let fits = |(said, (line, cause)): (&&str, &(u32, &str))| {
        said.starts_with(&format!("line {line}: ")) && said.contains(cause)
    };
    assert!(listed.len() == expected.len() && listed.iter().zip(expected).all(fits), "{}", outcome.stderr);
}

#[test]
fn a_filter_selects_those_in_reach_and_a_dry_run_only_tells_what_would_change() {
    let site = Site::of(trial!());
    site.enrol(&["ada", "bob"]);
    let activate = "user activate --where state=new --team lab";
    let (outcome, records) = site.changes_nothing("admin", &format!("{activate} --dry-run"));
    let foretold = outcome.succeeds();
    assert!(foretold.contains("account bob: state new -> active"), "{foretold}");
    assert!(records.iter().any(|record| record.details.get("dry-run").is_some_and(|dry| dry == "true")));
    assert_eq!(foretold, site.does("admin", activate) + "This was a dry run: nothing was changed.\n");
    assert_eq!(site.column("admin", "user list --where state!=active", "name"), [""; 0]);

    site.does("admin", "team create other; team add other bob; team remove lab bob");
    site.changes(
        "subadmin",
        "user role --where role=user --where name!=res* sub-admin",
        &["account.role ada: user -> sub-admin"],
    );
    site.changes(
        "admin",
        "user flag --where name=ada,bob --reason review",
        &[r#"flag.create 1: none -> {"account":"ada"*"#, r#"flag.create 2: none -> {"account":"bob"*"#],
    );
}

#[test]
fn a_filter_with_a_slip_or_no_match_changes_nobody() {
    let site = Site::of(trial!());
    for (filter, cause) in
        [("team!=adminstrators", "did you mean administrators?"), ("name=z*", "no account")]
    {
        let line = format!("user revoke --where {filter} vault.create");
        site.changes_nothing("superadmin", &line).0.fails(FAILED, cause);
    }
}

#[test]
fn one_refused_account_stops_the_change_for_all() {
    let site = Site::of(trial!());
    let rank = "you need a role at least as high";
    site.refuses(
        "admin",
        "user revoke --where state=active vault.tag",
        "account.permissions superadmin",
        rank,
    );
    let (outcome, _) = site.changes_nothing("admin", "user revoke --where state=active vault.tag --dry-run");
    outcome.fails(DENIED, "superadmin: to change an account");

    let revoke = "user revoke --roster roster.csv vault.tag";
    save(&site, "account\nresearcher1\nadmin\nresearcher2\nreseacher1\nnot a name\n");
    site.refuses(
        "subadmin",
        "user revoke researcher1,admin vault.tag",
        "account.permissions admin",
        SUB_ADMINS_REACH,
    );
    let bad = [(3, SUB_ADMINS_REACH), (5, "did you mean researcher1?"), (6, "is not")];
    assert_bad_rows(&site, "subadmin", revoke, DENIED, &bad);

    save(&site, "Name,Login\nRae One,researcher1\nRae Two,Researcher2\nRae One,researcher1\n");
    site.changes(
        "subadmin",
        revoke,
        &["account.permissions researcher1: *", "account.permissions researcher2: *"],
    );
}

#[test]
fn an_import_lists_every_unreadable_and_refused_row_and_applies_only_when_none_is_left() {
    let site = Site::of(trial!());
    site.enrol(&["ada", "bob"]);
    let header = "Autumn intake\n\naccount,team,role,state,project,requirement,expires\n";
    let good = "ada,lab,,active,study,privacy-training,2099-03-14\n";
    let unreadable = "bob,lab,boss\n\nbob,,,,study,privacy-training,soon\n";
    let refused = "bob,lba\nresearcher2,,admin\nada,,,deactivated\n,lab\n";
    save(&site, [header, good, unreadable, refused].concat());
    let bad = [
        (4, "line 10 gives ada another state"),
        (5, "\"boss\" is not a role"),
        (7, "\"soon\" is not a date"),
        (8, "did you mean lab?"),
        (9, "to give a role you need one at least as high"),
        (10, "line 4 gives ada another state"),
        (11, "its account is empty"),
    ];
    assert_bad_rows(&site, "subadmin", IMPORT, DENIED, &bad);
    assert_bad_rows(&site, "subadmin", &format!("{IMPORT} --dry-run"), DENIED, &bad);
    save(&site, [header, good, unreadable].concat());
    assert_bad_rows(&site, "subadmin", IMPORT, FAILED, &bad[1..3]);

    save(&site, [header, good, "bob,lab,Sub Admin\n"].concat());
    site.changes_nothing("subadmin", &format!("{IMPORT} --dry-run")).0.succeeds();
    site.changes(
        "subadmin",
        IMPORT,
        &[
            "account.teams ada: none -> lab",
            "account.permissions ada: none -> vault.read *",
            "account.state ada: new -> active",
            "account.projects ada: none -> study",
            "account.certifications ada: none -> 2099-03-14T23:59:59*",
            "account.teams bob: none -> lab",
            "account.role bob: user -> sub-admin",
        ],
    );
    assert_eq!(site.changes_nothing("subadmin", IMPORT).0.succeeds(), "Nothing needs to change.\n");
}

#[test]
fn each_refused_row_is_audited_even_beside_an_unreadable_one() {
    let site = Site::of(trial!());
    save(&site, "account,role\nsubadmin,admin\nadmin,user\nresearcher2,boss\n");
    site.refuses("subadmin", IMPORT, "account.role admin", SUB_ADMINS_REACH);
}

#[test]
fn a_roster_is_read_however_it_was_saved() {
    let site = Site::of(trial!());
    let plain = "account,state,reason\nresearcher2,deactivated,café – 5€\n";
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    let marked = format!("\u{feff}{plain}");
    for (how, saved) in [
        ("with a byte-order mark", marked.clone().into_bytes()),
        ("as Unicode text", utf16(&marked.replace(',', "\t").replace('\n', "\r\n"), u16::to_le_bytes)),
        ("in big-endian UTF-16", utf16(&marked, u16::to_be_bytes)),
        ("in UTF-16 with no mark", utf16(plain, u16::to_le_bytes)),
        (
            "in Windows-1252",
            b"account;state;reason\r\nresearcher2;deactivated;caf\xe9 \x96 5\x80\r\n".to_vec(),
        ),
        ("with carriage returns alone", plain.replace('\n', "\r").into_bytes()),
        ("under a title", format!("Leavers, by name; 2031\n,,\n\n{plain},,\n\n").into_bytes()),
        (
            "with a header of its own",
            " User Name ;E-mail; STATUS ;Reason;\n Researcher2 ;r@example.org;Deactivated;\"café – 5€\";"
                .into(),
        ),
    ] {
        save(&site, saved);
        site.does("admin", IMPORT);
        assert_eq!(site.field("researcher2", "reason"), "café – 5€", "{how}");
        site.does("admin", "user activate researcher2");
    }

    for (saved, cause) in [
        ("", "no header row"),
        ("account,role\n", "no rows"),
        ("account,rloe,team\nresearcher2,admin,lab\n", "did you mean role?"),
        ("PK\u{3}\u{4}", "save it as CSV"),
    ] {
        save(&site, saved);
        site.changes_nothing("admin", IMPORT).0.fails(FAILED, cause);
    }
}

#[test]
fn dates_are_read_as_people_write_them_and_an_ambiguous_one_is_named() {
    let site = Site::of(trial!());
    let until = |date: &str| {
        save(
            &site,
            format!("account;project;requirement;Valid until\nresearcher2;study;privacy-training;{date}"),
        );
    };
    let read_as = |options: &str| {
        site.does("subadmin", &format!("{IMPORT} {options}"));
        site.column("researcher2", "project certifications", "expires").remove(0)
    };
    for (date, day) in [
        ("2099-03-14", "03-14"),
        ("15.03.2099", "03-15"),
        ("16/03/2099", "03-16"),
        ("3/17/2099", "03-17"),
        ("18 Mar 2099", "03-18"),
        ("March 19, 2099", "03-19"),
    ] {
        until(date);
        assert_eq!(read_as(""), format!("2099-{day}T23:59:59Z"), "{date}");
    }
    until("03/04/2099");
    assert_bad_rows(&site, "subadmin", IMPORT, FAILED, &[(2, "03/04/2099 is ambiguous")]);
    assert!(read_as("--date-order day-first").starts_with("2099-04-03"));
    assert!(read_as("--date-order month-first").starts_with("2099-03-04"));
    until("2001-03-14");
    assert_bad_rows(&site, "subadmin", IMPORT, FAILED, &[(2, "in the past")]);
}

#[test]
fn an_export_can_be_imported_and_changes_only_what_was_edited() {
    let site = Site::of(trial!());
    site.enrol(&["ada", "bob"]);
    site.does("superadmin", "user deactivate bob --reason left,early; user escrow researcher1");
    site.does("admin", "team add administrators researcher1");
    let export = site.does("superadmin", "user list --csv");
    save(&site, &export);
    site.changes_nothing("superadmin", IMPORT).0.succeeds();
    save(&site, export.replace("researcher2,user,", "researcher2,sub-admin,"));
    site.changes("superadmin", IMPORT, &["account.role researcher2: user -> sub-admin"]);

    save(&site, site.does("subadmin", "user list --where name=researcher2 --csv"));
    site.changes_nothing("subadmin", IMPORT).0.succeeds();
}

#[test]
fn an_unedited_export_leaves_a_reason_that_was_neutralised_as_it_is() {
    let site = Site::of(trial!());
    site.does("admin", "user deactivate researcher2 --reason=-left");
    save(&site, site.does("admin", "user list --where name=researcher2 --csv"));
    site.changes_nothing("admin", IMPORT).0.succeeds();
}

#[test]
fn a_state_that_an_import_cannot_set_is_a_bad_row() {
    let site = Site::of(trial!());
    for state in ["new", "active-escrow"] {
        save(&site, format!("account,state\nresearcher2,{state}\n"));
        let (outcome, _) = site.changes_nothing("admin", IMPORT);
        assert!(
            outcome.code != Some(0) && outcome.stderr.contains("line 2: "),
            "{state}: {}",
            outcome.stdout
        );
    }
}

#[test]
fn an_action_too_long_for_one_record_is_put_together_from_the_log_and_verified() {
    let site = Site::of(trial!());
    let share = |bytes| Change::SetShare {
        team: "lab".parse().unwrap(),
        account: "researcher2".parse().unwrap(),
        bytes: Some(bytes),
    };
    let changes = (1..=300).map(share).collect();
    let (_, records) = site.recording(|| site.client("subadmin").administer(changes, false).unwrap());
    let named = |action| records.iter().filter(move |record| record.action == action);
    let id = named("admin.action").next().unwrap().object.clone().unwrap();

    let (count, mut envelope) = (named("admin.signature").count(), String::new());
    assert!(count > 1);
    for (number, part) in (1..).zip(named("admin.signature")) {
        assert_eq!(
            [&part.details["part"], &part.details["admin-action"]],
            [&format!("{number}/{count}"), &id]
        );
        envelope += &part.details["signed"];
    }
    let signed = Signed::<AdminAction>::from_json(envelope.as_bytes()).unwrap();
    let verify = |author| signed.verify(site.site().id(), &site.identity(author).public().signing_key);
    assert_fails_with(verify("admin"), "is not signed by");
    let action = verify("subadmin").unwrap();
    assert_eq!((action.id.to_string(), action.changes.len()), (id, 300));
    assert_eq!(named("account.shares").count(), 300);
}

#[test]
fn nobody_is_activated_unchecked_because_the_fingerprints_column_is_misspelt() {
    let trial = trial!();
    trial.register("ada", "ada", &trial.issuer()).succeeds();
    let activate = |title| {
        std::fs::write(trial.path("new.csv"), format!("account,{title}\nada,0000\n")).unwrap();
        trial.run("admin", "strongroom-admin user activate --roster new.csv --team lab --json")
    };
    activate("fingerprnt").fails(FAILED, "did you mean fingerprint?");
    let refused = activate("fingerprint");
    let fault: serde_json::Value = serde_json::from_str(&refused.stdout).unwrap();
    assert!(fault["line"] == 2 && fault["failure"]["kind"] == "denied", "{fault}");
    refused.fails(DENIED, "other keys");
}
