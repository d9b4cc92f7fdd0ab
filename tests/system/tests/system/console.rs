//! The auditors' console in a real browser, by keyboard alone.

use std::fs;

use serde_json::json;
use strongroom_common::Timestamp;
use strongroom_keys::TotpSecret;
use strongroom_system_tests::{Browser, Run, Trial, save, trial};

const TAB: char = Browser::TAB;
const ENTER: char = Browser::ENTER;

fn url(trial: &Trial, path: &str) -> String {
    format!("{}{path}", trial.read("audit/console.url"))
}

/// Logs in on the way to `path`, as a newcomer to the trial is told to.
fn log_in(trial: &Trial, path: &str, words: &str) -> Browser {
    let (told, browser) = (trial.control("console").outcome().succeeds(), Browser::start());
    let [address, name, password, code] =
        [0, 1, 2, 3].map(|line| told.lines().nth(line).unwrap().split_whitespace().nth(1).unwrap());
    browser.open(&format!("{address}{path}"));
    browser.await_text("For auditors only");
    browser.photograph("login");
    browser.press(&format!("{name}{TAB}{password}{TAB}{code}{ENTER}"));
    browser.await_text(words);
    browser
}

#[track_caller]
fn look_at(browser: &Browser, name: &str) {
    let unlabelled = "[...document.querySelectorAll('input:not([type=hidden]), select')].filter(box => !box.labels.length && !box.ariaLabel).length";
    assert_eq!((browser.errors(), browser.evaluate(unlabelled)), (Vec::new(), json!(0)), "{name}");
    browser.photograph(name);
}

#[test]
fn an_auditor_finds_who_opened_a_file_follows_its_renames_and_checks_a_proof() {
    let trial = trial!("chromium", "chromedriver");
    let folder = trial.vault().join("study");
    fs::create_dir(&folder).and_then(|()| save(&folder.join("draft.csv"), b"1,2")).unwrap();
    fs::read(folder.join("draft.csv"))
        .and_then(|_| fs::rename(folder.join("draft.csv"), folder.join("results.csv")))
        .unwrap();
    fs::rename(&folder, trial.vault().join("paper"))
        .and_then(|()| fs::read(trial.vault().join("paper/results.csv")))
        .unwrap();
    trial.await_record("--action file.open --path /paper/results.csv");

    let browser = log_in(&trial, "/", "has not been verified here yet");
    browser.choose("Verify now", "The log was intact");
    look_at(&browser, "overview");
    browser.press(&format!("/results.csv{TAB}7d{ENTER}"));
    browser.await_text("researcher1 opened /paper/results.csv in researcher1/home");
    assert_eq!(browser.evaluate("location.search"), "?action=file.open&path=results.csv&since=7d");

    browser.choose("/paper/results.csv", "Who has used it");
    let names =
        browser.evaluate("[...document.querySelectorAll('.columns td .value')].map(name => name.innerText)");
    assert_eq!(names, json!(["/paper/results.csv", "/study/results.csv", "/study/draft.csv"]));
    assert!(browser.text(".results").contains("researcher1 opened /study/draft.csv"));
    look_at(&browser, "file");
    browser.choose(&browser.text(".results td.number a"), "Its proof holds");
    look_at(&browser, "record");
    browser.choose("researcher1", "Last login");
    assert!(
        browser.text(".facts").contains("lab")
            && browser.text(".results").contains("subadmin changed researcher1")
    );
    look_at(&browser, "user");

    browser.choose("Search", "Clear");
    look_at(&browser, "search");
    let oldest = |browser: &Browser| browser.text(".results tr:last-child td.number").parse::<u64>().unwrap();
    let on_first_page = oldest(&browser);
    browser.open(browser.evaluate("document.querySelector('a[rel=next]').href").as_str().unwrap());
    assert_eq!(browser.text(".results td.number"), (on_first_page - 1).to_string());
    browser.choose("Log out", "For auditors only");
    browser.open(&url(&trial, "/search"));
    browser.await_text("For auditors only");
    trial.await_record("--actor auditor --action audit.logout");
}

#[test]
fn a_shared_link_opens_after_login_and_its_live_tail_shows_hostile_names_as_text() {
    let trial = trial!("chromium", "chromedriver");
    let browser = log_in(&trial, "/search?action=file.create&actor=researcher1", "No record matches.");
    browser.choose("Live tail", "No record matches.");
    let hostile = "<img src=x onerror=alert(1)>\"'&amp;\n\u{202e}";
    save(&trial.vault().join(hostile), b"").unwrap();
    let shown = r#"researcher1 created /<img src=x onerror=alert(1)>"'&amp;\n\u{202e} in"#;
    browser.await_text(shown);
    save(&trial.vault().join("later"), b"").unwrap();
    browser.await_text("created /later");
    assert_eq!(browser.evaluate("document.querySelectorAll('.results tbody tr').length"), 2);
    browser.choose("/<img", "Who has used it");
    assert!(
        browser.text("main").contains(shown)
            && browser.evaluate("document.querySelectorAll('main img').length") == 0
    );
    look_at(&browser, "hostile");

    let planted = "(s => (s.textContent = 'window.ran = true', document.body.append(s), window.ran))(document.createElement('script'))";
    assert!(browser.evaluate(planted).is_null() && browser.errors()[0].contains("Content Security Policy"));
}

#[test]
fn a_recovery_is_an_alert_a_ceremony_and_a_part_of_a_report_that_prints() {
    let trial = trial!("chromium", "chromedriver");
    trial.control("recovery").arg("researcher2").outcome().succeeds();
    trial.await_record("--action audit.alert --object researcher2");
    let browser =
        log_in(&trial, "/alerts", "superadmin executed an order for the recovery of researcher2's lost key");
    look_at(&browser, "alerts");
    browser.tab_to("Choose alert");
    browser.press(" ");
    browser.tab_to("What did you find");
    browser.press(&format!("a rehearsal{ENTER}"));
    trial.await_record("--action audit.acknowledge --outcome ok");
    browser.open(&url(&trial, "/alerts"));
    assert!(!browser.text("main").contains("Recovery begun"));
    browser.choose("Acknowledged ones too", "acknowledged by auditor");

    browser.choose("Report", "Activity by team");
    let report = browser.text("main");
    for part in [
        "lab",
        "changed admin: role from user to admin",
        "began the recovery of researcher2",
        "Growth since installation",
        "three whole months",
    ] {
        assert!(report.contains(part), "{part}: {report}");
    }
    look_at(&browser, "report");
    browser.devtools("Emulation.setEmulatedMedia", &json!({ "media": "print" }));
    assert!(!browser.text("body").contains("Log out") && browser.text("body").contains("Activity by user"));
    look_at(&browser, "report-printed");
    browser.devtools(
        "Emulation.setEmulatedMedia",
        &json!({ "media": "", "features": [{ "name": "prefers-color-scheme", "value": "dark" }] }),
    );

    let order = &trial.await_record("--action recovery.begin").details["order"];
    browser.choose(&order[..8], "a rehearsal in the trial");
    let steps = browser.text(".steps");
    assert!(
        steps.matches("released their share to escrow-a1").count() == 6
            && steps.contains("researcher2 took over"),
        "{steps}"
    );
    look_at(&browser, "ceremony");
}

#[test]
fn an_audit_admin_invites_an_auditor_who_enrols_in_the_browser_and_makes_a_token() {
    let trial = trial!("chromium", "chromedriver");
    let browser = log_in(&trial, "/access", "API tokens");
    browser.tab_to("Invite someone");
    browser.press(&format!("iris{ENTER}"));
    browser.await_text("Copy this now");
    let invitation = browser.text("#secret");
    look_at(&browser, "access");
    browser.choose("Log out", "For auditors only");
    browser.choose("Have an invitation?", "Accept an invitation");
    browser.press(&format!("iris{TAB}{invitation}{ENTER}"));
    browser.await_text("Enrol as iris");
    look_at(&browser, "enrol");
    let code =
        TotpSecret::from_secret_text(browser.text("#key").as_bytes()).code_at(Timestamp::now()).unwrap();
    browser.press(&format!("blue cafe horse{TAB}blue cafe horse{TAB}{code}{ENTER}"));
    browser.await_text("Who opened a file?");

    browser.choose("Access", "API tokens");
    assert!(!browser.text("main").contains("Invite someone"));
    browser.tab_to("Label");
    browser.press(&format!("script{ENTER}"));
    browser.await_text("Copy this now");
    fs::write(trial.path("token"), browser.text("#secret")).unwrap();
    let own_query = trial
        .run("auditor", "strongroom-audit query --token-file token --actor iris --action audit.token")
        .succeeds();
    assert!(own_query.contains("audit.token.create"), "{own_query}");
}
