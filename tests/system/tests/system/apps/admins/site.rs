//! Setting up a study, and the site's own settings.

use serde_json::Value;
use strongroom_system_tests::{Browser, Trial, trial};

use super::{
    LAST_DAY, MARKUP, PREVIEW, agree, apply, assert_markup_is_inert, assert_no_errors, does, listed,
};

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
