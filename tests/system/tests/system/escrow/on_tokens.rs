//! The whole life of an escrow, with the site key and every member's keys on virtual YubiKeys.

use std::fs;

use strongroom_system_tests::{DENIED, Mishap, Tokens, UNAVAILABLE, trial};

use super::{NOTES, Site};

/// Each has the token of their place here. `a4` replaces `a3`, and `kim` holds the site key.
const PEOPLE: [&str; 11] = ["a1", "a2", "a3", "b1", "b2", "b3", "c1", "c2", "c3", "a4", "kim"];

fn token_of(name: &str) -> usize {
    PEOPLE.iter().position(|person| *person == name).unwrap()
}

#[test]
fn three_groups_on_tokens_escrow_a_key_replace_a_member_and_recover_it() {
    let Some(tokens) = Tokens::start(PEOPLE.len()) else { return };
    let mut trial = trial!();
    trial.attach(&tokens);
    let site = Site::of(trial);
    for (index, name) in PEOPLE.iter().enumerate() {
        tokens.set_up(index, "").succeeds();
        site.add_home(name);
        fs::write(site.path(&format!("home/{name}/passphrase")), Tokens::PIN).unwrap();
    }
    let serial = |name| tokens.serial(token_of(name));
    site.run("kim", &format!("strongroom-ceremony site init home/kim/site.key --token {}", serial("kim")))
        .succeeds();
    site.replace_site_key("--site-token home/kim/site.key");

    let enrol = |name: &'static str| {
        let init = format!(
            "init {name} --invitation invitation.json --token {} --out {name}.enrolment",
            serial(name)
        );
        site.officer(name, &init).succeeds();
        format!(" --add token-{name:.1}={name}.enrolment")
    };
    let members: String = PEOPLE[..9].iter().copied().map(enrol).collect();
    let in_place_of_files = "--delete a --delete b --delete c --give-up-escrows 2 --allow-files no";
    site.order_under_new_key(&format!("groups {members} {in_place_of_files}"));
    assert!(site.run("researcher1", "strongroom login").stderr.contains("token-c (2 of c1, c2, c3)"));

    let twice =
        format!("init twin --invitation invitation.json --token {} --out twin.enrolment", serial("b1"));
    site.officer("b1", &twice).succeeds();
    fs::remove_dir_all(site.path("home/b1/escrow/twin")).unwrap();
    site.try_request("groups --add token-c=twin.enrolment").0.fails(DENIED, "has two places");

    tokens.pull(token_of("a3"));
    site.order_under_new_key(&format!("groups --remove a3 {}", enrol("a4")));
    for (member, step) in [("a1", "pass --yes"), ("a2", "pass --yes"), ("a1", "deal --yes")] {
        assert!(site.officer(member, step).succeeds().contains(": 1.\n"));
    }
    for member in ["a1", "a2", "a4"] {
        assert!(site.officer(member, "accept").succeeds().contains("proved: 1."));
    }

    let paper = site.order_under_new_key(&site.lose_key().replace(super::DESIGNATED, "b2"));
    tokens.cause(token_of("a4"), Mishap::PulledAtUse);
    site.release("a4", &paper).fails(UNAVAILABLE, "was pulled out");
    tokens.insert(token_of("a4"));
    tokens.cause(token_of("c1"), Mishap::MissedTouch);
    site.release("c1", &paper).fails(UNAVAILABLE, "was not touched in time");
    site.release_all(&["a2", "a4", "b1", "b3", "c1", "c3"], &paper);
    site.officer("b2", "finish --yes").succeeds();
    site.run("researcher1", "strongroom recover finish").succeeds();
    site.up();
    assert_eq!(site.read("mnt/researcher1/notes"), NOTES);
    assert!(site.records("--action escrow.fault").is_empty(), "a token's fault was taken for a share's");
    site.verify().succeeds();
}
