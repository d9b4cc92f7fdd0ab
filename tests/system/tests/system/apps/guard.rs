//! Who gets into an app, and when it forgets its keys.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::{fs, thread};

use serde_json::json;
use strongroom_system_tests::{
    Browser, Process, Run, Signal, as_root, can_be_root, save, spawn, trial, wait_for, wait_until,
};

/// Serves `page` on a port of its own, and passes on the head of the first request.
fn serve_once(page: String) -> (String, mpsc::Receiver<String>) {
    let (listener, (sender, heard)) = (TcpListener::bind("127.0.0.1:0").unwrap(), mpsc::channel());
    let address = format!("http://{}/", listener.local_addr().unwrap());
    thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let head = Vec::from_iter(
                BufReader::new(&stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty()),
            );
            if !head.is_empty() {
                write!(stream, "HTTP/1.0 200 OK\r\nContent-Type: text/html\r\n\r\n{page}").unwrap();
                return sender.send(head.join("\n")).unwrap();
            }
        }
    });
    (address, heard)
}

#[track_caller]
fn fetched(mut curl: Command, arguments: &[&str]) -> String {
    curl.args(["--silent", "--noproxy", "*", "--write-out", "%{http_code}"])
        .args(arguments)
        .outcome()
        .succeeds()
}

#[test]
fn only_the_browser_that_was_let_in_reaches_the_app() {
    let (trial, browser) = (trial!("chromium", "chromedriver", "curl", "setpriv"), Browser::start());
    let curl = |arguments: &[&str]| fetched(Command::new("curl"), arguments);
    let address = trial.start_app("researcher1");
    let stranger = || {
        let mut curl = as_root("setpriv");
        curl.args(["--reuid", "nobody", "--clear-groups", "curl"]);
        curl
    };
    if !can_be_root() {
        return;
    }
    let of_another_user = "This app belongs to another user of this computer.\n403";
    assert_eq!(fetched(stranger(), &[&address]), of_another_user);
    browser.open(&address);
    browser.await_text("Your vaults");
    assert_eq!(curl(&[&address]), "This address works only once; open the app again from your menu.\n403");

    let page = browser.evaluate("location.href").as_str().unwrap().to_owned();
    let cookies = browser.devtools("Network.getCookies", &json!({}));
    let cookie = format!("Cookie: strongroom-app={}", cookies["cookies"][0]["value"].as_str().unwrap());
    assert!(curl(&["-H", &cookie, &page]).ends_with("</html>200"));
    assert!(curl(&[&page]).starts_with("This browser has not been let in"));
    assert_eq!(fetched(stranger(), &["-H", &cookie, &page]), of_another_user);
    let port = page.split([':', '/']).nth(4).unwrap();
    let rebound = format!("Host: rebound.test:{port}");
    assert!(curl(&["-H", &cookie, "-H", &rebound, &page]).starts_with("This app answers only as 127.0.0.1"));

    // A page on another port, which has somehow learnt the secret path.
    let (other, heard) = serve_once(format!(
        "<form method=post action='{page}'><input type=hidden name=form value=lock-all><button>Win a prize</button></form>"
    ));
    browser.open(&other);
    assert!(!heard.recv().unwrap().contains("strongroom-app"), "another port was sent the cookie");
    let read = format!(
        "fetch('{page}', {{ credentials: 'include' }}).then(answer => answer.text(), () => 'blocked')"
    );
    assert_eq!(browser.evaluate(&read), "blocked");
    browser.go("Win a prize", "The request came from another site, so nothing was done");
    save(&trial.vault().join("still-open"), b"").unwrap();

    browser.open(&page);
    browser.await_text("Your vaults");
    trial.run("researcher1", "strongroom lock").succeeds();
    browser.await_text("Locking the app does not close vaults");
    browser.inspect("locked");

    // A step that was left open holds keys, and must not outlast a lock.
    browser.go("Unlock", "Your vaults");
    browser.click("Account");
    browser.go("Set up a second factor", "Scan this");
    let step = browser.evaluate("location.href");
    browser.click("Home");
    browser.go("Lock everything", "Every vault is saved and locked");
    browser.open(step.as_str().unwrap());
    browser.await_text("Locking the app does not close vaults");
}

#[test]
fn the_browser_is_led_in_by_a_private_file_and_an_idle_app_forgets_its_keys() {
    let (trial, browser) = (trial!("chromium", "chromedriver"), Browser::start());
    let (desk, opener) = (trial.scratch("desk"), trial.scratch("desk").join("browser"));
    save(&opener, b"#!/bin/sh\nprintf '%s\\n' \"$@\" >\"$0.new\" && mv \"$0.new\" \"$0.arguments\"\n")
        .unwrap();
    fs::set_permissions(&opener, fs::Permissions::from_mode(0o755)).unwrap();
    let mut app =
        trial.command("researcher1", "env -u STRONGROOM_PASSPHRASE_FILE strongroom app --idle-lock 8s");
    app.env("BROWSER", &opener).env("HOME", &desk);
    let mut app = spawn(app.stdout(Stdio::null()).stderr(Stdio::null())).unwrap();

    let arguments = wait_for("the browser", || fs::read_to_string(opener.with_extension("arguments")).ok());
    let redirect = desk.join(arguments.trim());
    assert_eq!(redirect.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    browser.open(&format!("file://{}", redirect.display()));
    browser.fill("Passphrase", &trial.read("home/researcher1/passphrase"));
    browser.go("Unlock", "Who can open it");
    wait_until("the file to go", || !redirect.exists());

    browser.await_text("Locking the app does not close vaults");
    let files = browser.evaluate("new URL('download?vault=home', location).href");
    browser.open(files.as_str().unwrap());
    browser.await_text("Locking the app does not close vaults");
    save(&trial.vault().join("still-open"), b"").unwrap();

    // Whoever has the port next says that the app has locked, to have the page load theirs.
    browser.open(files.as_str().unwrap().split("download").next().unwrap());
    browser.fill("Passphrase", &trial.read("home/researcher1/passphrase"));
    browser.go("Unlock", "Your vaults");
    Process::with_id(app.id()).signal(Signal::TERM);
    assert!(app.wait().unwrap().success());
    let port = TcpListener::bind(files.as_str().unwrap().split('/').nth(2).unwrap()).unwrap();
    for mut stream in port.incoming().take(2).map(Result::unwrap) {
        let head = Vec::from_iter(
            BufReader::new(&stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty()),
        );
        assert!(head[0].contains("/pulse "), "{head:?}");
        write!(stream, "HTTP/1.0 200 OK\r\n\r\n{{\"locked\": true}}").unwrap();
    }
    browser.await_text("The app has closed");
    assert_eq!(browser.evaluate("[...document.forms].every(form => form.closest('[inert]'))"), true);
}
