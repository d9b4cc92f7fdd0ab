//! What the desktop's menu runs, and the windows that it shows.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use strongroom_system_tests::{DENIED, FAILED, Outcome, Run, Trial, is_mounted, trial, wait_until};

/// Runs a command in a terminal, types a file at pinentry's prompt, and dismisses any message.
const TYPIST: &str = r#"
import os, pty, sys
child, terminal = pty.fork()
if not child:
    os.execvp(sys.argv[2], sys.argv[2:])
unanswered = b""
try:
    while shown := os.read(terminal, 4096):
        sys.stderr.buffer.write(shown)
        unanswered += shown
        for prompt, answer in (b"Unlock:", open(sys.argv[1], "rb").read()), (b"any key", b""):
            if prompt in unanswered:
                unanswered = b""
                os.write(terminal, answer + b"\n")
except OSError:
    pass
sys.exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"#;

fn open(trial: &Trial, desktop: &Path, typed: &str) -> Outcome {
    let mut command = trial.command("researcher2", "python3 -c");
    command.args([TYPIST, typed, "sh", "-c"]);
    command
        .arg(r#"unset STRONGROOM_PASSPHRASE_FILE; trap '' HUP; HOME=$0 PATH=$0:$PATH exec strongroom open"#);
    command.arg(desktop).env("STRONGROOM_PINENTRY", "noisy-pinentry").outcome()
}

#[test]
fn open_asks_through_pinentry_mounts_and_shows_the_folder_and_a_failure_is_shown_too() {
    let trial = trial!("pinentry-tty", "python3");
    let desktop = trial.scratch("desktop");
    let (folder, shown) = (desktop.join("Vaults/home"), desktop.join("shown"));
    for (name, script) in [
        ("xdg-open", "printf %s \"$1\" >~/shown"),
        ("noisy-pinentry", "echo chatter >&2; exec pinentry-tty \"$@\""),
    ] {
        fs::write(desktop.join(name), format!("#!/bin/sh\n{script}\n")).unwrap();
        fs::set_permissions(desktop.join(name), fs::Permissions::from_mode(0o755)).unwrap();
    }

    open(&trial, &desktop, "home/admin/passphrase").fails(DENIED, "That did not work");
    assert!(!is_mounted(&folder) && !shown.exists());
    // The second time it is open already, and nothing is asked.
    for typed in ["home/researcher2/passphrase", "home/admin/passphrase"] {
        let opened = open(&trial, &desktop, typed);
        assert!(!opened.stderr.contains(&trial.read(typed)) && !opened.stderr.contains("chatter"));
        opened.succeeds();
        assert!(is_mounted(&folder));
        wait_until("the folder to be shown", || fs::read_to_string(&shown).is_ok_and(|path| path == *folder));
        fs::remove_file(&shown).unwrap();
    }
    trial.run("researcher2", "strongroom lock").succeeds();
    open(&trial, &desktop, "home/researcher2/passphrase").succeeds();
    fs::write(folder.join("notes"), "after a lock").unwrap();
}

#[test]
fn an_app_that_cannot_start_from_the_menu_says_why_in_a_window() {
    let trial = trial!();
    let (desktop, window) = (trial.scratch("desktop"), trial.scratch("desktop").join("window"));
    let script = "#!/bin/sh\necho OK\nwhile read -r line; do echo \"$line\" >>\"$0.shown\"; echo OK; done\n";
    fs::write(&window, script).unwrap();
    fs::set_permissions(&window, fs::Permissions::from_mode(0o755)).unwrap();
    let mut app = trial.command("researcher1", "strongroom app --invitation missing.json");
    app.env("DISPLAY", ":none").env("STRONGROOM_PINENTRY", &window).env("HOME", &desktop);
    app.outcome().fails(FAILED, "missing.json");
    let shown = fs::read_to_string(window.with_extension("shown")).unwrap();
    assert!(shown.contains("That did not work") && shown.contains("missing.json"), "{shown}");
}
