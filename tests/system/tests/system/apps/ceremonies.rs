//! Ceremonies by clicks alone, across the three apps.

use std::fs;
use std::path::{Path, PathBuf};

use strongroom_keys::{Order, PublicIdentity, Signed, SiteBundle};
use strongroom_local::versioned::Format;
use strongroom_system_tests::{Browser, Mishap, Tokens, Trial, assert_holds, save, trial};

const NOTES: &[u8] = b"years of work";
const PASSPHRASE: &str = "seven tidy otters row upstream";
const REASON: &str = "<b>laptop</b> left on a train";
const COLLECTOR: &str = "escrow-a1";

fn words_shown(browser: &Browser) -> String {
    Vec::from_iter(browser.text(".words").split_whitespace()).join(" ")
}

fn choose_secret(browser: &Browser, label: &str, secret: &str) {
    browser.fill(label, secret);
    browser.fill("The same again", secret);
    browser.click("Continue");
}

fn enter_secret(browser: &Browser, label: &str, secret: &str) {
    browser.fill(label, secret);
    browser.click("Continue");
}

fn open_on_a_new_computer(trial: &Trial, browser: &Browser, whose: &str) {
    // By this folder, the trial knows to start the ceremony app.
    fs::create_dir_all(trial.path(&format!("home/{whose}/escrow"))).unwrap();
    trial.open_app(whose, browser);
}

fn phone_auditor(browser: &Browser) {
    browser.click("The auditor's record says the same");
    browser.click("The auditor sees it as executed");
    browser.click("Continue");
}

/// The member's words are taken from their own computer.
fn phone_member(trial: &Trial, browser: &Browser, member: &str) {
    browser.await_text(&format!("Phone {member}"));
    assert_eq!(words_shown(browser), trial.run(member, "strongroom-ceremony escrow words").succeeds().trim());
    browser.click(&format!("{member} has told me these words"));
    browser.click("Continue");
}

fn open_request(trial: &Trial, browser: &Browser, request: &Path) {
    trial.open_app("sitekey", browser);
    browser.attach("The request", request);
    browser.go("Read the request", "superadmin asks for this order");
}

fn put_into_effect(trial: &Trial, browser: &Browser, order: &Path) {
    open_escrow_as_super_admin(trial, browser);
    browser.click("Put a signed order into effect");
    browser.attach("The signed order", order);
    browser.click("Read it");
    browser.go("Put it into effect", "The order is in effect");
}

fn open_escrow_as_super_admin(trial: &Trial, browser: &Browser) {
    trial.open_app("superadmin", browser);
    browser.go("Escrow", "Ask for a recovery");
}

#[test]
fn a_lost_key_is_recovered_by_clicks_alone() {
    let (trial, browser) = (trial!("chromium", "chromedriver"), Browser::start());
    save(&trial.vault().join("notes"), NOTES).unwrap();
    trial.unmount("").succeeds();

    trial.open_app("laptop", &browser);
    browser.click("Recover my key");
    browser.fill("Your account name", "researcher1");
    browser.inspect("ceremony-recover");
    browser.click("Start a recovery");
    choose_secret(&browser, "New passphrase", PASSPHRASE);
    browser.await_text("Nobody has asked for an order yet");
    browser.inspect("ceremony-recovery-started");
    let (words, receiver) = (words_shown(&browser), browser.download("Save the file", ""));

    open_escrow_as_super_admin(&trial, &browser);
    browser.click("Ask for a recovery");
    browser.fill("Whose key", "researcher1");
    browser.attach("The file that they have given you", &receiver);
    browser.fill("Why?", REASON);
    browser.select("The escrow member who is to rebuild", COLLECTOR);
    browser.inspect("ceremony-request");
    browser.click("Preview");
    browser.go("Ask for this order", "The request is ready");
    let order = sign_with_no_service(&trial, &browser, &browser.download("Save the request", ""), &words);
    put_into_effect(&trial, &browser, &order);

    refuses_unmade_checks_and_wrong_words(&trial, &browser, &words);
    for member in [COLLECTOR, "escrow-b1"] {
        release(&trial, &browser, member, &words);
    }
    all_see_the_same_quorums(&trial, &browser);
    for member in ["escrow-b3", "escrow-c2", "escrow-c3"] {
        release(&trial, &browser, member, &words);
    }
    trial.open_app(COLLECTOR, &browser);
    browser.click("Rebuild the key");
    browser.go("Rebuild and seal it", "The key is sealed to its receiver");

    trial.open_app("laptop", &browser);
    browser.await_text("Waiting for researcher1 to finish");
    browser.inspect("ceremony-recovery-ready");
    browser.click("Finish the recovery");
    enter_secret(&browser, "Passphrase", "the one that she has forgotten");
    browser.await_text("Wrong passphrase");
    enter_secret(&browser, "Passphrase", PASSPHRASE);
    browser.click("I have saved it");
    browser.go("Continue", "Your vaults are yours again");
    finishing_again_does_no_harm(&browser);
    browser.fill("Passphrase", PASSPHRASE);
    browser.click("Unlock");
    browser.click("Files");
    browser.click("notes");
    assert_holds(&browser.download("Download", ""), NOTES);
    trial.await_records(6, "--action recovery.release --outcome ok");
    trial.await_record("--actor researcher1 --action client.recover");

    checks_the_transcript(&trial, &browser);
    moves_to_a_new_computer(&trial, &browser);
    a_cancelled_order_names_no_command(&trial, &browser);
    assert_eq!(browser.script_errors(), [""; 0]);
    trial.verify().succeeds();
}

fn finishing_again_does_no_harm(browser: &Browser) {
    browser.click("I have lost my passphrase");
    browser.go("My recovery broke off", "No recovery waits for anyone");
    browser.inspect("ceremony-finish-again");
    browser.click("Finish it again");
    enter_secret(browser, "Passphrase", PASSPHRASE);
    browser.click("I have saved it");
    browser.go("Continue", "Your vaults are yours again");
}

fn sign_with_no_service(trial: &Trial, browser: &Browser, request: &Path, words: &str) -> PathBuf {
    trial.down();
    open_request(trial, browser, request);
    browser.await_text(REASON);
    browser.inspect("ceremony-site-key-order");
    browser.click("Continue");
    browser.fill("The twelve words", words);
    browser.go("Sign the order", "The order is signed");
    browser.inspect("ceremony-site-key-signed");
    let order = browser.download("Save the file", "");
    browser.go("Back", "Sign a request");
    browser.inspect("ceremony-site-key");
    trial.start_daemons();
    order
}

fn make_checks(trial: &Trial, browser: &Browser, member: &str) {
    browser.click("Review, and release my share");
    browser.click("Start the checks");
    phone_auditor(browser);
    if member != COLLECTOR {
        phone_member(trial, browser, COLLECTOR);
    }
}

fn release(trial: &Trial, browser: &Browser, member: &str, words: &str) {
    trial.open_app(member, browser);
    make_checks(trial, browser, member);
    browser.fill("The twelve words", words);
    browser.go("Release my share", "Your share is released");
}

fn refuses_unmade_checks_and_wrong_words(trial: &Trial, browser: &Browser, words: &str) {
    trial.open_app("escrow-a2", browser);
    browser.await_text("It is your turn");
    browser.await_text("asked for by superadmin");
    browser.inspect("ceremony-member");
    browser.go("Review, and release my share", "sitekey has signed it");
    browser.inspect("ceremony-release");
    browser.click("Start the checks");
    browser.click("The auditor's record says the same");
    browser.go("Continue", "Tick each box");
    browser.inspect("ceremony-phone-auditor");
    browser.click("The auditor sees it as executed");
    browser.go("Continue", "Phone escrow-a1");
    browser.inspect("ceremony-phone-member");
    phone_member(trial, browser, COLLECTOR);
    browser.fill("The twelve words", &"zoo ".repeat(12));
    assert!(!browser.text("body").contains(words), "the words can be copied unheard");
    browser.go("Release my share", "someone else would get the key");
    browser.await_text("It is your turn");
    assert!(trial.records("--action recovery.release").is_empty());

    make_checks(trial, browser, "escrow-a2");
    let misheard = format!("xxx {}", words.split_once(' ').unwrap().1);
    browser.fill("The twelve words", &misheard);
    browser.go("Release my share", "hear word 1 again");
    assert_eq!(browser.typed("words"), misheard);
    browser.inspect("ceremony-misheard");
    browser.fill("The twelve words", words);
    browser.go("Release my share", "your part is done");
}

fn all_see_the_same_quorums(trial: &Trial, browser: &Browser) {
    let picture = browser.text(".quorums");
    for part in [
        "has its quorum",
        "Released: escrow-a1 and escrow-a2",
        "needs 1 more",
        "Awaited: escrow-b2 or escrow-b3",
    ] {
        assert!(picture.contains(part), "{part} is not in {picture}");
    }
    open_escrow_as_super_admin(trial, browser);
    assert_eq!(browser.text(".quorums"), picture);
    trial.open_app("laptop", browser);
    browser.await_text("Your recovery");
    assert_eq!(browser.text(".quorums"), picture);
    browser.inspect("ceremony-quorums");
}

fn a_cancelled_order_names_no_command(trial: &Trial, browser: &Browser) {
    trial.add_home("spare");
    let sign = "--key home/sitekey/site.key --certificate ceremony/site.cert --yes";
    trial
        .run("spare", "strongroom recover start researcher2 --invitation invitation.json --work-factor 10")
        .succeeds();
    let receiver = "home/spare/receiving-key.json";
    let words = PublicIdentity::load(&trial.path(receiver)).unwrap().words().replace(' ', "-");
    let request = format!(
        "strongroom-admin order request recovery researcher2 --to {receiver} --designated {COLLECTOR} --reason lost --out asked"
    );
    trial.run("superadmin", &request).succeeds();
    trial
        .run("sitekey", &format!("strongroom-ceremony site sign asked {sign} --out signed --words={words}"))
        .succeeds();
    put_into_effect(trial, browser, &trial.path("signed"));
    browser.click("Cancel the order");
    browser.fill("Why?", "doubt");
    browser.go("Yes, stop the order", "The order is cancelled");
    trial.open_app("spare", browser);
    browser.await_text("to let that in again.");
    browser.await_text("The same file and words will do");
    browser.inspect("ceremony-cancelled");
}

fn moves_to_a_new_computer(trial: &Trial, browser: &Browser) {
    let passphrase = trial.read("home/escrow-c1/passphrase");
    open_on_a_new_computer(trial, browser, "desktop");
    browser.click("Escrow");
    browser.fill("Your name as an escrow member", "escrow-c1");
    browser.attach("The backup of your keys", &trial.path("home/escrow-c1/escrow/escrow-c1/key"));
    browser.click("Continue");
    enter_secret(browser, "Passphrase", &passphrase);
    browser.click("your page");
    browser.click("Unlock");
    enter_secret(browser, "Passphrase", &passphrase);
    browser.await_text("Nothing waits for you");
}

fn checks_the_transcript(trial: &Trial, browser: &Browser) {
    trial.open_app("escrow-c1", browser);
    browser.await_text("Nothing waits for you");
    let (genuine, altered) =
        (browser.download("Save the transcript", "lost key"), trial.scratch("desk").join("altered.txt"));
    save(&altered, fs::read_to_string(&genuine).unwrap().replacen("escrow-c3", "escrow-c1", 1).as_bytes())
        .unwrap();
    browser.click("Start");
    browser.click("Check a transcript");
    browser.attach("The transcript", &altered);
    browser.go("Check it", "not the one that was signed");
    browser.inspect("ceremony-transcript-altered");
    browser.attach("The transcript", &genuine);
    browser.go("Check it", "The order was then completed");
    browser.inspect("ceremony-transcript");
}

#[test]
fn a_member_enrols_on_a_token_is_handed_shares_and_does_a_drill() {
    let Some(tokens) = Tokens::start(1) else { return };
    let (mut trial, browser) = (trial!("chromium", "chromedriver"), Browser::start());
    trial.attach(&tokens);
    let (words, enrolment) = enrol(&trial, &browser, &tokens);

    open_escrow_as_super_admin(&trial, &browser);
    browser.click("Form or change the groups");
    browser.click("Group a");
    browser.click("escrow-a3");
    browser.attach("Enrolment files", &enrolment);
    browser.inspect("ceremony-groups");
    browser.click("Preview");
    browser.go("Ask for this order", "The request is ready");
    open_request(&trial, &browser, &browser.download("Save the request", ""));
    browser.go("Continue", "Phone jo-escrow");
    assert_eq!(words_shown(&browser), words);
    browser.click("jo-escrow has told me these words");
    browser.click("Continue");
    browser.go("Sign the order", "The order is signed");
    put_into_effect(&trial, &browser, &browser.download("Save the file", ""));
    hand_over(&trial, &browser);

    tokens.pull(0);
    trial.open_app("jo", &browser);
    browser.go("Unlock", &format!("Plug in YubiKey {}", tokens.serial(0)));
    tokens.insert(0);
    browser.await_text("blocks itself: 3");
    enter_secret(&browser, "PIN", "000000");
    browser.await_text("blocks itself: 2");
    browser.inspect("ceremony-wrong-pin");
    enter_secret(&browser, "PIN", Tokens::PIN);
    browser.go("Accept my new shares", "Your new shares of 2 keys are accepted");

    tokens.cause(0, Mishap::MissedTouch);
    browser.go("Do a drill", "Touch your YubiKey now");
    browser.await_text("was not touched in time");
    browser.inspect("ceremony-missed-touch");
    browser.go("Do a drill", "Your shares of 2 keys all open");
    trial.await_records(2, "--actor jo-escrow --action escrow.prove --outcome ok");
    assert!(
        trial.records("--action escrow.fault").is_empty(),
        "a missed touch was taken for a share's fault"
    );
    assert_eq!(browser.script_errors(), [""; 0]);
}

/// Returns jo's words and enrolment.
fn enrol(trial: &Trial, browser: &Browser, tokens: &Tokens) -> (String, PathBuf) {
    tokens.pull(0);
    open_on_a_new_computer(trial, browser, "jo");
    browser.await_text("What are you here for?");
    browser.inspect("ceremony-start");
    browser.go("YubiKeys", "Plug in a YubiKey, and it appears here");
    tokens.insert(0);
    browser.await_text("not set up");
    browser.inspect("ceremony-tokens");

    browser.click("Escrow");
    browser.fill("Your name as an escrow member", "jo-escrow");
    browser.inspect("ceremony-enrol");
    browser.go("Continue", "Set up YubiKey");
    browser.inspect("ceremony-token-set-up");
    browser.click("Set it up");
    choose_secret(browser, "New PIN", Tokens::PIN);
    choose_secret(browser, "New PUK", Tokens::PUK);
    enter_secret(browser, "PIN", Tokens::PIN);
    browser.await_text("You have enrolled");
    browser.inspect("ceremony-enrolled");
    let (words, enrolment) = (words_shown(browser), browser.download("Save the enrolment", ""));

    browser.click("your page");
    browser.click("Unlock");
    enter_secret(browser, "PIN", Tokens::PIN);
    browser.await_text("You are in no escrow group now");
    browser.inspect("ceremony-in-no-group");
    browser.click("I am in no group yet");
    browser.go("Show my words", "The words of jo-escrow");
    assert_eq!(words_shown(browser), words);
    (words, enrolment)
}

fn hand_over(trial: &Trial, browser: &Browser) {
    for member in ["escrow-a2", "escrow-a1"] {
        trial.open_app(member, browser);
        browser.click("Pass my shares on");
        browser.click("Start the checks");
        phone_auditor(browser);
        if member != "escrow-a1" {
            phone_member(trial, browser, "escrow-a1");
        }
        browser.go("Do it", "Your shares of 2 keys are passed on");
    }
    browser.inspect("ceremony-handover");
    browser.click("Split the keys afresh");
    browser.click("Start the checks");
    phone_auditor(browser);
    phone_member(trial, browser, "escrow-a2");
    browser.click("jo-escrow has told me these words");
    browser.click("Continue");
    browser.go("Do it", "is split afresh");
}

#[test]
fn a_site_is_founded_by_files_with_no_service() {
    let Some(tokens) = Tokens::start(1) else { return };
    let (mut trial, browser) = (trial!("chromium", "chromedriver"), Browser::start());
    trial.attach(&tokens);
    tokens.set_up(0, "").succeeds();
    trial.down();
    let saved = |title| {
        browser.await_text(title);
        let file = browser.download("Save the file", "");
        browser.click("Back");
        file
    };
    let sign = |claim, secret: (&str, &str)| {
        browser.click(claim);
        browser.click("Sign");
        enter_secret(&browser, secret.0, secret.1);
    };
    let (passphrase, pin) = (("Passphrase", PASSPHRASE), ("PIN", Tokens::PIN));
    let stick = trial.scratch("stick");
    open_on_a_new_computer(&trial, &browser, "founder");
    browser.click("Open the issuer's page");
    browser.click("Make the issuer's key");
    browser.fill("The folder", stick.to_str().unwrap());
    browser.click("Continue");
    choose_secret(&browser, "New passphrase", PASSPHRASE);
    let issuer = saved("The issuer's key is made");
    assert!(stick.join("issuer.key").is_file());
    browser.await_text("Certify a site key");
    browser.inspect("ceremony-issuer");

    browser.click("Site key");
    browser.click("Make the site key");
    browser.await_text("Where is the key to be?");
    browser.inspect("ceremony-make-site-key");
    browser.click("Continue");
    let site_key = saved("The site key is made");
    browser.await_text("The issuer must certify it");
    let public_key = browser.text("code");
    browser.click("Issuer");
    browser.click("Certify a site key");
    browser.attach("The site key's public file", &site_key);
    browser.fill("The keeper's name", "kim");
    browser.fill("What people call the site", "<i>North</i> clinic");
    browser.go("Continue", &public_key);
    browser.inspect("ceremony-certify");
    sign("kim has read me this key", passphrase);
    let certificate = saved("The site key is certified");
    browser.click("Site key");
    browser.click("Add the issuer's certificate");
    browser.attach("The certificate", &trial.path("ceremony/site.cert"));
    browser.go("Add it", "certifies another key than yours");
    browser.attach("The certificate", &certificate);
    browser.go("Add it", "<i>North</i> clinic");

    let [main, audit] =
        [("The main service", "server"), ("The audit service", "audit")].map(|(service, folder)| {
            browser.click("Certify a service");
            browser.click(service);
            browser.attach("Its public.json", &trial.path(folder).join("public.json"));
            browser.click("Continue");
            sign("They have read me", pin);
            saved("The service is certified")
        });
    browser.click("Bundle the certificates");
    for (label, file) in
        [("The issuer's", &issuer), ("The main service's", &main), ("The audit service's", &audit)]
    {
        browser.attach(label, file);
    }
    browser.click("Bundle them");
    let bundle = saved("The certificates are bundled");
    browser.click("Make the invitation");
    browser.attach("The issuer's", &issuer);
    browser.attach("The site.json", &bundle);
    browser.inspect("ceremony-invitation");
    browser.click("Make it");
    let invitation = saved("The invitation is made");
    browser.click("Appoint the first super-admin");
    browser.fill("Their account name", "superadmin");
    browser.attach("Their public keys", &trial.path("home/superadmin/public.json"));
    browser.click("Continue");
    sign("They have read me", pin);
    let order = Signed::<Order>::load(&saved("The order is signed")).unwrap();

    let issuer = fs::read_to_string(issuer).unwrap().trim().parse().unwrap();
    let site = SiteBundle::load(&bundle).unwrap().verify(&issuer).unwrap();
    site.verify_order(&order).unwrap();
    assert_eq!(strongroom_client::Invited::site_in(&fs::read(invitation).unwrap()).unwrap().id(), site.id());
    assert_eq!(browser.script_errors(), [""; 0]);
}
