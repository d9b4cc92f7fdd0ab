//! Headless Chromium, driven through ChromeDriver. It reaches nothing but loopback.

mod inspection;
mod mouse;

use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, geteuid, kill_process_group};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::wait::{DEADLINE, poll};

const FLAGS: [&str; 11] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--window-size=1280,1000",
];

/// One window. Dropping this ends the browser and its driver.
pub struct Browser {
    driver: Child,
    session: String,
    profile: TempDir,
}

impl Browser {
    /// The Tab key, for [`Browser::press`].
    pub const TAB: char = '\u{e004}';
    /// The Enter key.
    pub const ENTER: char = '\u{e007}';

    /// Starts it, after [`needs!`](crate::needs) for `chromium` and `chromedriver`.
    pub fn start() -> Self {
        let profile = TempDir::with_prefix("strongroom-browser-").expect("the temporary folder is writable");
        let mut command = Command::new("chromedriver");
        command.arg("--port=0").env("HOME", profile.path()).env("TMPDIR", profile.path()).process_group(0);
        let mut driver =
            crate::spawn(command.stdout(Stdio::piped()).stderr(Stdio::null())).expect("ChromeDriver starts");
        let mut lines =
            BufReader::new(driver.stdout.as_mut().expect("it is piped")).lines().map_while(Result::ok);
        let port = lines.find_map(|line| {
            Some(line.split_once("started successfully on port ")?.1.trim_end_matches('.').to_owned())
        });
        let flags: Vec<_> = FLAGS.into_iter().chain(geteuid().is_root().then_some("--no-sandbox")).collect();
        let session = format!("http://127.0.0.1:{}/session", port.unwrap_or_default());
        let mut browser = Self { driver, session, profile };
        let options =
            json!({ "args": flags, "prefs": { "download.default_directory": browser.downloads() } });
        let wanted = json!({ "goog:chromeOptions": options, "goog:loggingPrefs": { "browser": "ALL" }, "unhandledPromptBehavior": "accept" });
        let made = browser.order("", &json!({ "capabilities": { "alwaysMatch": wanted } }));
        browser.session += &format!("/{}", made["sessionId"].as_str().expect("a session has an id"));
        browser
    }

    fn try_order(&self, path: &str, body: &Value) -> Result<Value, String> {
        let config = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .timeout_global(Some(DEADLINE));
        let answer =
            config.build().new_agent().post(format!("{}{path}", self.session)).send(body.to_string());
        let text = answer
            .and_then(|mut answer| answer.body_mut().read_to_string())
            .map_err(|error| error.to_string())?;
        let value = serde_json::from_str::<Value>(&text).map_err(|error| error.to_string())?["value"].take();
        if value.get("error").is_some() { Err(value["message"].to_string()) } else { Ok(value) }
    }

    #[track_caller]
    fn order(&self, path: &str, body: &Value) -> Value {
        self.try_order(path, body).unwrap_or_else(|message| panic!("{path} {body}: {message}"))
    }

    /// Loads a page.
    pub fn open(&self, url: &str) {
        self.order("/url", &json!({ "url": url }));
    }

    /// The value of a JavaScript expression in the page.
    #[track_caller]
    pub fn evaluate(&self, expression: &str) -> Value {
        self.order("/execute/sync", &json!({ "script": format!("return {expression}"), "args": [] }))
    }

    /// The visible text of the first element that a CSS selector finds.
    #[track_caller]
    pub fn text(&self, selector: &str) -> String {
        self.evaluate(&format!("document.querySelector({selector:?}).innerText"))
            .as_str()
            .unwrap_or_default()
            .to_owned()
    }

    /// Waits until the page has loaded, and shows `words`.
    #[track_caller]
    pub fn await_text(&self, words: &str) {
        let script = json!({ "script": "return document.readyState == 'complete' && document.body.innerText.includes(arguments[0])", "args": [words] });
        self.await_that(&format!("show {words:?}"), || {
            self.try_order("/execute/sync", &script) == Ok(true.into())
        });
    }

    #[track_caller]
    fn await_that(&self, what: &str, mut holds: impl FnMut() -> bool) {
        assert!(poll(|| holds().then_some(())).is_some(), "the page does not {what}:\n{}", self.text("body"));
    }

    /// Types into whatever has the focus.
    pub fn press(&self, keys: &str) {
        let strokes: Vec<_> = keys
            .chars()
            .flat_map(|key| ["keyDown", "keyUp"].map(|kind| json!({ "type": kind, "value": key })))
            .collect();
        self.order(
            "/actions",
            &json!({ "actions": [{ "type": "key", "id": "keyboard", "actions": strokes }] }),
        );
    }

    /// Presses Tab until the focus is on the link, button or box that is labelled `label`.
    #[track_caller]
    pub fn tab_to(&self, label: &str) {
        let focused = "(e => e == document.body ? '' : e.ariaLabel || e.labels?.[0]?.innerText || e.innerText)(document.activeElement)";
        let is_reached = (0..400).any(|_| {
            self.press(&Self::TAB.to_string());
            self.evaluate(focused).as_str().is_some_and(|text| text.starts_with(label))
        });
        assert!(is_reached, "the keyboard does not reach {label:?} in:\n{}", self.text("body"));
    }

    /// Goes to `label` by keyboard, presses Enter, and waits for `words`.
    #[track_caller]
    pub fn choose(&self, label: &str, words: &str) {
        self.tab_to(label);
        self.press(&Self::ENTER.to_string());
        self.await_text(words);
    }

    /// The errors in its console since the last call, such as breaches of a content security policy.
    pub fn errors(&self) -> Vec<String> {
        let log = self.order("/se/log", &json!({ "type": "browser" }));
        log.as_array()
            .into_iter()
            .flatten()
            .filter(|entry| entry["level"] == "SEVERE")
            .map(|entry| entry["message"].to_string())
            .collect()
    }

    /// The same, without the notes of an answer's status, which every refusal leaves.
    pub fn script_errors(&self) -> Vec<String> {
        self.errors().into_iter().filter(|error| !error.contains("Failed to load resource")).collect()
    }

    /// Calls the DevTools protocol.
    pub fn devtools(&self, command: &str, parameters: &Value) -> Value {
        self.order("/goog/cdp/execute", &json!({ "cmd": command, "params": parameters }))
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.driver), Signal::KILL);
        let _ = self.driver.wait();
    }
}
