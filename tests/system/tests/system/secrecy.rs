//! What reaches a disk or another user, and that the stock `age` command opens it for its owner.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use strongroom_keys::Signed;
use strongroom_system_tests::{AUDITD, MOUNT, Run, SERVER, Signal, Trial, files_holding, paths_under, trial};
use strongroom_vault_format::Keyring;

const CONTENT: &str = "the-diagnosis-is-confidential";
const NAME: &str = "patient-lovelace";
const NOWHERE: [PathBuf; 0] = [];

/// Data goes to the journal or to a pack by its size, and a link's target goes to the tree.
fn write_secrets(trial: &Trial) {
    let folder = trial.vault().join(NAME);
    fs::create_dir(&folder).unwrap();
    for repeats in [1, 200_000] {
        let path = folder.join(format!("{NAME}-{repeats}"));
        fs::write(&path, CONTENT.repeat(repeats)).and_then(|()| File::open(&path)?.sync_all()).unwrap();
    }
    std::os::unix::fs::symlink(NAME, folder.join("link")).unwrap();
    // A failure is what a program is most likely to log.
    fs::remove_dir(&folder).unwrap_err();
    assert_eq!(files_holding(CONTENT, &folder, &[]).len(), 2, "the search is blind");
}

fn assert_nothing_leaked(trial: &Trial) {
    assert_eq!(files_holding(CONTENT, trial.root(), &[trial.vault()]), NOWHERE);
    assert_eq!(files_holding(NAME, trial.root(), &[trial.vault(), trial.path("audit")]), NOWHERE);
}

#[test]
fn contents_stay_in_the_mount_and_names_reach_only_the_audit_service() {
    let trial = trial!();
    write_secrets(&trial);
    trial.await_record("--action file.remove");
    assert_nothing_leaked(&trial);
    trial.down();
    assert_nothing_leaked(&trial);
    assert_eq!(paths_under(&trial.vault(), &[]), NOWHERE);
    assert_ne!(files_holding(NAME, &trial.path("audit"), &[]), NOWHERE);
}

#[test]
fn events_that_wait_for_the_audit_service_show_no_names() {
    let trial = trial!();
    trial.process(AUDITD).end_with(Signal::TERM);
    write_secrets(&trial);
    trial.unmount("").succeeds();
    assert_ne!(paths_under(&trial.path("home/researcher1/spool"), &[]), NOWHERE);
    assert_eq!(files_holding(NAME, trial.root(), &[]), NOWHERE);
    assert_nothing_leaked(&trial);
}

#[test]
fn a_passphrase_is_in_no_command_line_and_no_file_but_its_own() {
    let trial = trial!();
    trial.run("researcher1", "strongroom login").succeeds();
    trial.run("auditor", "strongroom-audit login").succeeds();
    trial.await_record("--action audit.login");
    for account in ["issuer", "sitekey", "superadmin", "auditor", "researcher1", "researcher2"] {
        let file = format!("home/{account}/passphrase");
        let passphrase = trial.read(&file);
        assert_eq!(files_holding(&passphrase, trial.root(), &[]), [trial.path(&file)]);
        for name in [SERVER, AUDITD, MOUNT] {
            let line = String::from_utf8(trial.process(name).proc_file("cmdline")).unwrap();
            assert!(line.contains("strongroom") && !line.contains(&passphrase), "{line}");
        }
    }
}

#[test]
fn no_process_can_dump_core() {
    let trial = trial!();
    for name in [SERVER, AUDITD, MOUNT] {
        let limits = String::from_utf8(trial.process(name).proc_file("limits")).unwrap();
        let core = limits.lines().find_map(|line| line.strip_prefix("Max core file size")).unwrap();
        assert_eq!(core.split_whitespace().collect::<Vec<_>>(), ["0", "0", "bytes"], "{name}");
    }
}

fn age_decrypt(key: &Path, file: &Path, to: &Path) {
    Command::new("age").arg("--decrypt").arg("-i").arg(key).arg("-o").arg(to).arg(file).outcome().succeeds();
}

#[test]
fn the_stock_age_command_leads_from_the_passphrase_to_every_pack() {
    let trial = trial!("age", "script");
    write_secrets(&trial);
    trial.down();
    let (keys, opened) = (trial.scratch("keys"), trial.scratch("opened"));

    crate::rescue::with_passphrase(&trial, "age --decrypt -o ../keys/identity home/researcher1/identity.age");

    let stored = paths_under(&trial.path("store"), &[]);
    let keyring = stored.iter().find(|path| path.ends_with("keyring.json")).unwrap();
    fs::write(
        keys.join("epochs.age"),
        Signed::<Keyring>::load(keyring).unwrap().unverified().unwrap().epoch_keys,
    )
    .unwrap();
    age_decrypt(&keys.join("identity"), &keys.join("epochs.age"), &keys.join("epochs"));

    for (number, pack) in stored.iter().filter(|path| path.extension() == Some("age".as_ref())).enumerate() {
        age_decrypt(&keys.join("epochs"), pack, &opened.join(number.to_string()));
    }
    assert_ne!(files_holding(CONTENT, &opened, &[]), NOWHERE);
}
