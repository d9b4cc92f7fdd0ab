//! Letting people in, and changing many accounts at once.

use std::fs;

use strongroom_system_tests::{Browser, Trial, needs, save, trial};

use super::{MARKUP, agree, apply, assert_no_errors, does, listed, menu, names_shown, register, visit};

#[test]
fn an_admin_lets_people_in_and_changes_many_at_once() {
    let (trial, browser) = (trial!("chromium", "chromedriver"), Browser::start());
    register(&trial, &["ada", "bob", "cyd"]);
    save(&trial.vault().join("scan"), &vec![7; 100_000]).unwrap();
    does(&trial, "team share lab 1KiB researcher1");
    does(&trial, "project certify study privacy-training researcher1 --until 9d");
    trial.open_app("admin", &browser);
    for words in ["New accounts 3", "or just have 1", "Quotas that are nearly full 1", "researcher1 in lab"] {
        browser.await_text(words);
    }
    assert_eq!(menu(&browser), "To do, Accounts, Teams, Projects, VMs, Why not?, Site");
    browser.inspect("admin-first");

    activates_by_words(&trial, &browser);
    filters_sorts_and_exports(&browser);
    changes_several(&trial, &browser);
    imports_a_roster(&trial, &browser);
    assert_no_errors(&browser);
}

fn activates_by_words(trial: &Trial, browser: &Browser) {
    let words = |name| trial.identity(name).public().words();
    browser.go("ada", "Why can’t ada open something?");
    browser.go("Activate", "Hear the twelve words");
    browser.select("Team", "lab");
    browser.go("Preview", "That is 0 words, not twelve");
    browser.fill("Their twelve words", &words("bob"));
    browser.go("Preview", "Those are not this account's words");
    assert_eq!([browser.typed("words"), browser.typed("team")], [words("bob"), "lab".to_owned()]);
    browser.inspect("admin-activate-refused");
    browser.fill("Their twelve words", &words("ada").to_uppercase());
    browser.go("Preview", "ada, state: new → active");
    browser.inspect("admin-activate-preview");
    assert_eq!(listed(trial, "user list --where name=ada", "state,teams"), ["new,"]);
    agree(browser, "ada, teams: gains lab");
    browser.inspect("admin-account");
    assert_eq!(listed(trial, "user list --where name=ada", "state,teams"), ["active,lab"]);
    trial.run("ada", "strongroom login").succeeds();
}

fn filters_sorts_and_exports(browser: &Browser) {
    browser.go("Accounts", "8 rows");
    browser.inspect("admin-accounts");
    browser.fill("Team", "lba");
    browser.go("Filter", "did you mean lab?");
    browser.fill("Team", "lab");
    browser.fill("Other conditions", "colour=red");
    browser.go("Filter", "there is no column colour");
    assert_eq!([browser.typed("team"), browser.typed("where")], ["lab", "colour=red"]);
    browser.fill("Other conditions", "");
    browser.select("State", "active");
    browser.go("Filter", "3 rows");
    assert_eq!(names_shown(browser), ["ada", "researcher1", "researcher2"]);
    browser.click("Name");
    browser.click("Name");
    assert_eq!(names_shown(browser), ["researcher2", "researcher1", "ada"]);
    let file = fs::read_to_string(browser.download("Export all as CSV", "")).unwrap();
    let names = Vec::from_iter(file.lines().skip(1).filter_map(|line| line.split(',').next()));
    assert_eq!(names, ["researcher2", "researcher1", "ada"]);
}

fn changes_several(trial: &Trial, browser: &Browser) {
    let deactivated = || listed(trial, "user list --where state=deactivated", "name,reason");
    browser.go("Deactivate", "Tick the rows first");
    browser.click("Choose ada");
    browser.click("Choose researcher2");
    browser.go("Deactivate", "For researcher2, ada.");
    browser.fill("Why?", "term is over");
    browser.go("Preview", "researcher2, state: active → deactivated");
    browser.inspect("admin-bulk-preview");
    browser.go("Back to the form", "Their open vaults close");
    assert_eq!(browser.typed("reason"), "term is over");
    assert_eq!(deactivated(), [""; 0]);
    apply(browser, "ada, state: active → deactivated");
    assert_eq!(deactivated(), ["ada,term is over", "researcher2,term is over"]);
    assert_eq!(names_shown(browser), ["researcher1"]);
    trial.await_record("--actor admin --action account.state --object researcher2");

    browser.go("Accounts", "8 rows");
    browser.click("Choose ada");
    browser.click("Choose researcher1");
    browser.click("Deactivate");
    browser.fill("Why?", "another reason");
    browser.go("Preview", "keep the reasons that they have: ada.");
    browser.go("Cancel", "8 rows");

    browser.click("Choose researcher1");
    browser.click("Choose superadmin");
    browser.click("Change the role");
    browser.select("Role", "sub-admin");
    browser.go("Preview", "Some of this is refused, so nothing can change.");
    browser.await_text("to change an account you need a role at least as high");
    browser.inspect("admin-bulk-refused");
    browser.go("Cancel", "8 rows");
    assert_eq!(listed(trial, "user list --where role=sub-admin", "name"), ["subadmin"]);

    browser.go("researcher1", "Why can’t researcher1");
    browser.go("Change permissions", "They may");
    browser.inspect("admin-permissions");
    browser.click("Create groups");
    apply(browser, "loses “Create groups”");
    assert_eq!(
        listed(trial, "user list --where team=lab --where permissions!=group.create", "name"),
        ["researcher1"]
    );
}

fn imports_a_roster(trial: &Trial, browser: &Browser) {
    let attach = |name, contents: &[u8]| {
        let file = trial.scratch("rosters").join(name);
        fs::write(&file, contents).unwrap();
        browser.attach("The roster", &file);
    };
    browser.go("Accounts", "8 rows");
    browser.go("Import a roster", "A roster is a spreadsheet");
    browser.select("What does a date", "3 April");
    browser.go("What a mapping looks like", "[values.state]");
    attach("menu.csv", b"soup\n");
    browser.go("Continue", "Cannot use menu.csv: it has no header row");
    assert_eq!(browser.typed("dates"), "day");
    browser.inspect("admin-import-bad-file");

    attach("personnel.csv", b"Network ID;Name;Department\nbob;Bob Low;lab\n");
    browser.go("Continue", "Name, such as “Bob Low”");
    assert_eq!(["column-0", "column-1"].map(|key| browser.typed(key)), ["ignore", "account"]);
    browser.select("Name, such as", "Leave");
    browser.go("Preview", "Choose which column holds the account name");
    browser.inspect("admin-import-columns");
    browser.select("Network ID", "Account");
    browser.select("Department", "Teams");
    browser.go("Preview", "bob, teams: gains lab");
    browser.go("Back", "this is used again: personnel.csv");

    let rows = format!(
        "account,team,state\nbob,lab,active\ncyd,nowhere,active\n{MARKUP},lab,active\nada,lab,active\ndee,lab,active\n"
    );
    attach("staff.csv", rows.as_bytes());
    browser.go("Continue", "What does each column hold?");
    browser.go("Preview", "Some rows are refused, so nothing can change.");
    browser.go("Back", "this is used again: staff.csv");
    browser.click("Leave out the rows");
    browser.go("Continue", "What does each column hold?");
    browser.go("Preview", "The rows that are refused would be left out");
    browser.inspect("admin-import-preview");
    assert_eq!(listed(trial, "user list --where state=new", "name"), ["bob", "cyd"]);
    // The preview has called dee's row refused, since there was no such account.
    register(trial, &["dee"]);
    browser.go("Make these changes", "The changes are made");
    browser.inspect("admin-import-done");
    let shown = browser.text("tbody");
    for (line, outcome) in
        [(2, "bob, state: new → active"), (3, "nowhere"), (4, "<img"), (5, "activated by itself")]
    {
        let is_it = |row: &str| {
            row.starts_with(&format!("Line {line}"))
                && row.contains(outcome)
                && row.contains("refused") == (line > 2)
        };
        assert!(shown.lines().any(is_it), "line {line} in:\n{shown}");
    }
    assert_eq!(browser.evaluate("document.querySelectorAll('main img').length"), 0);
    assert_eq!(
        listed(trial, "user list --where name=ada,bob,cyd,dee", "state"),
        ["deactivated", "active", "new", "new"]
    );
}

#[test]
fn a_long_list_comes_in_pages_and_an_action_can_be_for_all_that_match() {
    needs!("chromium", "chromedriver", "sqlite3");
    let (trial, browser) = (Trial::founded(), Browser::start());
    // Registering is limited to 60 a minute.
    let copies = "WITH RECURSIVE numbers(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM numbers WHERE n < 599)
        INSERT INTO directory SELECT 'account', printf('p%03d', n), record FROM numbers, directory WHERE name = 'researcher2'";
    trial.sql("server/registry.db", copies);
    trial.start_daemons();
    trial.open_app("admin", &browser);
    browser.go("Accounts", "1 to 100 of 605 rows");
    for skip in [605, u64::MAX] {
        visit(&browser, &format!("accounts?skip={skip}"));
        browser.await_text("601 to 605 of 605 rows");
    }
    browser.fill("Other conditions", "team!=lba");
    browser.go("Filter", "did you mean lab?");
    browser.click("For all 605 that match");
    browser.go("Deactivate", "Mend the filter first");
    browser.fill("Other conditions", "name=p*");
    browser.go("Filter", "1 to 100 of 600 rows");
    browser.go("Next", "101 to 200 of 600 rows");
    assert_eq!(names_shown(&browser)[0], "p100");
    browser.click("For all 600 that match");
    browser.go("Change the role", "and 588 more");
    browser.select("Role", "sub-admin");
    browser.go("Preview", "These are the first 500 of 600.");
    assert_eq!(
        fs::read_to_string(browser.download("Save all rows as CSV", "")).unwrap().lines().count(),
        601
    );
    browser.go("Make these changes", "Done: 600 changes.");
    assert_eq!(listed(&trial, "user list --where role=user", "name"), ["researcher1", "researcher2"]);
    assert_no_errors(&browser);
}
