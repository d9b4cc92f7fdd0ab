//! What users and key holders are told, and how they keep their keys.

use std::fs;
use std::process::Command;

use strongroom_common::Token;
use strongroom_system_tests::{DENIED, Run, trial};

use super::{QUORUMS, Site};

const START: &str = "strongroom recover start --work-factor 10";

#[test]
fn status_says_whether_a_key_is_in_escrow_and_without_one_no_recovery_starts() {
    let site = Site::of(trial!());
    let assert_says = |account, words| {
        let status = site.run(account, "strongroom status").succeeds();
        assert!(status.contains(&format!("Escrow:      {words}")), "{status}");
    };
    site.run("admin", START).fails(DENIED, "admin's key is not in escrow");
    assert!(!site.path("home/admin/identity.new.age").exists());
    assert_says("admin", "your key is not in escrow, so");
    site.admin("user escrow admin").succeeds();
    assert_says("admin", "your key is not in escrow yet");
    site.run("admin", "strongroom login").succeeds();
    assert_says("admin", "your key is in escrow");
    assert_eq!(site.run("admin", START).stderr, "");
    site.admin("escrow remove admin --reason archived").succeeds();
    site.run("admin", START).fails(DENIED, "admin's key is not in escrow");

    // A stranger gets the same answer for an escrowed account as for none.
    let told = ["researcher1", "nobody"].map(|name| {
        let home = format!("as-{name}");
        site.add_home(&home);
        let start = site.run(&home, &format!("{START} {name} --invitation invitation.json"));
        assert!(
            start.code == Some(0) && start.stderr.contains("it is not known whether"),
            "{}",
            start.stderr
        );
        fs::copy(site.path("home/admin/public.json"), site.path(&format!("home/{home}/public.json")))
            .unwrap();
        site.run(&home, START).stderr.replace(name, "NAME")
    });
    assert!(told[0] == told[1] && told[0].contains("no account with that name and that key"), "{told:?}");
    site.down();
    assert_says("researcher1", "not known");
}

#[test]
fn a_misheard_word_is_typed_alone_and_a_recovery_that_succeeds_warns_of_nothing() {
    let site = Site::of(trial!("script"));
    let paper = site.order(&site.lose_key());
    let mut words: Vec<_> = paper.words.split('-').collect();
    let fifth = std::mem::replace(&mut words[4], "xxxx");
    let release = site.command(QUORUMS[0], "strongroom-ceremony escrow release");
    let line: Vec<_> = [release.get_program()]
        .into_iter()
        .chain(release.get_args())
        .map(|word| format!("'{}'", word.display()))
        .collect();
    let mut script = Command::new("script");
    script.args(["-qec", &line.join(" "), "/dev/null"]).env("SHELL", "/bin/sh");
    let shown = script.given(&format!("{}\n{fifth}\n\n", words.join(" "))).succeeds();
    assert!(shown.contains("hear word 5 again") && shown.contains("Released your share"), "{shown}");

    site.release_all(&QUORUMS[1..], &paper);
    site.finish(&paper).succeeds();
    let finished = site.run("researcher1", "strongroom recover finish");
    assert!(!finished.stderr.contains("Warning"), "{}", finished.stderr);
    assert!(finished.succeeds().contains("mount them as before"));
}

#[test]
fn each_key_in_a_file_takes_a_new_passphrase() {
    let site = Site::of(trial!());
    fs::write(site.path("new"), Token::generate().expose()).unwrap();
    for (holder, command) in [
        ("escrow-a1", "escrow passphrase"),
        ("sitekey", "site passphrase home/sitekey/site.key"),
        ("issuer", "issuer passphrase home/issuer/issuer.key"),
    ] {
        let line = format!("strongroom-ceremony {command} --new-passphrase-file new --work-factor 10");
        assert!(site.run(holder, &line).succeeds().contains("Back it up again"));
        site.run(holder, &line).fails(DENIED, "wrong passphrase");
        fs::copy(site.path("new"), site.path(&format!("home/{holder}/passphrase"))).unwrap();
        site.run(holder, &line).succeeds();
    }
    site.officer("escrow-a1", "drill").succeeds();
    site.order("groups");
    let set_up =
        site.officer("escrow-a1", "init escrow-a1 --in-file --invitation invitation.json").succeeds();
    assert!(
        set_up.contains(&format!("Back up {}", site.path("home/escrow-a1/escrow/escrow-a1/key").display())),
        "{set_up}"
    );
}
