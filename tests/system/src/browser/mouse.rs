//! Uses a page as a person does: by the words on its buttons and boxes.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::Browser;
use crate::{names_in, wait_for};

/// The visible control that has a label, or else starts with it, in the smallest part that has some words.
const FIND: &str = "const [kinds, label, beside] = arguments;
    if (document.readyState != 'complete') return null;
    const labelOf = e => (e.ariaLabel || e.labels?.[0]?.innerText || e.innerText).trim();
    const around = e => { while (e && !e.innerText.includes(beside)) e = e.parentElement; return e ? e.innerText.length : Infinity; };
    const shown = [...document.querySelectorAll(kinds)].filter(e => (e.checkVisibility() || e.type == 'file') && around(e) < Infinity);
    if (beside) shown.sort((one, other) => around(one) - around(other));
    return shown.find(e => labelOf(e) == label) ?? shown.find(e => labelOf(e).startsWith(label)) ?? null;";
const CLICKABLE: &str = "a, button, summary, input[type=checkbox], input[type=radio]";
const BOXES: &str = "input:not([type=checkbox], [type=radio], [type=hidden]), textarea, select";

impl Browser {
    /// Waits for the control, and gives it WebDriver's `command`.
    #[track_caller]
    fn work(&self, kinds: &str, label: &str, beside: &str, commands: &[(&str, Value)]) {
        let script = json!({ "script": FIND, "args": [kinds, label, beside] });
        self.await_that(&format!("offer {label:?} beside {beside:?}"), || {
            let found = self.try_order("/execute/sync", &script).unwrap_or_default();
            let id = found.as_object().and_then(|found| found.values().next()?.as_str());
            id.is_some_and(|id| {
                commands
                    .iter()
                    .all(|(command, body)| self.try_order(&format!("/element/{id}/{command}"), body).is_ok())
            })
        });
    }

    /// Clicks the link, button, fold or tick box labelled `label`, and agrees if the browser asks.
    #[track_caller]
    pub fn click(&self, label: &str) {
        self.click_beside(label, "");
    }

    /// The same for the one of several that is nearest to `words`, as in a table's row.
    #[track_caller]
    pub fn click_beside(&self, label: &str, words: &str) {
        self.work(CLICKABLE, label, words, &[("click", json!({}))]);
    }

    /// Clicks, and waits for `words`.
    #[track_caller]
    pub fn go(&self, label: &str, words: &str) {
        self.click(label);
        self.await_text(words);
    }

    /// Replaces what is in the box labelled `label`.
    #[track_caller]
    pub fn fill(&self, label: &str, text: &str) {
        self.work(BOXES, label, "", &[("clear", json!({})), ("value", json!({ "text": text }))]);
    }

    /// Chooses the option that starts with `option` in the list labelled `label`.
    #[track_caller]
    pub fn select(&self, label: &str, option: &str) {
        self.work("select", label, "", &[("value", json!({ "text": option }))]);
    }

    /// Chooses a file or a folder in the box labelled `label`.
    #[track_caller]
    pub fn attach(&self, label: &str, path: &Path) {
        self.work("input[type=file]", label, "", &[("value", json!({ "text": path }))]);
    }

    /// What is in the box called `name`.
    #[track_caller]
    pub fn typed(&self, name: &str) -> String {
        let value =
            self.evaluate(&format!("document.querySelector('[name={name}]:not([type=hidden])').value"));
        value.as_str().unwrap_or_default().to_owned()
    }

    pub(super) fn downloads(&self) -> PathBuf {
        self.profile.path().join("downloads")
    }

    /// Clicks, and returns the file that the browser saves. It lasts as long as the browser.
    #[track_caller]
    pub fn download(&self, label: &str, beside: &str) -> PathBuf {
        fs::create_dir_all(self.downloads()).expect("the temporary folder is writable");
        let before = names_in(&self.downloads());
        self.click_beside(label, beside);
        let is_whole = |name: &OsString| {
            !name.as_bytes().starts_with(b".") && !name.as_bytes().ends_with(b".crdownload")
        };
        let name = wait_for("the download", || {
            let now = names_in(&self.downloads());
            now.iter().find(|name| !before.contains(name)).filter(|_| now.iter().all(is_whole)).cloned()
        });
        self.downloads().join(name)
    }
}
