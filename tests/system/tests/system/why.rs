//! `strongroom-admin why`.

use strongroom_system_tests::{DENIED, FAILED, USAGE, trial};

use crate::rules::permissions::{ACTIONS, set_stage};
use crate::rules::{NEEDS_PERMISSION, SUB_ADMINS_REACH, Site, USERS_REACH, text};

/// Asserts that `why` foretells how a command ends, in the words of its refusal. Returns whether it is allowed.
#[track_caller]
fn assert_foretold(site: &Site, account: &str, question: &str, line: &str) -> bool {
    let answer = site.rows("superadmin", &format!("why {account} {question}")).remove(0);
    let (findings, outcome) = (answer["findings"].as_array().unwrap(), site.tries(account, line));
    let failing: Vec<_> = findings.iter().filter(|finding| finding["holds"] == false).collect();
    match (answer["allowed"].as_bool().unwrap(), &failing[..]) {
        (true, []) => drop(outcome.succeeds()),
        (false, [last]) => {
            outcome.fails(DENIED, &format!("{} ({})", text(&last["rule"]), text(&last["fact"])))
        }
        _ => panic!("why {account} {question} contradicts itself: {answer}"),
    }
    failing.is_empty()
}

#[test]
fn why_foretells_every_action_of_every_role() {
    let site = Site::of(trial!());
    set_stage(&site);
    site.hire("ada", "admin", "lab");
    site.hire("cyd", "admin", "lab");
    // These two hold every permission, so that it is their reach that decides.
    site.does("admin", "user role ada user; user role cyd sub-admin");
    let accounts = ["researcher2", "ada", "cyd", "subadmin", "admin", "superadmin"];
    site.enrol(&["dee"]);
    for (permission, object, line) in ACTIONS {
        let question = format!("{permission} {object}");
        let mut verdicts = Vec::new();
        for account in accounts.into_iter().chain(["dee"]) {
            verdicts.push(assert_foretold(&site, account, &question, &line.replace("OWN", account)));
            if permission == "project.declassify" {
                site.does("researcher1", "strongroom vault tag data study");
            }
        }
        assert!(verdicts.contains(&true) && verdicts.contains(&false), "{question}: {verdicts:?}");
    }
}

#[test]
fn why_follows_an_accounts_standing_as_it_changes() {
    let site = Site::of(trial!());
    site.does("subadmin", "project add study researcher2");
    site.does("subadmin", "project certify study privacy-training researcher2 --until 30d");
    site.does("researcher2", "strongroom vault create data --project study");
    let opens = || assert_foretold(&site, "researcher2", "vault.read data", "strongroom vault check data");
    let logs_in = || assert_foretold(&site, "researcher2", "login", "strongroom login");
    assert!(opens() && logs_in());
    for change in ["project decertify study privacy-training researcher2", "project remove study researcher2"]
    {
        site.does("subadmin", change);
        assert!(!opens() && logs_in(), "{change}");
    }
    site.does("subadmin", "user deactivate researcher2 --reason away");
    assert!(!opens() && !logs_in());

    let retire = "user deactivate superadmin --reason retired";
    for account in ["admin", "superadmin"] {
        assert!(!assert_foretold(&site, account, "account.deactivate superadmin", retire));
    }
}

#[test]
fn why_answers_in_plain_words_changes_nothing_and_is_recorded() {
    let site = Site::of(trial!());
    let allowed = site.does("researcher1", "why researcher1 vault.tag study");
    assert!(allowed.starts_with("Allowed: researcher1 vault.tag study") && !allowed.contains("FAILS"));

    let (outcome, records) = site.changes_nothing("subadmin", "why researcher2 vault.tag study");
    let denied = outcome.succeeds();
    assert!(denied.starts_with("Denied: researcher2 vault.tag study"), "{denied}");
    assert!(denied.contains("FAILS researcher2 is not a member of study"), "{denied}");
    let record = records.iter().find(|record| record.action == "admin.why").unwrap();
    assert_eq!([record.actor.as_deref(), record.object.as_deref()], [Some("subadmin"), Some("researcher2")]);
    assert_eq!(
        ["asked", "about", "allowed"].map(|key| &record.details[key]),
        ["vault.tag", "study", "false"]
    );

    site.tries("admin", "why researcher2 vault.raed").fails(FAILED, "did you mean vault.read?");
    site.tries("admin", "why researcher2 team.members").fails(USAGE, "needs an object: TEAM");
}

#[test]
fn why_answers_only_about_people_and_things_within_the_askers_reach() {
    let site = Site::of(trial!());
    site.does("admin", "team create skunkworks; project create moonshot; project add moonshot researcher2");
    site.does("researcher2", "strongroom vault create data --project moonshot");
    site.refuses("researcher1", "why researcher2 login", "admin.why researcher2", NEEDS_PERMISSION);
    site.does("admin", "user grant researcher1 account.view");
    site.refuses("researcher1", "why researcher2 login", "admin.why researcher2", USERS_REACH);
    for question in [
        "admin login",
        "researcher2 account.view admin",
        "researcher2 team.members skunkworks",
        "researcher2 vault.tag moonshot",
    ] {
        site.refuses("subadmin", &format!("why {question}"), "admin.why", SUB_ADMINS_REACH);
    }

    for (question, hidden) in [
        ("researcher2 vault.read data", "moonshot"),
        ("researcher2 vault.tag moonshto", "moonshot"),
        ("researcher2 vault.read dtaa", "data"),
        ("subadmin team.members skunkwork", "skunkworks"),
    ] {
        let outcome = site.tries("subadmin", &format!("why {question}"));
        let said = outcome.stdout + &outcome.stderr;
        assert!(!said.is_empty() && !said.contains(hidden), "why {question}: {said}");
    }
}

/// Asserts that `asker` is answered the same about `vault`, which they cannot list, as about one that is not there.
#[track_caller]
fn assert_hidden(site: &Site, asker: &str, question: &str, vault: &str) {
    assert!(site.rows(asker, &format!("vault list --where name={vault}")).is_empty());
    let answer = |name: &str| {
        let outcome = site.tries(asker, &format!("why {question}{name}"));
        (outcome.code, (outcome.stdout + &outcome.stderr).replace(name, "VAULT"))
    };
    assert_eq!(answer(vault), answer("absent"));
}

#[test]
fn why_does_not_tell_which_vaults_its_subject_has() {
    let site = Site::of(trial!());
    site.does("admin", "project create moonshot; project add moonshot researcher2");
    site.does(
        "researcher2",
        "strongroom vault create diary; strongroom vault create data --project moonshot",
    );
    for vault in ["diary", "data"] {
        assert_hidden(&site, "subadmin", "researcher2 vault.read researcher2/", vault);
    }
}

#[test]
fn why_does_not_tell_which_vaults_its_subjects_projects_tag() {
    let site = Site::of(trial!());
    site.hire("ada", "sub-admin", "administrators");
    site.does("admin", "team assign administrators ada");
    site.does("researcher1", "strongroom vault create data --project study");
    assert_hidden(&site, "ada", "subadmin project.declassify researcher1/", "data");
}

#[test]
fn why_finds_a_group_by_its_name_alone_and_says_when_it_may_not() {
    let site = Site::of(trial!());
    site.does("researcher1", "strongroom group create cohort --project study; strongroom group create club");
    for (account, verdict) in [("researcher1", "Allowed"), ("researcher2", "Denied")] {
        let answer = |group: &str| site.does("admin", &format!("why {account} vault.read {group}"));
        let by_name = answer("cohort");
        assert!(by_name.starts_with(verdict), "{by_name}");
        assert_eq!(by_name, answer("researcher1/cohort").replacen("researcher1/cohort", "cohort", 1));
    }
    site.tries("admin", "why researcher2 vault.read club").fails(DENIED, "OWNER/GROUP, must be tagged too");
    assert_hidden(&site, "admin", "researcher2 vault.read ", "club");
}
