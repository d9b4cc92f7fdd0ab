//! Flags, escrow, lawful access and the report.

use std::fs;

use strongroom_keys::{Order, PublicIdentity, Signed};
use strongroom_local::versioned::Format;
use strongroom_system_tests::{Browser, DENIED, Run, Trial, trial};

use super::{LAST_DAY, MARKUP, agree, assert_markup_is_inert, assert_no_errors, does, listed};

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
