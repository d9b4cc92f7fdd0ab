//! `strongroom doctor`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::Value;
use strongroom_system_tests::{AUDITD, FAILED, Run, Signal, Trial, program, trial};

/// The checks that fail, each of which must come with a remedy.
fn failures(trial: &Trial, account: &str, options: &str) -> Vec<String> {
    let outcome = trial.run(account, &format!("strongroom doctor --json {options}"));
    let findings = outcome.stdout.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let failed: Vec<_> = findings.filter(|finding| finding["status"] == "failed").collect();
    assert!(failed.iter().all(|finding| finding["remedy"].is_string()));
    assert_eq!(outcome.code, Some(if failed.is_empty() { 0 } else { FAILED }), "{}", outcome.stderr);
    failed.iter().map(|finding| finding["check"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn each_fault_fails_its_own_check_and_no_other() {
    let trial = trial!();
    let said = trial.run("researcher1", "strongroom doctor").succeeds();
    for check in
        ["ok      fuse", "ok      pins", "ok      main", "ok      audit", "ok      clock", "note    pcscd"]
    {
        assert!(said.contains(check), "{said}");
    }
    trial.add_home("newcomer");
    assert_eq!(failures(&trial, "newcomer", "--invitation invitation.json"), [""; 0]);
    assert_eq!(failures(&trial, "newcomer", "--invitation site.json"), ["pins"]);

    fs::set_permissions(trial.path("home/admin/identity.age"), fs::Permissions::from_mode(0o644)).unwrap();
    assert_eq!(failures(&trial, "admin", ""), ["identity"]);
    let other_key = format!("'{}'", trial.read("home/sitekey/site.key.pub"));
    trial.configure("home/subadmin/config.toml", "issuer", &other_key);
    assert_eq!(failures(&trial, "subadmin", ""), ["pins"]);
    trial.configure("home/researcher2/config.toml", "main_service", "'../../run/audit.sock'");
    assert_eq!(failures(&trial, "researcher2", ""), ["main"]);

    let mut bare = trial.command("researcher1", "env PATH=/nowhere");
    bare.arg(program("strongroom").get_program())
        .arg("doctor")
        .outcome()
        .fails(FAILED, "these checks failed: fuse");
    trial.process(AUDITD).end_with(Signal::TERM);
    assert_eq!(failures(&trial, "researcher1", ""), ["audit"]);
}
