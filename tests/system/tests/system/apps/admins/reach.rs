//! What a sub-admin and an ordinary user get to see.

use std::fs;

use strongroom_system_tests::{Browser, trial};

use super::{apply, assert_no_errors, does, listed, menu, names_shown, register, visit};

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
    assert_eq!(menu(&browser), "To do, Accounts, Teams, Projects, VMs, Why not?");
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
        ("hosts", "for admins and super-admins only"),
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
