//! The administrators' app, in Chromium.

mod accounts;
mod oversight;
mod reach;
mod site;
mod vms;

use serde_json::Value;
use strongroom_system_tests::{Browser, Trial};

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
