//! A newcomer's first hour in the researchers' app.

use std::path::Path;
use std::process::Command;

use strongroom_keys::PublicIdentity;
use strongroom_local::versioned::Format;
use strongroom_system_tests::{Browser, Run, Tokens, Trial, assert_holds, save, trial};

const PASSPHRASE: &str = "seven tidy otters row upstream";

fn choose(browser: &Browser, label: &str, first: &str, second: &str) {
    browser.fill(label, first);
    browser.fill("The same again", second);
    browser.click("Continue");
}

fn unlock(browser: &Browser, passphrase: &str) {
    browser.fill("Passphrase", passphrase);
    browser.click("Unlock");
}

#[test]
fn a_newcomer_joins_is_let_in_and_adds_a_second_computer() {
    let (trial, browser) = (trial!("chromium", "chromedriver", "oathtool"), Browser::start());
    trial.open_app("ada", &browser);
    browser.await_text("Welcome to Strongroom");
    browser.inspect("welcome");
    browser.go("Join", "Join your site");
    browser.inspect("join");

    browser.fill("The account name", "Ada <b>Lovelace");
    let invitation = trial.scratch("desk").join("invitation.json");
    let sockets = format!("{}/run/", trial.root().display());
    save(&invitation, trial.read("invitation.json").replace("run/", &sockets).as_bytes()).unwrap();
    browser.attach("Your site's invitation", &invitation);
    browser.go("Continue", "this is used again: invitation.json");
    assert_eq!(browser.typed("name"), "Ada <b>Lovelace");
    assert!(browser.text(".problem").contains("account name"), "{}", browser.text("main"));
    browser.inspect("join-refused");
    browser.fill("The account name", "ada");
    browser.go("Continue", "as ada");
    browser.click("Continue");
    choose(&browser, "New passphrase", PASSPHRASE, "something else entirely");
    browser.await_text("The two differ");
    browser.inspect("new-passphrase");
    choose(&browser, "New passphrase", PASSPHRASE, PASSPHRASE);

    browser.await_text("Back up your identity");
    browser.go("Cancel", "Join your site");
    browser.go("Start", "You have no backup of your identity yet");
    browser.go("Save a backup", "Back up your identity");
    browser.go("Continue", "Save the backup first");
    browser.inspect("backup");
    let backup = browser.download("Save the backup", "");
    browser.click("I have saved it");
    browser.go("Continue", "Your account is not active yet");
    assert!(!browser.text("main").contains("no backup"));
    browser.inspect("waiting");
    let words = Vec::from_iter(browser.text(".words").split_whitespace().map(str::to_owned)).join(" ");
    assert_eq!(words, PublicIdentity::load(&trial.path("home/ada/public.json")).unwrap().words());

    trial.run("superadmin", "strongroom-admin user activate ada --team lab").succeeds();
    browser.await_text("Your account is active");
    browser.click("Open my vaults");
    unlock(&browser, "not her passphrase");
    browser.await_text("rong passphrase");
    browser.inspect("wrong-passphrase");
    browser.fill("Passphrase", PASSPHRASE);
    browser.go("Continue", "only you");
    browser.inspect("home-new");

    let notes = trial.scratch("desk").join("notes.txt");
    save(&notes, b"first result").unwrap();
    browser.go("Files", "This folder is empty");
    browser.attach("Files to upload", &notes);
    browser.await_text("1 file is uploaded and saved");
    browser.go("Earlier versions", "a version is kept every 6 hours");
    browser.go("Check-up", "This computer has what Strongroom needs");
    browser.inspect("check-up");

    adds_a_computer(&trial, &browser, &backup);
    changes_how_she_logs_in(&trial, &browser);
    assert_eq!(browser.script_errors(), [""; 0]);
}

fn adds_a_computer(trial: &Trial, browser: &Browser, backup: &Path) {
    trial.open_app("laptop", browser);
    browser.click("Add this computer");
    browser.fill("Your account name", "ada");
    browser.attach("The backup of your identity", backup);
    browser.inspect("add-computer");
    browser.click("Continue");
    browser.fill("Passphrase", PASSPHRASE);
    browser.go("Continue", "This computer is set up");
    unlock(browser, PASSPHRASE);
    browser.click("Files");
    browser.click("notes.txt");
    assert_holds(&browser.download("Download", ""), b"first result");
}

fn changes_how_she_logs_in(trial: &Trial, browser: &Browser) {
    const NEW: &str = "nine untidy badgers walk home";
    browser.go("Account", "Your twelve words");
    browser.inspect("account");
    browser.click("Change the passphrase");
    browser.fill("Passphrase", PASSPHRASE);
    browser.click("Continue");
    choose(browser, "New passphrase", NEW, NEW);
    browser.await_text("Your passphrase has changed");
    browser.click("Lock the app");
    unlock(browser, NEW);
    browser.await_text("Your vaults");

    browser.click("Account");
    browser.go("Set up a second factor", "Scan this");
    browser.inspect("second-factor");
    let code =
        Command::new("oathtool").args(["--totp", "--base32", &browser.text("#key")]).outcome().succeeds();
    browser.fill("The code", code.trim());
    browser.go("Turn it on", "Logging in now takes a code");
    let listed = trial.run("superadmin", "strongroom-admin user list --csv --columns name --where totp=yes");
    assert!(listed.succeeds().contains("ada"));
}

#[test]
fn a_newcomer_sets_up_a_yubikey_and_unlocks_with_its_pin() {
    let Some(tokens) = Tokens::start(1) else { return };
    let (mut trial, browser) = (trial!("chromium", "chromedriver"), Browser::start());
    trial.attach(&tokens);
    tokens.pull(0);
    trial.open_app("ada", &browser);
    browser.click("Join");
    browser.fill("The account name", "ada");
    browser.click("A YubiKey and its PIN");
    browser.go("Continue", "as ada");
    browser.click("Continue");
    choose(&browser, "New passphrase", PASSPHRASE, PASSPHRASE);
    browser.click("I have saved it");
    browser.go("Continue", "Plug in your YubiKey");
    browser.inspect("plug-in");
    tokens.insert(0);
    browser.click("Set it up");
    choose(&browser, "New PIN", Tokens::PIN, Tokens::PIN);
    choose(&browser, "New PUK", Tokens::PUK, Tokens::PUK);
    browser.fill("Passphrase", PASSPHRASE);
    browser.click("Continue");
    browser.fill("PIN", Tokens::PIN);
    browser.go("Continue", "Your account is not active yet");

    trial.run("superadmin", "strongroom-admin user activate ada --team lab").succeeds();
    browser.click("Open my vaults");
    browser.click("Unlock");
    browser.fill("PIN", "999999");
    browser.go("Continue", "blocks itself: 2");
    browser.inspect("wrong-pin");
    for words in ["blocks itself: 1", "is blocked"] {
        browser.fill("PIN", "999999");
        browser.go("Continue", words);
    }
    for (puk, words) in [("99999999", "Wrong PUK"), (Tokens::PUK, "blocks itself: 3")] {
        browser.inspect("blocked-pin");
        [("PUK", puk), ("New PIN", "862417"), ("The same again", "862417")]
            .iter()
            .for_each(|(label, typed)| browser.fill(label, typed));
        browser.go("Unblock it", words);
    }
    browser.fill("PIN", "862417");
    browser.go("Continue", "only you");
    assert_eq!(browser.script_errors(), [""; 0]);
}
