//! A VM from the researchers' app: its pages, its screen, a shell and a port.

use serde_json::json;
use strongroom_system_tests::{Browser, trial_with_vms, wait_until};

use super::{Guest, OWNER};

const ENTER: &str = "\u{e007}";

fn link_called(browser: &Browser, words: &str) -> String {
    let found = browser
        .evaluate(&format!("[...document.links].find(link => link.innerText.startsWith({words:?})).href"));
    found.as_str().unwrap().to_owned()
}

fn resize(browser: &Browser, width: u32, height: u32) {
    let screen = json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": false });
    browser.devtools("Emulation.setDeviceMetricsOverride", &screen);
}

#[test]
fn a_researcher_makes_a_vm_in_the_app_and_works_on_its_screen_in_its_shell_and_through_a_port() {
    let trial = trial_with_vms!("chromium", "chromedriver");
    let (browser, guest) = (Browser::start(), Guest { trial: &trial, user: OWNER, vm: "analysis" });
    trial.open_app(OWNER, &browser);
    browser.go("VMs", "You have no VM yet");
    browser.click("New VM");
    browser.fill("Name", "analysis");
    browser.inspect("vm-new");
    browser.go("Make it", "No vault is attached");
    browser.go("Attach a vault", "its host has this vault's keys");
    browser.go("Attach", "home is at /vaults/home");
    browser.go("Start", "analysis is running");
    browser.inspect("vm");
    let [page, origin] =
        ["location.href", "location.origin"].map(|part| browser.evaluate(part).as_str().unwrap().to_owned());
    let [screen, shell] = ["Open the screen", "Open a shell"].map(|words| link_called(&browser, words));

    browser.open(&shell);
    browser.await_text("Connected");
    assert_ne!(browser.evaluate("location.origin"), origin);
    browser.press(&format!("echo typed-$((6 * 7)) | tee /vaults/home/shell; cd /vaults/home; setsid python3 -m http.server 8888 &>/dev/null &{ENTER}"));
    browser.await_text("typed-42");
    browser.photograph("vm-shell");
    trial.await_record("--actor researcher1 --action file.create --path /shell");

    browser.open(&screen);
    the_screen_follows_the_window_and_takes_keys_and_a_paste(&browser, guest);
    assert_eq!(browser.script_errors(), [""; 0]);

    browser.open(&page);
    browser.fill("Port", "8888");
    browser.go("Open the port", "Port 8888 is open");
    let forwarded = link_called(&browser, "http://127.0.0.1:");
    browser.go("VMs", "What your teams have");
    browser.inspect("vms");
    guest.sh("until bash -c ': </dev/tcp/127.0.0.1/8888'; do sleep 0.2; done");
    browser.open(&forwarded);
    browser.await_text("Directory listing");
    assert_ne!(browser.evaluate("location.origin"), origin);
    assert_eq!(guest.sh("pgrep -c lxterminal"), "1");

    browser.open(&page);
    browser.go("Stop", "Every program in it ends");
    browser.go("Stop it", "analysis has stopped");
    browser.go("Delete this VM", "No vault is deleted");
    browser.go("Delete it", "Deleted analysis");
}

fn the_screen_follows_the_window_and_takes_keys_and_a_paste(browser: &Browser, guest: Guest) {
    browser.await_text("Connected");
    for width in [1000, 1280] {
        resize(browser, width, 800);
        wait_until("the desktop to take the window's width", || {
            browser.evaluate("document.querySelector('canvas').width") == width
        });
    }
    guest.sh("until pgrep icewm; do sleep 0.2; done; which pcmanfm mousepad");
    guest.sh("setsid lxterminal -e 'sh -c \"touch /tmp/open; exec bash\"' >/dev/null 2>&1 </dev/null &");
    guest.sh("until [ -e /tmp/open ]; do sleep 0.2; done");
    let has = |file: &str, text: &str| guest.sh(&format!("cat /vaults/home/{file} || true")) == text;
    wait_until("the terminal to take keys", || {
        browser.press(&format!("{ENTER}python3 -c 'print(6*7)' > /vaults/home/screen{ENTER}"));
        has("screen", "42")
    });

    browser.click("Clipboard");
    browser.fill("The VM's clipboard", "echo größe > /vaults/home/pasted");
    browser.photograph("vm-screen");
    browser.click("Clipboard");
    for (kind, key, code, modifiers) in [
        ("keyDown", "Control", "ControlLeft", 2),
        ("keyDown", "Shift", "ShiftLeft", 10),
        ("keyDown", "V", "KeyV", 10),
        ("keyUp", "V", "KeyV", 10),
        ("keyUp", "Shift", "ShiftLeft", 2),
        ("keyUp", "Control", "ControlLeft", 0),
    ] {
        browser.devtools(
            "Input.dispatchKeyEvent",
            &json!({ "type": kind, "key": key, "code": code, "modifiers": modifiers }),
        );
    }
    wait_until("what was pasted to run", || {
        browser.press(ENTER);
        has("pasted", "größe")
    });
}
