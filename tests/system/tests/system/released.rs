//! A site that release 0.1 made, with `tests/fixtures/make-site`, opens whole. Its archive is never made again.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::process::Command;

use strongroom_system_tests::{DENIED, FAILED, Run, Trial, assert_holds, checkout, needs, program, save};

use crate::delegation::Node;

fn counts() -> Vec<u8> {
    (1..=30_000).flat_map(|number| format!("{number}\n").into_bytes()).collect()
}

fn unpacked() -> Trial {
    let trial = Trial::named("site");
    let mut tar = Command::new("tar");
    tar.args(["--extract", "--no-same-owner", "--file"])
        .arg(checkout().join("tests/fixtures/site-0.1.tar.gz"));
    tar.current_dir(trial.scratch("site")).outcome().succeeds();
    trial
}

fn assert_has_the_files(vault: &Path) {
    let (notes, sparse) = (vault.join("notes"), fs::File::open(vault.join("sparse")).unwrap());
    assert_holds(&notes, b"final\n");
    assert_eq!(
        notes.metadata().map(|found| (found.mode() & 0o777, found.mtime())).unwrap(),
        (0o640, 1_500_000_000)
    );
    let mut value = [0; 6];
    rustix::fs::getxattr(&notes, "user.origin", &mut value).unwrap();
    assert_eq!(&value, b"survey");
    sparse.read_exact_at(&mut value, (64 << 20) - 2).unwrap();
    assert_eq!(&value, b"\0\0end\n");
    assert_holds(&vault.join("link"), &counts());
    assert_eq!(vault.join("counts").metadata().unwrap().nlink(), 2);
    (1..=300).for_each(|n| assert_holds(&vault.join(format!("data/many/{n}")), format!("{n}\n").as_bytes()));
}

#[test]
fn its_vault_snapshot_group_shared_copy_registry_and_log_open_and_take_more() {
    needs!();
    let trial = unpacked();
    trial.up();
    assert_has_the_files(&trial.vault());
    save(&trial.vault().join("later"), b"new").unwrap();
    trial.check_vault().succeeds();
    let mounted = |account, what: &str| {
        let folder = trial.scratch(&what.replace(' ', ""));
        trial.mount(account, what, &folder).succeeds();
        folder
    };
    assert_holds(&mounted("researcher1", "home --snapshot draft").join("notes"), b"first draft\n");
    assert_holds(&mounted("researcher2", "home").join("notes"), b"older\n");
    let crew = mounted("researcher2", "crew");
    assert_holds(&crew.join("first"), b"before\n");
    assert_holds(&crew.join("second"), b"after\n");
    save(&crew.join("third"), b"new").unwrap();
    trial.mount("subadmin", "researcher1/crew", &trial.scratch("removed")).fails(DENIED, "no role reads");
    let shares = trial.run("researcher2", "strongroom share --list").succeeds();
    let share = shares.split([' ', '\n', '/']).find(|word| word.starts_with("share-")).unwrap();
    assert_holds(&mounted("researcher2", share).join("counts"), &counts());

    let accounts =
        trial.run("admin", "strongroom-admin user list --csv --columns name,role,state").succeeds();
    assert!(accounts.lines().count() == 6 && accounts.contains("subadmin,sub-admin,active"), "{accounts}");
    assert!(trial.run("admin", "strongroom-admin project list").succeeds().contains("medical"));
    trial.run("researcher2", "strongroom-admin settings show").fails(DENIED, "for admins");

    // The archive's token runs out, but its password and authenticator do not.
    fs::remove_file(trial.path("home/auditor/api-token")).unwrap();
    let renew =
        "env -u STRONGROOM_AUDIT_TOKEN_FILE strongroom-audit token create later --out home/auditor/api-token";
    trial.run("auditor", renew).succeeds();
    trial.await_record("--actor researcher1 --action file.create --path /data/many/300");
    trial.await_record("--action file.create --path /later");
    trial.run("auditor", "strongroom-auditd verify audit --checkpoint checkpoint").succeeds();
}

#[test]
fn its_vault_takes_a_delegate_and_its_group_does_once_the_owner_has_upgraded_it() {
    needs!();
    let trial = unpacked();
    trial.up();
    let [own, member] = ["own", "member"].map(|name| Node::new(&trial, name));
    own.receive("researcher1", "home --for 1h --write");
    own.job("home", "cp vault/notes vault/copy").succeeds();
    assert_holds(&trial.vault().join("copy"), b"final\n");
    assert!(
        trial.run("researcher1", "strongroom vault upgrade home").succeeds().contains("needs no upgrade")
    );

    member
        .ask("researcher2", "crew --for 1h --write")
        .fails(FAILED, "researcher1 runs `strongroom vault upgrade");
    member.receive("researcher2", "crew --for 1h");
    trial.run("researcher2", "strongroom vault upgrade crew").fails(DENIED, "only a group's owner");
    assert!(trial.run("researcher1", "strongroom vault upgrade crew").succeeds().starts_with("Upgraded"));
    assert_eq!(member.job("crew", "cat vault/first vault/second").succeeds(), "before\nafter\n");
    member.receive("researcher2", "crew --for 1h --write");
    member.job("crew", "touch vault/third").succeeds();
    trial.run("researcher1", "strongroom vault check crew").succeeds();
}

#[test]
fn its_backup_restores_and_its_escrow_recovers_a_lost_key() {
    needs!();
    let trial = unpacked();
    program("strongroomd")
        .args(["restore", "backups", "server", "--replace"])
        .current_dir(trial.root())
        .outcome()
        .succeeds();
    trial.up();
    trial.control("recovery").arg("researcher1").outcome().succeeds();
    assert_has_the_files(&trial.vault());
}
