//! The auditors' console in a real browser, mostly by keyboard.

use std::fs;

use serde_json::json;
use strongroom_common::Timestamp;
use strongroom_keys::TotpSecret;
use strongroom_system_tests::{Browser, Run, Trial, save, trial, wait_until};

const TAB: char = Browser::TAB;
const ENTER: char = Browser::ENTER;
const IS_CUT_OFF: &str =
    "[...document.querySelectorAll('.card')].some(card => card.scrollWidth > card.clientWidth)";

fn url(trial: &Trial, path: &str) -> String {
    format!("{}{path}", trial.read("audit/console.url"))
}

/// Fills in the login on the way to `path`, as a newcomer to the trial is told to.
fn at_the_login(trial: &Trial, path: &str) -> Browser {
    let (told, browser) = (trial.control("console").outcome().succeeds(), Browser::start());
    let [address, name, password, code] =
        [0, 1, 2, 3].map(|line| told.lines().nth(line).unwrap().split_whitespace().nth(1).unwrap());
    browser.open(&format!("{address}{path}"));
    browser.await_text("For auditors only");
    browser.press(&format!("{name}{TAB}{password}{TAB}{code}"));
    browser
}

fn log_in(trial: &Trial, path: &str, words: &str) -> Browser {
    let browser = at_the_login(trial, path);
    browser.press(&ENTER.to_string());
    browser.await_text(words);
    browser
}

/// Clicks a button again while the answer to the first click is on its way, and waits for `words`.
#[track_caller]
fn double_click(browser: &Browser, label: &str, words: &str) {
    let delay = |milliseconds: u32| {
        let line = json!({ "offline": false, "latency": milliseconds, "downloadThroughput": -1, "uploadThroughput": -1 });
        browser.devtools("Network.emulateNetworkConditions", &line);
    };
    browser.devtools("Network.enable", &json!({}));
    delay(600);
    let button =
        format!("[...document.querySelectorAll('button')].find(button => button.innerText == {label:?})");
    browser
        .evaluate(&format!("(button => (button.click(), setTimeout(() => button.click(), 300)))({button})"));
    browser.await_text(words);
    delay(0);
}

#[track_caller]
fn look_at(browser: &Browser, name: &str) {
    let unlabelled = "[...document.querySelectorAll('input:not([type=hidden]), select')].filter(box => !box.labels.length && !box.ariaLabel).length";
    assert_eq!((browser.errors(), browser.evaluate(unlabelled)), (Vec::new(), json!(0)), "{name}");
    browser.inspect(&format!("console-{name}"));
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
    let address = browser.evaluate("location.search").to_string();
    assert!(
        address.contains("?action=file.open&path=results.csv&since=20") && address.contains("&upto="),
        "{address}"
    );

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
            && browser.text(".results").contains("subadmin set researcher1: teams to lab")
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
fn both_members_who_read_a_file_are_found_after_its_rename_its_folders_and_an_editors_save() {
    let trial = trial!("chromium", "chromedriver");
    for line in ["create crew", "add crew researcher2"] {
        trial.run("researcher1", &format!("strongroom group {line}")).succeeds();
    }
    let open = |account: &str| {
        trial
            .mount(account, &format!("crew --pid-file run/{account}.pid"), &trial.scratch(account))
            .succeeds();
        trial.scratch(account)
    };
    let (own, long) = (open("researcher1"), "longname".repeat(14));
    fs::create_dir(own.join("study")).and_then(|()| save(&own.join("study/old.txt"), b"1")).unwrap();
    for member in [own.clone(), open("researcher2")] {
        wait_until("the file", || fs::read(member.join("study/old.txt")).is_ok());
    }
    trial.await_record("--action file.open --actor researcher2");

    let browser = at_the_login(&trial, "/");
    look_at(&browser, "login");
    double_click(&browser, "Log in", "Who opened a file?");
    assert_eq!(trial.records("--action audit.login --outcome denied").len(), 0);
    let (draft, saved) = (format!("{long}/.new.txt.tmp"), format!("{long}/new.txt"));
    for (count, (from, to)) in
        (1..).zip([("study/old.txt", "study/new.txt"), ("study", &long), (&draft, &saved)])
    {
        if from == draft {
            save(&own.join(from), b"2").unwrap();
        }
        fs::rename(own.join(from), own.join(to)).unwrap();
        trial.await_records(count, "--action file.rename");
        browser.open(&url(&trial, "/"));
        browser.fill("File name or path", "New.txt ");
        browser.press(&ENTER.to_string());
        for member in ["researcher1", "researcher2"] {
            browser.await_text(&format!("{member} opened /study/old.txt in researcher1/crew"));
        }
    }
    look_at(&browser, "renamed");
    assert_eq!(
        trial.records("--action file.open --named new.txt --actor researcher2")[0].path.as_deref(),
        Some("/study/old.txt")
    );

    browser.open(&url(&trial, "/search?path=.new.txt.tmp&action=file.create"));
    browser.go(&format!("/{draft}"), "Who has used it");
    browser.await_text("researcher2 opened /study/old.txt");
    assert_eq!(browser.evaluate(IS_CUT_OFF), false);
    look_at(&browser, "long-path");
    browser.open(&url(&trial, "/search?path=nwe.txt"));
    browser.await_text("Did you mean");
    look_at(&browser, "near");
    browser.open(&url(&trial, "/search?action=vault.members"));
    browser.await_text("researcher1 added researcher2 to researcher1/crew");
}

#[test]
fn a_shared_link_opens_after_login_and_its_live_tail_shows_hostile_names_as_text_until_the_session_ends() {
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

    browser.choose("Live tail", "Live tail");
    trial.sql("audit/audit.db", "DELETE FROM credentials WHERE label IS NULL");
    browser.await_text("Your session has ended");
    look_at(&browser, "tail-ended");
    browser.choose("Log in again", "For auditors only");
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
    assert_eq!(browser.text(".chart .labels").matches(": ").count(), 30);
    browser.photograph("console-report-printed");
    browser.devtools("Emulation.setEmulatedMedia", &json!({ "media": "" }));

    let order = &trial.await_record("--action recovery.begin").details["order"];
    browser.choose(&order[..8], "a rehearsal in the trial");
    browser.choose("Overview", "Is an escrow member on the phone?");
    browser.tab_to("The order that they name");
    browser.press(&format!("{order:.8}{ENTER}"));
    for line in
        ["The receiving key, which only researcher2", "There is no waiting period", "runs once, before 20"]
    {
        browser.await_text(line);
    }
    let steps = browser.text(".steps");
    assert!(
        steps.matches("released their share of group ").count() == 6
            && steps.contains(" had signed it with the site key")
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
    browser.devtools("Page.reload", &json!({}));
    wait_until("the reload", || {
        browser.evaluate("document.readyState == 'complete' && !document.querySelector('#secret')") == true
    });
    browser.await_text("invited, until");
    look_at(&browser, "access");
    browser.choose("Log out", "For auditors only");
    browser.choose("Have an invitation?", "Accept an invitation");
    look_at(&browser, "invitation");
    browser.press(&format!("iris{TAB}{invitation}{ENTER}"));
    browser.await_text("Enrol as iris");
    look_at(&browser, "enrol");
    let code =
        TotpSecret::from_secret_text(browser.text("#key").as_bytes()).code_at(Timestamp::now()).unwrap();
    browser.press(&format!("blue cafe horse{TAB}blue cafe horse{TAB}{code}"));
    double_click(&browser, "Enrol", "Who opened a file?");

    browser.choose("Access", "API tokens");
    assert!(!browser.text("main").contains("Invite someone"));
    browser.tab_to("Label");
    browser.press("script");
    double_click(&browser, "Make a token", "Copy this now");
    fs::write(trial.path("token"), browser.text("#secret")).unwrap();
    let own_query = trial
        .run("auditor", "strongroom-audit query --token-file token --actor iris --action audit.token")
        .succeeds();
    assert!(own_query.contains("audit.token.create"), "{own_query}");

    trial.sql("audit/audit.db", "UPDATE auditors SET admin = 1");
    browser.fill("Label", "script");
    browser.go("Make a token", "a token script already");
    let errors = browser.errors();
    assert!(
        browser.typed("label") == "script" && errors.iter().all(|error| error.contains("status of 409")),
        "{errors:?}"
    );
    look_at(&browser, "refused");
    let phone = json!({ "width": 360, "height": 900, "deviceScaleFactor": 1, "mobile": false });
    browser.devtools("Emulation.setDeviceMetricsOverride", &phone);
    assert!(browser.text("main").contains("Remove") && browser.evaluate(IS_CUT_OFF) == false);

    trial.sql("audit/audit.db", "DROP TRIGGER records_are_not_removed; DELETE FROM records WHERE seq = 20");
    browser.go("Overview", "Verify now");
    browser.go("Verify now", "verification found that");
    look_at(&browser, "damaged");
    browser.go("Search", "The log is damaged or in doubt");
    look_at(&browser, "search-damaged");
}
