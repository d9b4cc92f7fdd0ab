//! Several vaults for one user, and copying files out of a tagged one.

use std::fs;

use strongroom_api::{VaultCreation, routes};
use strongroom_client::Method;
use strongroom_common::{FailureKind, Hash};
use strongroom_engine::NewVault;
use strongroom_keys::{DecryptionKey, Identity};
use strongroom_system_tests::{DENIED, FAILED, INTEGRITY, Seeded, Trial, copy_over, save, trial};
use strongroom_test_assertions::assert_refused;

#[test]
fn each_vault_has_its_own_files_and_its_own_tag() {
    let trial = trial!();
    let (folder, run) =
        (trial.scratch("scans"), |line| trial.run("researcher1", &format!("strongroom vault {line}")));
    run("create scans --project study").succeeds();
    run("create scans").fails(FAILED, "is taken");
    run("create h0me").fails(FAILED, "looks too much like home");
    trial.mount("researcher1", "scnas", &folder).fails(FAILED, "did you mean researcher1/scans?");
    trial.mount("researcher1", "scans", &folder).succeeds();
    save(&folder.join("scan"), b"x").unwrap();
    assert_eq!(fs::read_dir(trial.vault()).unwrap().count(), 0);
    assert_eq!(
        run("list --csv --columns name,project,team").succeeds(),
        "name,project,team\nhome,,lab\nscans,study,lab\n"
    );
    run("check scans").succeeds();
}

#[test]
fn a_registry_that_has_forgotten_a_vault_is_a_rollback() {
    let trial = trial!();
    let (folder, earlier) = (trial.scratch("scans"), trial.scratch("earlier"));
    trial.down();
    copy_over(&trial.path("server"), &earlier);
    trial.up();
    trial.run("researcher1", "strongroom vault create scans").succeeds();
    trial.mount("researcher1", "scans", &folder).succeeds();
    save(&folder.join("scan"), b"kept").unwrap();
    trial.down();
    copy_over(&earlier, &trial.path("server"));
    trial.start_daemons();
    trial.mount("researcher1", "scans", &folder).fails(INTEGRITY, "the registry has been rolled back");
    trial.mount("researcher1", "scans --accept-rollback", &folder).succeeds();
    assert_eq!(fs::read(folder.join("scan")).unwrap(), b"kept");
}

/// Gives `account` a vault `data`, tagged study, with a folder `results`.
fn tagged_results(trial: &Trial, account: &str) -> std::path::PathBuf {
    let results = trial.scratch(account).join("results");
    trial.run(account, "strongroom vault create data --project study").succeeds();
    trial.mount(account, "data", results.parent().unwrap()).succeeds();
    fs::create_dir_all(results.join("empty")).unwrap();
    fs::write(results.join("table.csv"), "mean,42").unwrap();
    save(&results.join("figure.png"), &Seeded::new("figure").bytes(3 << 20)).unwrap();
    results
}

#[test]
fn a_manager_copies_files_out_and_each_is_recorded_with_its_hash() {
    let trial = trial!();
    let results = tagged_results(&trial, "subadmin");
    trial.run("subadmin", "strongroom declassify data results out --reason published").succeeds();
    for name in ["table.csv", "figure.png"] {
        let copy = fs::read(trial.path("out").join(name)).unwrap();
        assert!(copy == fs::read(results.join(name)).unwrap());
        let record =
            trial.await_record(&format!("--actor subadmin --action file.declassify --path /results/{name}"));
        assert_eq!(record.details["hash"], Hash::of(&copy).to_string());
    }
    assert!(trial.path("out/empty").is_dir());
    let allowed =
        trial.await_record("--actor subadmin --action vault.declassify --object subadmin/data --outcome ok");
    assert_eq!([&allowed.details["files"], &allowed.details["purpose"]], ["2", "published"]);
    assert_eq!(
        allowed.details["admin-action"],
        trial.await_record("--action file.declassify").details["admin-action"]
    );
    let from_the_service = trial.records("").into_iter().filter(|record| record.sender == "main-service");
    assert!(!format!("{:?}", Vec::from_iter(from_the_service)).contains("table.csv"));

    let again = |path| trial.run("subadmin", &format!("strongroom declassify data {path} --reason again"));
    again("results/table.csv one.csv").succeeds();
    assert_eq!(trial.read("one.csv"), "mean,42");
    again("results/figure.png one.csv").fails(FAILED, "exists already");
    again("results nowhere/out").fails(FAILED, "there is no folder");
    again("results/nothing other").fails(FAILED, "cannot find results/nothing");
}

#[test]
fn neither_a_member_nor_a_manager_without_the_key_copies_anything_out() {
    let trial = trial!();
    tagged_results(&trial, "researcher1");
    let try_as =
        |account| trial.run(account, "strongroom declassify researcher1/data results out --reason please");
    try_as("researcher1").fails(DENIED, "lacks project.declassify");
    trial.run("admin", "strongroom-admin user grant researcher1 project.declassify").succeeds();
    try_as("researcher1").fails(DENIED, "only a project's manager");
    try_as("subadmin").fails(DENIED, "another person's vault");
    assert!(!trial.path("out").exists());
    trial.await_records(2, "--actor researcher1 --action vault.declassify --outcome denied");
    assert!(trial.records("--action file.declassify").is_empty());
}

/// Its owner's escrow would not open it.
#[test]
fn a_new_vault_under_another_decryption_key_than_its_owners_is_refused() {
    let trial = trial!();
    let (client, owner, name) =
        (trial.client("researcher1"), "researcher1".parse().unwrap(), "odd".parse().unwrap());
    let create = |identity: Identity| {
        let NewVault { keyring, first_commit } =
            NewVault::generate(trial.site().id(), &owner, &name, identity.into())?;
        let creation = VaultCreation { keyring, first_commit, project: None, team: None, share: None };
        client.call(Method::PUT, &routes::fill(routes::NAMED_VAULT, &[&owner, &name]), |call| {
            call.json(&creation).send()
        })
    };
    let other = Identity { decryption: DecryptionKey::generate(), ..trial.identity("researcher1") };
    assert_refused(create(other), FailureKind::Denied, "under its owner's own identity");
    create(trial.identity("researcher1")).unwrap();
}
