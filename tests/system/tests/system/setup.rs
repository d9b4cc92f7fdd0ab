//! The guided first run, and the invitation. `packages` goes through a whole set-up.

use std::fs;
use std::os::unix::net::UnixStream;

use strongroom_system_tests::{
    AUDITD, FAILED, INTEGRITY, Outcome, Run, SERVER, Signal, Trial, USAGE, copy_over, program, trial,
    wait_until,
};

fn answer(trial: &Trial, daemon: &str, answers: &str) -> Outcome {
    program(daemon).args(["setup", daemon]).current_dir(trial.root()).given(answers)
}

#[test]
fn a_bad_answer_is_asked_again_and_only_a_bundle_for_its_own_key_is_taken() {
    let trial = trial!();
    let issuer = trial.issuer();
    for daemon in [SERVER, AUDITD] {
        answer(&trial, daemon, &format!("{issuer}\n")).fails(USAGE, "the input ended");
        assert!(!trial.path(daemon).exists());

        let rest = if daemon == SERVER { "\n\nno\n" } else { "\nNo\n" };
        let first = answer(&trial, daemon, &format!("a key\n {issuer} \r\nyes\n[::1]:9000\n{rest}\n"));
        assert_eq!(first.stderr.matches("That will not do").count(), 2, "{}", first.stderr);
        assert!(first.succeeds().contains("Run this again"));
        let (config, key) =
            (trial.read(&format!("{daemon}/config.toml")), trial.read(&format!("{daemon}/public.json")));
        assert!(config.contains("\nlisten = \"[::1]:9000\"") && config.contains("# [monitor]"), "{config}");

        answer(&trial, daemon, "site.json\n").fails(INTEGRITY, "certifies another key");
        assert!(!trial.path(daemon).join("site.json").exists());
        assert_eq!(trial.read(&format!("{daemon}/public.json")), key);
    }
}

#[test]
fn an_invitation_that_is_newer_or_not_the_issuers_makes_no_identity() {
    let trial = trial!();
    let (sound, other) = (trial.read("invitation.json"), trial.read("home/sitekey/site.key.pub"));
    trial.add_home("ada");
    for (text, code, cause) in [
        (sound.replacen("\"version\": 1", "\"version\": 2", 1), FAILED, "newer"),
        (sound.replace(&trial.issuer(), &other), INTEGRITY, "not signed by"),
        (sound.replace("run/main.sock", "vault.example.org"), FAILED, "HOST:PORT"),
    ] {
        fs::write(trial.path("changed.json"), text).unwrap();
        trial
            .run("ada", "strongroom register ada --invitation changed.json --work-factor 10")
            .fails(code, cause);
        assert!(!trial.path("home/ada/identity.age").exists());
    }
}

#[test]
fn set_up_in_another_folder_keeps_the_sockets_there_and_finds_the_audit_service_beside_it() {
    let trial = trial!();
    let (above, issuer) = (trial.scratch("by-hand"), trial.issuer());
    let config = |daemon, folder: &str, answers| {
        let mut setup = program(daemon);
        setup
            .args(["setup", folder])
            .current_dir(&above)
            .given(&format!("{issuer}\nno\n{answers}"))
            .succeeds();
        fs::read_to_string(above.join(folder).join("config.toml")).unwrap()
    };
    let [alone, audit, main] = [
        config(SERVER, "first", "\n\nno\n\n"),
        config(AUDITD, "log", "\nno\n\n"),
        config(SERVER, "second", "\n\nno\n\n"),
    ];
    assert!(audit.contains("\nsocket = \"audit.sock\""), "{audit}");
    for (config, audit_folder) in [(alone, "first-audit"), (main, "log")] {
        let audit_service = format!("\naudit_service = \"{}/{audit_folder}/audit.sock\"", above.display());
        assert!(config.contains("\nsocket = \"main.sock\"") && config.contains(&audit_service), "{config}");
    }
}

/// The trial's mounted vault stands for a disk on another host, which it is.
#[test]
fn a_daemon_is_not_set_up_on_a_network_disk_unless_it_is_told_to_be() {
    let trial = trial!();
    for daemon in [SERVER, AUDITD] {
        let (folder, issuer) = (trial.vault().join(daemon).join("folder"), trial.issuer());
        let init = |more: &[&str]| {
            program(daemon).arg("init").arg(&folder).args(["--issuer", &issuer]).args(more).outcome()
        };
        program(daemon).arg("setup").arg(&folder).given("").fails(FAILED, "SQLite needs a local disk");
        init(&[]).fails(FAILED, "--allow-network-disk");
        assert!(!trial.vault().join(daemon).exists());
        init(&["--allow-network-disk"]).succeeds();
        assert!(
            fs::read_to_string(folder.join("config.toml")).unwrap().contains("allow_network_disk = true")
        );
    }
}

#[test]
fn a_daemon_moved_to_a_network_disk_refuses_to_start_but_one_from_the_first_release_only_warns() {
    let (trial, disk) = (trial!(), trial!());
    trial.down();
    copy_over(&trial.path("store"), &disk.vault().join("store"));
    for (daemon, name) in [(SERVER, "server"), (AUDITD, "audit")] {
        let (folder, socket) = (disk.vault().join(name), disk.scratch("sockets").join(name));
        let config = format!("mnt/researcher1/{name}/config.toml");
        // The ballast is 64 MiB of nothing.
        let _ = fs::remove_file(trial.path(name).join("ballast"));
        copy_over(&trial.path(name), &folder);
        disk.configure(&config, "socket", &format!("\"{}\"", socket.display()));
        disk.configure(&config, "allow_network_disk", "false");
        program(daemon).arg("serve").arg(&folder).outcome().fails(FAILED, "allow_network_disk = true");

        let released = disk.read(&config).replace("allow_network_disk = false", "");
        fs::write(disk.path(&config), released).unwrap();
        let running = program(daemon).arg("serve").arg(&folder).start();
        wait_until("the daemon to answer", || {
            UnixStream::connect(&socket).is_ok() || !running.process.is_alive()
        });
        running.process.signal(Signal::TERM);
        let ended = running.finish();
        assert!(ended.stderr.contains("SQLite needs a local disk"), "{}", ended.stderr);
        ended.succeeds();
    }
}
