//! A team's quota, and a member's share of it.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use rustix::io::Errno;
use serde_json::Value;
use strongroom_api::routes;
use strongroom_client::{Call, Method};
use strongroom_common::{FailureKind, Hash, Result};
use strongroom_engine::{KeyringSigner, NextKeyring};
use strongroom_storage::{News, NewsQuery};
use strongroom_system_tests::{
    FAILED, SERVER, Seeded, Signal, Trial, assert_holds, paths_under, save, trial, wait_until,
};
use strongroom_test_assertions::assert_refused;
use strongroom_vault_format::{Keyring, MAX_PACK_BYTES, MemberChange};

use crate::access::Leased;

const MIB: usize = 1 << 20;

fn admin(trial: &Trial, line: &str) -> String {
    trial.run("admin", &format!("strongroom-admin {line}")).succeeds()
}

/// Writes until the quota refuses, and returns what was accepted. All of that must be saved.
fn fill(path: &Path) -> Vec<u8> {
    let (mut file, data) = (File::create(path).unwrap(), Seeded::new("fill").bytes(64 * MIB));
    let error = file.write_all(&data).expect_err("the quota should be used up");
    assert_eq!(Errno::from_io_error(&error), Some(Errno::DQUOT), "{error}");
    file.sync_all().unwrap();
    data[..usize::try_from(file.metadata().unwrap().len()).unwrap()].to_vec()
}

/// The size and the free space that `df` shows, in MiB.
fn df(folder: &Path) -> [u64; 2] {
    let found = rustix::fs::statvfs(folder).unwrap();
    [found.f_blocks, found.f_bavail].map(|blocks| blocks * found.f_frsize / MIB as u64)
}

fn used_by_lab(trial: &Trial) -> u64 {
    serde_json::from_str::<Value>(&admin(trial, "team show lab --json")).unwrap()["used"].as_u64().unwrap()
}

fn stored(trial: &Trial) -> u64 {
    let files = paths_under(&trial.path("store"), &[]).into_iter().filter_map(|path| path.metadata().ok());
    files.filter(fs::Metadata::is_file).map(|file| file.len().max(4096)).sum()
}

fn group(trial: &Trial, line: &str) -> strongroom_system_tests::Outcome {
    trial.run("researcher1", &format!("strongroom group {line}"))
}

/// Makes `change` to the group `crew`, as a client would that hides `padding` bytes in the keyring.
fn amend_with_padding(trial: &Trial, change: MemberChange, padding: usize) -> Result<()> {
    let (owner, site) = (trial.client("researcher1"), trial.site().id());
    let (account, identity) = (&owner.profile().account, &**owner.identity()?);
    let vault = Keyring::vault_id(site, account, &"crew".parse()?);
    let path = |route| routes::fill(route, &[&vault]);
    let old = owner.call(Method::GET, &path(routes::KEYRING), Call::receive_json)?;
    let query = NewsQuery::new(Hash::ZERO, false);
    let news: News =
        owner.call(Method::POST, &path(routes::NEWS), |call| call.json(&query).receive_json())?;
    let next = KeyringSigner { site, account, identity }.amend(
        &Keyring::verify(&old, site, vault)?,
        &identity.decryption,
        change,
        NextKeyring::after(news.head.unwrap()),
    )?;
    let mut padded = next.unverified()?;
    padded.epoch_keys.extend(vec![0; padding]);
    let padded = owner.sign(&padded)?;
    owner.call(Method::PUT, &path(routes::KEYRING), |call| call.json(&padded).send())
}

#[test]
fn a_keyring_must_fit_in_the_quota_and_stays_counted_after_a_restart() {
    let trial = trial!();
    for line in ["create crew", "add crew researcher2", "create unused"] {
        group(&trial, line).succeeds();
    }
    admin(&trial, "team quota lab 8MiB");
    let removal = || MemberChange::Remove { account: "researcher2".parse().unwrap() };
    for change in [MemberChange::Renew, removal()] {
        assert_refused(amend_with_padding(&trial, change, 3 * MIB), FailureKind::OverQuota, "in team lab");
    }
    trial.await_record("--actor researcher1 --action vault.roster --outcome failed");
    amend_with_padding(&trial, removal(), MIB).unwrap();
    trial.down();
    trial.start_daemons();
    assert_eq!(used_by_lab(&trial), stored(&trial));
}

#[test]
fn a_team_at_its_quota_gets_edquot_and_deleting_makes_room() {
    let trial = trial!();
    admin(&trial, "team quota lab 24MiB");
    assert_eq!(df(&trial.vault()), [24, 23]);
    let (first, colleague) = (trial.vault().join("first"), trial.scratch("colleague"));
    let kept = fill(&first);
    assert!((16 * MIB..=24 * MIB).contains(&kept.len()), "{}", kept.len());

    trial.restart();
    assert_holds(&first, &kept);
    assert!(df(&trial.vault())[1] < 8);
    trial.mount("researcher2", "home", &colleague).succeeds();
    assert!(fill(&colleague.join("second")).len() < 8 * MIB, "the quota is the whole team's");

    fs::remove_file(&first).unwrap();
    wait_until("the space to come back", || df(&colleague)[1] >= 12);
    save(&colleague.join("third"), &kept[..10 * MIB]).unwrap();
}

#[test]
fn a_team_far_over_a_lowered_quota_can_still_read_and_delete() {
    let trial = trial!();
    let (big, data) = (trial.vault().join("big"), Seeded::new("big").bytes(40 * MIB));
    save(&big, &data).unwrap();
    admin(&trial, "team quota lab 8MiB");
    trial.restart();
    assert_eq!(df(&trial.vault()), [8, 0]);
    assert_holds(&big, &data);
    strongroom_system_tests::assert_errno(save(&trial.vault().join("more"), &data[..MIB]), Errno::DQUOT);
    fs::remove_file(&big).unwrap();
    wait_until("the space to come back", || save(&trial.vault().join("more"), &data[..MIB]).is_ok());
}

#[test]
fn a_share_limits_one_member_over_all_their_vaults() {
    let trial = trial!();
    trial.run("subadmin", "strongroom-admin team share lab 16MiB researcher1").succeeds();
    let (notes, colleague) = (trial.scratch("notes"), trial.scratch("colleague"));
    trial.run("researcher1", "strongroom vault create notes").succeeds();
    trial.mount("researcher1", "notes", &notes).succeeds();
    trial.mount("researcher2", "home", &colleague).succeeds();
    assert_eq!([df(&notes)[0], df(&colleague)[0]], [16, 100 << 10]);

    fill(&trial.vault().join("first"));
    trial.unmount("").succeeds();
    assert!(fill(&notes.join("second")).len() < 8 * MIB);
    save(&colleague.join("free"), &Seeded::new("free").bytes(20 * MIB)).unwrap();
}

#[test]
fn a_vault_moves_only_to_a_team_of_its_owners_that_has_room() {
    let trial = trial!();
    save(&trial.vault().join("data"), &Seeded::new("data").bytes(8 * MIB)).unwrap();
    let charge = || trial.run("researcher1", "strongroom vault charge home annex");
    admin(&trial, "team create annex");
    charge().fails(strongroom_system_tests::DENIED, "one of its owner's teams");
    admin(&trial, "team add annex researcher1");
    admin(&trial, "team quota annex 4MiB");
    charge().fails(FAILED, "over the quota in team annex");
    admin(&trial, "team quota annex 64MiB");
    charge().succeeds();
    assert_eq!((df(&trial.vault())[0], used_by_lab(&trial)), (64, 0));
    admin(&trial, "team remove annex researcher1");
    assert!(used_by_lab(&trial) > 8 * MIB as u64, "leaving a team must not leave a vault uncharged");
}

#[test]
fn what_a_team_is_said_to_use_is_what_the_store_holds_even_after_a_crash() {
    let trial = trial!();
    let on_disk = || stored(&trial);
    for round in 0..3 {
        save(&trial.vault().join("data"), &Seeded::new(&round.to_string()).bytes(9 * MIB)).unwrap();
    }
    wait_until("the count to match", || used_by_lab(&trial) == on_disk());
    save(&trial.vault().join("late"), &Seeded::new("late").bytes(9 * MIB)).unwrap();
    trial.process(SERVER).end_with(Signal::KILL);
    trial.up();
    wait_until("the count to match", || used_by_lab(&trial) == on_disk());
    trial.down();
    trial.start_daemons();
    assert_eq!(used_by_lab(&trial), on_disk());
}

#[test]
fn the_service_itself_stops_a_client_that_ignores_the_quota_and_still_lets_it_remove_a_member() {
    let trial = trial!();
    for line in ["create crew", "add crew researcher2 --write"] {
        group(&trial, line).succeeds();
    }
    let leased = Leased::take(&trial);
    admin(&trial, "team quota lab 1MiB");
    group(&trial, "add crew subadmin").fails(FAILED, "over the quota in team lab");
    group(&trial, "add crew researcher2").succeeds();

    let store = |number, bytes| {
        let pack = vec![0; bytes];
        let path = format!("/v1/vaults/{}/leases/{}/packs/data-{number}", leased.vault, leased.lease);
        // An empty one in between must not pass for being within the quota again.
        [&[][..], &pack]
            .into_iter()
            .try_for_each(|body| leased.owner.call(Method::PUT, &path, |call| call.bytes(body).send()))
    };
    // Ever smaller ones, until not a block of the leeway is left.
    let mut numbers = 100..300;
    for bytes in [MAX_PACK_BYTES, 256 << 10, 16 << 10, 4 << 10] {
        let filled = numbers.try_for_each(|number| store(number, bytes));
        assert_refused(filled, FailureKind::OverQuota, "over the quota in team lab");
    }
    assert!(used_by_lab(&trial) < 260 * MIB as u64);
    trial.await_record("--actor researcher1 --action vault.commit --outcome failed");

    group(&trial, "create another").fails(FAILED, "over the quota in team lab");
    group(&trial, "remove crew researcher2").succeeds();
}
