//! What may be delegated, and what the receiving machine makes of the file.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use serde_json::Value;
use strongroom_system_tests::{DENIED, FAILED, INTEGRITY, Run, USAGE, trial};

use super::{Node, listed};

#[test]
fn a_request_that_cannot_be_right_gives_no_delegation() {
    let trial = trial!();
    let node = Node::new(&trial, "cluster");
    node.ask("researcher1", "home --for 31d").fails(FAILED, "at most for 30 days");
    node.ask("researcher1", "home --for 0s").fails(FAILED, "lasts for some time");
    node.ask("researcher1", "absent --for 1h").fails(FAILED, "absent");
    node.ask("researcher2", "researcher1/home --for 1h").fails(DENIED, "another person's vault");
    let line = |key: &str, out| format!("strongroom delegate home --for 1h --to {key} --out {out}");
    trial.run("researcher1", &line("age1short", "new")).fails(USAGE, "age recipient");
    trial.run("researcher1", &line(&node.key, "site.json")).fails(FAILED, "exists");
    assert_eq!(listed(&trial, "researcher1"), [""; 0]);

    // Its vault has never been opened, and it has no name but its key's.
    assert!(trial.run("researcher2", &line(&node.key, "new")).succeeds().starts_with(&node.key[..12]));
    assert_eq!(trial.path("new").metadata().unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn it_opens_only_with_its_own_key_unchanged_and_in_a_folder_that_is_nobody_elses() {
    let trial = trial!("age-keygen");
    let (mut node, thief) = (Node::new(&trial, "cluster"), Node::new(&trial, "thief"));
    Command::new("age-keygen").arg("-o").arg(node.path("own.key")).outcome().succeeds();
    node.key =
        Command::new("age-keygen").arg("-y").arg(node.path("own.key")).outcome().succeeds().trim().to_owned();
    node.receive("researcher2", "home --for 1h");
    let other: Value = serde_json::from_slice(&fs::read(node.path("pass")).unwrap()).unwrap();
    node.receive("researcher1", "home --for 1h");
    let sound: Value = serde_json::from_slice(&fs::read(node.path("pass")).unwrap()).unwrap();
    fs::copy(node.path("pass"), thief.path("pass")).unwrap();
    thief.mount("home").fails(DENIED, "receiving.key has another");
    node.mount("home --key-file absent").fails(DENIED, "absent does not exist");
    node.mount("home --accept-rollback").fails(USAGE, "cannot be used with");

    let with = |contents: &Value| {
        fs::write(node.path("pass"), contents.to_string()).unwrap();
        node.job("home --key-file own.key", "true")
    };
    let changed = |field: &str, to: Option<Value>| {
        let mut file = sound.clone();
        *file.pointer_mut(field).unwrap() = to.unwrap_or_else(|| other.pointer(field).unwrap().clone());
        with(&file)
    };
    changed("/version", Some(2.into())).fails(FAILED, "version 2 is newer");
    changed("/vault", None).fails(INTEGRITY, "not the one that was signed for");
    changed("/delegate", None).fails(INTEGRITY, "not the ones that were signed for");
    changed("/delegation/epoch_keys", None).fails(INTEGRITY, "not those of this delegation");
    changed("/delegation/grantor", None).fails(INTEGRITY, "delegation is not signed by");
    assert!(!node.path("home/config.toml").exists());

    with(&sound).succeeds();
    with(&other).fails(FAILED, "belongs to researcher1");
    fs::set_permissions(node.path("own.key"), fs::Permissions::from_mode(0o644)).unwrap();
    with(&sound).fails(FAILED, "set its mode to 600");
}
