//! The administrators' app, in Chromium.

use std::fs;

use serde_json::Value;
use strongroom_keys::{Order, PublicIdentity, Signed};
use strongroom_local::versioned::Format;
use strongroom_system_tests::{Browser, DENIED, Run, Trial, needs, save, trial};

const MARKUP: &str = "<img src=x onerror=alert(1)> & <b>bold</b>";
const PREVIEW: &str = "This is what would change.";
/// 14 March 2099, as it is typed into the browser's calendar box.
const LAST_DAY: &str = "03142099";

#[track_caller]
fn does(trial: &Trial, line: &str) -> String {
    trial.run("superadmin", &format!("strongroom-admin {line}")).succeeds()
}

/// The rows of one of the command line's listings, each as CSV.
#[track_caller]
fn listed(trial: &Trial, line: &str, columns: &str) -> Vec<String> {
    let file = does(trial, &format!("{line} --csv --columns {columns}"));
    file.lines().skip(1).map(str::to_owned).collect()
}

fn register(trial: &Trial, names: &[&str]) {
    names.iter().for_each(|name| drop(trial.register(name, name, &trial.issuer()).succeeds()));
}

/// The first link of each row of the page's table.
fn names_shown(browser: &Browser) -> Vec<String> {
    let names = "[...document.querySelectorAll('tbody tr')].map(row => row.querySelector('a').innerText)";
    serde_json::from_value(browser.evaluate(names)).unwrap()
}

fn menu(browser: &Browser) -> Value {
    browser.evaluate("[...document.querySelectorAll('header nav a')].map(a => a.innerText).join(', ')")
}

/// Opens a page that the menu may not offer.
fn visit(browser: &Browser, page: &str) {
    browser.open(browser.evaluate(&format!("new URL({page:?}, location.href).href")).as_str().unwrap());
}

/// Goes from a form that is filled in, through a preview that has `words`, to the end.
#[track_caller]
fn apply(browser: &Browser, words: &str) {
    browser.click("Preview");
    agree(browser, words);
}

#[track_caller]
fn agree(browser: &Browser, words: &str) {
    browser.await_text(PREVIEW);
    browser.await_text(words);
    browser.go("Make these changes", "Done: ");
}

/// A refusal's status is the only error that a page may log.
#[track_caller]
fn assert_no_errors(browser: &Browser) {
    let mut errors = browser.errors();
    errors.retain(|error| !error.contains("the server responded with a status of 4"));
    assert_eq!(errors, [""; 0]);
}

#[track_caller]
fn assert_markup_is_inert(browser: &Browser) {
    browser.await_text(MARKUP);
    assert_eq!(browser.evaluate("document.querySelectorAll('main img, main b').length"), 0);
}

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
    assert_eq!(menu(&browser), "To do, Accounts, Teams, Projects, Why not?, Site");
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

#[test]
fn a_super_admin_sets_up_a_study_and_the_site() {
    let (trial, browser) = (trial!("chromium", "chromedriver"), Browser::start());
    trial.open_app("superadmin", &browser);
    makes_a_team(&trial, &browser);
    makes_a_project(&trial, &browser);
    certifies_whoever_why_names(&trial, &browser);
    changes_the_site(&trial, &browser);
    assert_no_errors(&browser);
}

#[test]
fn a_super_admin_oversees_flags_and_escrow_and_gets_the_report() {
    let (trial, browser) = (trial!("chromium", "chromedriver"), Browser::start());
    trial.open_app("superadmin", &browser);
    browser.await_text("No drill of the last 200 days");
    clears_a_flag(&trial, &browser);
    oversees_escrow(&trial, &browser);
    asks_for_a_larger_quorum(&trial, &browser);

    browser.go("Report", "Growth since installation");
    assert!(!browser.text("main").contains("researcher"));
    let registered = "[...document.querySelectorAll('.figures dt')].find(dt => dt.innerText == 'Accounts registered').nextSibling.innerText";
    assert_eq!(browser.evaluate(registered), "5");
    browser.inspect("admin-report");
    assert_no_errors(&browser);
}

fn makes_a_team(trial: &Trial, browser: &Browser) {
    browser.go("Teams", "2 rows");
    browser.click("New team");
    browser.fill("Name", "The Annex");
    browser.go("Preview", "is not a team name");
    assert_eq!(browser.typed("name"), "The Annex");
    browser.fill("Name", "annex");
    apply(browser, "The team annex is made.");
    browser.inspect("admin-teams");
    browser.go("annex", "The team has no members yet.");
    browser.click("Add members");
    browser.fill("Their account names", "researcher1,\nresearcher2");
    apply(browser, "researcher2, teams: gains annex");
    browser.click("Set the quota");
    browser.fill("How much", "2 GiB");
    apply(browser, "100.0 GiB → 2.0 GiB");
    browser.click("Change the managers");
    browser.fill("The managers'", "subadmin");
    apply(browser, "subadmin, teams managed: gains annex");
    browser.click("Choose researcher2");
    browser.click("Set their part");
    browser.fill("How much", "1 GiB");
    apply(browser, "none → 1.0 GiB");
    browser.click("Choose researcher1");
    browser.click("Remove from the team");
    agree(browser, "researcher1, teams: loses annex");
    browser.inspect("admin-team");
    assert_eq!(listed(trial, "team list --where name=annex", "quota,managers"), ["2147483648,subadmin"]);
    assert_eq!(listed(trial, "team members annex", "name,share"), ["researcher2,1073741824"]);
}

fn makes_a_project(trial: &Trial, browser: &Browser) {
    browser.click("Projects");
    browser.click("Requirements");
    browser.click("New requirement");
    browser.fill("Name", "ethics");
    browser.fill("Description", MARKUP);
    apply(browser, "The requirement ethics is made.");
    assert_markup_is_inert(browser);
    browser.inspect("admin-requirements");
    browser.click("Security levels");
    browser.click("New level");
    browser.fill("Name", "genetic");
    browser.click("ethics");
    browser.inspect("admin-level-form");
    apply(browser, "The level genetic is made. Requires: ethics.");
    browser.fill("Requirement", "ethics");
    browser.go("Filter", "1 row");
    browser.inspect("admin-levels");
    browser.click("Projects");
    browser.click("New project");
    browser.fill("Name", "twins");
    browser.select("Security level", "genetic");
    apply(browser, "The project twins is made.");
    browser.inspect("admin-projects");
    assert_eq!(listed(trial, "project list --where name=twins", "level,requirements"), ["genetic,ethics"]);
    browser.go("twins", "The project has no members yet.");
    browser.click("Add members");
    browser.fill("Their account names", "researcher2");
    apply(browser, "researcher2, projects: gains twins");
}

fn certifies_whoever_why_names(trial: &Trial, browser: &Browser) {
    let ask = |answer| {
        browser.go("Why not?", "This runs the very checks");
        browser.fill("Who", "researcher2");
        browser.select("Wants to", "Tag");
        browser.fill("Which vault", "twins");
        browser.go("Explain", answer);
    };
    ask("researcher2 may not, because");
    assert!(browser.text(".problem").contains("ethics"), "{}", browser.text("main"));
    browser.inspect("admin-why");
    browser.click("Projects");
    browser.click("twins");
    browser.click("Choose researcher2");
    browser.click("Certify");
    browser.fill("The last day", LAST_DAY);
    browser.go("Preview", PREVIEW);
    browser.inspect("admin-certify-preview");
    agree(browser, "none → 2099-03-14 23:59 UTC");
    browser.inspect("admin-project");
    let held = || listed(trial, "project certifications --where project=twins", "name,requirement,expires");
    assert_eq!(held(), ["researcher2,ethics,2099-03-14T23:59:59Z"]);
    ask("researcher2 may.");

    browser.click("Projects");
    browser.go("Certifications", "Has run out");
    browser.inspect("admin-certifications");
    browser.click("Choose researcher2 twins ethics");
    browser.click("Renew");
    browser.fill("The last day", "03142098");
    apply(browser, "2098");
    assert_eq!(held(), ["researcher2,ethics,2098-03-14T23:59:59Z"]);
    browser.click("Choose researcher2 twins ethics");
    browser.click("Withdraw");
    agree(browser, "ethics");
    assert_eq!(held(), [""; 0]);

    trial.run("researcher1", "strongroom vault create scans --project study").succeeds();
    browser.go("Vaults", "scans");
    browser.inspect("admin-vaults");
    does(trial, "project remove study researcher1");
    browser.click("researcher1");
    browser.go("Why can’t researcher1 open something?", "researcher1 may.");
    browser.fill("Which vault", "researcher1/scans");
    browser.go("Explain", "may not, because researcher1 is not a member of study");
}

fn changes_the_site(trial: &Trial, browser: &Browser) {
    browser.click("Site");
    browser.click("New announcement");
    browser.fill("Text", MARKUP);
    browser.select("For", "lab");
    browser.fill("The last day", LAST_DAY);
    browser.go("Preview", PREVIEW);
    assert_markup_is_inert(browser);
    browser.inspect("admin-announcement-preview");
    browser.go("Make these changes", "Done: ");
    assert_markup_is_inert(browser);
    browser.inspect("admin-announcements");
    assert_eq!(listed(trial, "announcement list", "team,text"), [format!("lab,{MARKUP}")]);
    browser.click("Choose 1");
    browser.click("Withdraw");
    agree(browser, "The announcement is deleted. Only for the team: lab.");
    assert_eq!(listed(trial, "announcement list", "text"), [""; 0]);

    browser.click("Settings");
    browser.fill("The quota of a new team", "plenty");
    browser.click("By number only");
    browser.go("Preview", "is not a size");
    assert_eq!(browser.typed("quota"), "plenty");
    browser.inspect("admin-settings-refused");
    browser.fill("The quota of a new team", "5 GiB");
    browser.go("Preview", PREVIEW);
    browser.inspect("admin-settings-preview");
    browser.go("Back to the form", "The quota of a new team");
    assert_eq!(browser.typed("quota"), "5 GiB");
    apply(browser, "100.0 GiB → 5.0 GiB");
    let settings: Value = serde_json::from_str(&does(trial, "settings show --json")).unwrap();
    assert_eq!(
        (&settings["default_quota"], &settings["audit_files"]),
        (&(5_u64 << 30).into(), &"ids".into())
    );

    browser.click("Profiles");
    browser.click("New profile");
    browser.fill("Name", "reader");
    browser.click("Open a vault");
    apply(browser, "The profile reader is made.");
    browser.select("Role", "user");
    browser.go("Filter", "2 rows");
    browser.inspect("admin-profiles");
    browser.click("Accounts");
    browser.click("Choose researcher2");
    browser.click("Give a profile");
    browser.select("Profile", "reader");
    apply(browser, "researcher2, permissions: loses");
    assert_eq!(listed(trial, "user list --where name=researcher2", "permissions"), ["vault.read"]);
}

fn clears_a_flag(trial: &Trial, browser: &Browser) {
    trial
        .command("admin", "strongroom-admin user flag researcher2 --reason")
        .arg(MARKUP)
        .outcome()
        .succeeds();
    browser.go("To do", "Flagged accounts 1");
    assert_markup_is_inert(browser);
    browser.go("Look into them", "Raised by");
    browser.inspect("admin-flags");
    browser.click("Choose all shown");
    browser.click("Clear");
    agree(browser, "The flag is deleted. Account: researcher2.");
    assert_eq!(listed(trial, "flag list", "name"), [""; 0]);
}

fn oversees_escrow(trial: &Trial, browser: &Browser) {
    let receiver = trial.path("home/laptop/receiving-key.json");
    trial.add_home("laptop");
    trial
        .run("laptop", "strongroom recover start researcher1 --invitation invitation.json --work-factor 10")
        .succeeds();
    browser.go("Escrow", "A recovery takes enough members of every group.");
    browser.click("Ask for a recovery");
    browser.fill("Whose key", "admin");
    browser.attach("The file that they have given you", &receiver);
    browser.fill("Why?", "laptop stolen");
    browser.go("Preview", "this is used again: receiving-key.json");
    browser.await_text("has no escrow, or it has been removed");
    browser.inspect("admin-recovery-form");
    browser.fill("Whose key", "researcher1");
    browser.select("Before any share is released", "A");
    browser.select("The whole ceremony may take", "3 days");
    browser.go("Preview", "would expire before any share could be released");
    browser.select("Before any share is released", "No");
    browser.go("Preview", "Ask for this order");
    browser.inspect("admin-recovery-preview");
    browser.go("Ask for this order", "The request is ready");
    browser.inspect("admin-recovery-ready");
    fs::copy(browser.download("Save the request", ""), trial.path("request.json")).unwrap();
    browser.go("To do", "Orders and escrow groups 4");
    browser.inspect("admin-first-order");

    let words = PublicIdentity::load(&receiver).unwrap().words().replace(' ', "-");
    let signs = "--key home/sitekey/site.key --certificate ceremony/site.cert --yes";
    trial
        .run(
            "sitekey",
            &format!("strongroom-ceremony site sign request.json {signs} --out order.json --words={words}"),
        )
        .succeeds();
    browser.click("Go to escrow");
    browser.click("Put a signed order into effect");
    browser.attach("The signed order", &trial.path("invitation.json"));
    browser.go("Read it", "Cannot use invitation.json");
    browser.attach("The signed order", &trial.path("request.json"));
    browser.go("Read it", "This is the request; the keeper of the site key must sign it first");
    browser.attach("The signed order", &trial.path("order.json"));
    browser.click("Read it");
    browser.go("Put it into effect", "The order is in effect.");
    browser.await_text("needs 2 more");
    browser.inspect("admin-escrow");
    browser.go("Cancel the order", "The old key of researcher1 stays shut out");
    browser.await_text("Recovery of researcher1's lost key.");
    browser.fill("Why?", "it was found");
    browser.go("Yes, stop the order", "The order is cancelled. The old key of researcher1 stays shut out");
    trial.run("researcher1", "strongroom login").fails(DENIED, "reported lost");
    browser.click("Let the old key in again");
    browser.fill("Why?", "it never left the office");
    browser.go("Let it in", "No order shuts out researcher1's key");
    trial.run("researcher1", "strongroom login").succeeds();
    let transcript = fs::read_to_string(browser.download("Save the transcript", "researcher1")).unwrap();
    assert!(transcript.contains("laptop stolen"), "{transcript}");

    browser.go("Keys in escrow", "2 rows");
    browser.inspect("admin-escrows");
    browser.click("Choose researcher2");
    browser.click("Delete the escrow");
    browser.fill("Why?", "has left");
    browser.go("Delete it", "researcher2's escrow is deleted.");
    assert_eq!(listed(trial, "escrow list", "name"), ["researcher1"]);
}

fn asks_for_a_larger_quorum(trial: &Trial, browser: &Browser) {
    browser.click("Orders and groups");
    browser.go("Form or change the groups", "Each new member first enrols");
    browser.click("Group a");
    browser.fill("How many members it takes", "9");
    browser.go("Preview", "a would need 9 of 3");
    browser.inspect("admin-groups-form");
    assert_eq!(browser.typed("quorum-0"), "9");
    browser.fill("How many members it takes", "3");
    browser.fill("Who splits its keys afresh", "escrow-b1");
    browser.go("Preview", "is not a member of group a");
    browser.fill("Who splits its keys afresh", "escrow-a2");
    browser.go("Preview", "The quorum of a goes from 2 to 3.");
    browser.await_text("The dealer of a becomes escrow-a2.");
    browser.await_text("Version 2 of the escrow groups");
    browser.go("Ask for this order", "The request is ready");
    let request = fs::read_to_string(browser.download("Save the request", "")).unwrap();
    browser.click("Escrow");
    assert_eq!(fs::read_to_string(browser.download("Save the request again", "")).unwrap(), request);
    assert!(does(trial, "escrow status").to_lowercase().contains("roster 2"));
}

/// Lets `admin` read the vaults of `researcher1`, and returns the start of the order's id.
fn give_lawful_access(trial: &Trial, browser: &Browser, request: &str) -> String {
    let (keys, order) = (trial.path("home/admin/public.json"), format!("order-{request}"));
    browser.click("Escrow");
    browser.click("Ask for a recovery");
    browser.fill("Whose key", "researcher1");
    browser.attach("The file that they have given you", &keys);
    browser.fill("Why?", "subpoena");
    browser.select("The escrow member who is to rebuild", "escrow-a1");
    browser.click("It is not a lost key");
    browser.fill("The reader's account", "admin");
    browser.go("Preview", "fill in “The last day of their access”");
    browser.fill("The last day of their access", LAST_DAY);
    browser.click("Preview");
    browser.go("Ask for this order", "The request is ready");
    fs::copy(browser.download("Save the request", ""), trial.path(request)).unwrap();

    let words = PublicIdentity::load(&keys).unwrap().words().replace(' ', "-");
    let ceremony = |who: &str, line: &str| trial.run(who, &format!("strongroom-ceremony {line}")).succeeds();
    let signs = "--key home/sitekey/site.key --certificate ceremony/site.cert --yes";
    ceremony("sitekey", &format!("site sign {request} {signs} --out {order} --words={words}"));
    does(trial, &format!("order execute {order}"));
    let id = Signed::<Order>::load(&trial.path(&order)).unwrap().unverified().unwrap().id;
    for member in ["escrow-a1", "escrow-a2", "escrow-b1", "escrow-b2", "escrow-c1", "escrow-c2"] {
        ceremony(member, &format!("escrow release {id} --words {words}"));
    }
    ceremony("escrow-a1", &format!("escrow finish {id} --yes"));
    format!("{:.8}", id.to_string())
}

#[test]
fn a_lawful_access_shows_its_reader_and_last_day_until_its_last_order_is_ended() {
    let (trial, browser) = (trial!("chromium", "chromedriver"), Browser::start());
    trial.open_app("superadmin", &browser);
    let [first, second] =
        ["first.json", "second.json"].map(|file| give_lawful_access(&trial, &browser, file));
    browser.go("Escrow", "admin may read all of researcher1's vaults until");
    let card = browser.text("#orders .card");
    assert!(card.to_lowercase().contains("in force") && card.contains("2099"), "{card}");
    browser.inspect("admin-lawful-access");
    browser.click_beside("End the access", &first);
    browser.fill("Why?", "a newer order replaces it");
    browser.go("Yes, end the access", &format!("admin still reads those vaults by order {second}"));
    browser.go("End the access", "End admin's access?");
    browser.await_text(&format!("Order {second}: Lawful access to researcher1's vaults"));
    browser.fill("Why?", "the case is closed");
    browser.go("Yes, end the access", "The access is ended");
    assert!(!browser.text("#orders").contains("may read"));
    assert_no_errors(&browser);
}

#[test]
fn a_sub_admin_sees_only_what_they_reach_and_a_user_is_refused() {
    const OUT_OF_REACH: &str = "sub-admin reaches only the teams and projects assigned to them";
    let (trial, browser) = (trial!("chromium", "chromedriver"), Browser::start());
    register(&trial, &["outsider"]);
    for line in [
        "team create annex",
        "user activate outsider --team annex",
        "project create secret",
        "project add secret researcher1",
    ] {
        does(&trial, line);
    }
    trial.open_app("subadmin", &browser);
    browser.await_text("Nothing waits for you.");
    browser.inspect("admin-first-empty");
    assert_eq!(menu(&browser), "To do, Accounts, Teams, Projects, Why not?");
    for (page, within) in [("Accounts", "researcher1"), ("Teams", "lab"), ("Projects", "study")] {
        browser.go(page, "Export all as CSV");
        let file = fs::read_to_string(browser.download("Export all as CSV", "")).unwrap();
        for shown in [browser.text("main"), file] {
            let others = ["outsider", "superadmin", "annex", "secret"];
            assert!(shown.contains(within) && !others.iter().any(|other| shown.contains(other)), "{shown}");
        }
    }
    for (page, refusal) in [
        ("account?name=outsider", OUT_OF_REACH),
        ("team?name=annex", OUT_OF_REACH),
        ("why?account=outsider&action=login", OUT_OF_REACH),
        ("report", "only a super-admin gets the audit service's summary"),
        ("escrow", "super-admin"),
        ("settings", "settings are for admins and super-admins only"),
    ] {
        visit(&browser, page);
        assert!(browser.text(".problem").contains(refusal), "{page}: {}", browser.text("main"));
    }
    browser.inspect("admin-refused");

    browser.choose("Teams", "Export all as CSV");
    browser.choose("lab", "Given out in parts");
    browser.choose("Set the quota", "How much the team may store");
    browser.press(&format!("9 TiB{}", Browser::ENTER));
    browser.await_text("Only an admin raises a team's quota");
    assert_eq!(browser.typed("size"), "9 TiB");
    browser.fill("How much", "9 GiB");
    apply(&browser, "100.0 GiB → 9.0 GiB");
    assert_eq!(listed(&trial, "team list --where name=lab", "quota"), ["9663676416"]);

    does(&trial, "user grant subadmin announcement.send");
    trial.open_app("subadmin", &browser);
    browser.go("Site", "New announcement");
    assert!(!browser.text("main").contains("Settings"));

    let address = trial.start_app("subadmin");
    does(&trial, "user profile subadmin user");
    browser.open(&address);
    browser.await_text("You are not an administrator");
    assert_eq!(menu(&browser), "To do, Projects, Why not?");
    browser.inspect("admin-plain-user");
    visit(&browser, "accounts");
    assert_eq!(names_shown(&browser), ["subadmin"]);
    visit(&browser, "account?name=researcher1");
    browser.await_text("subadmin lacks “See and list other accounts");
    assert_no_errors(&browser);
}
