//! The main service lends a vault's packs as descriptors, for reading, on the record.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::{FileExt, PermissionsExt};

use rustix::io::Errno;
use strongroom_api::routes;
use strongroom_client::{Client, Method};
use strongroom_common::{FailureKind, Result, VaultName};
use strongroom_system_tests::{
    SERVER, Seeded, Signal, Trial, assert_errno, assert_holds, flip_byte, save, trial, wait_for, wait_until,
};
use strongroom_test_assertions::assert_refused;
use strongroom_vault_format::{Keyring, PackId, Series};

const FIRST: PackId = PackId { series: Series::Data, number: 0 };

fn borrow(trial: &Trial, client: &Client, pack: PackId, lend: bool) -> Result<Option<File>> {
    let vault = Keyring::vault_id(trial.site().id(), &"researcher1".parse()?, &VaultName::home());
    let path = format!("{}?offset=0&length=10&lend={lend}", routes::fill(routes::PACK, &[&vault, &pack]));
    client.call(Method::GET, &path, |call| call.receive_with_file(10)).map(|(_, file)| file)
}

/// Nothing is lent during a commit.
fn borrow_first(trial: &Trial, client: &Client) -> File {
    wait_for("a loan", || borrow(trial, client, FIRST, true).unwrap())
}

#[test]
fn a_pack_is_lent_to_its_owner_alone_cannot_be_changed_and_counts_as_fetched_whole() {
    let trial = trial!();
    save(&trial.vault().join("data"), &Seeded::new("data").bytes(5 << 20)).unwrap();
    let (owner, stored) = (trial.client("researcher1"), fs::read(&trial.packs("data")[0]).unwrap());
    assert_refused(borrow(&trial, &trial.client("researcher2"), FIRST, true), FailureKind::Denied, "another");
    assert!(borrow(&trial, &owner, FIRST, false).unwrap().is_none());

    let (mut file, mut lent) = (borrow_first(&trial, &owner), Vec::new());
    file.read_to_end(&mut lent).unwrap();
    assert!(lent == stored);
    assert_errno(file.write_at(b"x", 0), Errno::BADF);
    assert_errno(file.set_len(0), Errno::INVAL);
    wait_until("the whole pack to be on the record", || {
        let fetches = trial.records("--action vault.fetch");
        fetches.iter().map(|record| record.details["bytes"].parse::<usize>().unwrap()).sum::<usize>()
            > stored.len()
    });

    // Its borrower could open this one again, for writing.
    fs::set_permissions(&trial.packs("data")[0], fs::Permissions::from_mode(0o666)).unwrap();
    assert!(borrow(&trial, &owner, FIRST, true).unwrap().is_none());

    // No commit has sealed this one, so the next writer would remove it without recalling it.
    let packs = trial.packs("data");
    fs::copy(&packs[0], packs[0].with_file_name("000000000009.age")).unwrap();
    assert!(borrow(&trial, &owner, PackId { number: 9, ..FIRST }, true).unwrap().is_none());
}

#[test]
fn a_lent_pack_keeps_no_space_once_discarded_but_a_linked_backup_of_it_stays_whole() {
    let trial = trial!();
    save(&trial.vault().join("data"), &Seeded::new("data").bytes(24 << 20)).unwrap();
    let (packs, backup) = (trial.packs("data"), trial.path("backup.age"));
    let lent = borrow_first(&trial, &trial.client("researcher1"));
    fs::hard_link(&packs[1], &backup).unwrap();
    let linked = fs::read(&backup).unwrap();

    fs::remove_file(trial.vault().join("data")).unwrap();
    wait_until("both to be discarded", || !packs[1].exists() && lent.metadata().unwrap().len() == 0);
    assert_holds(&backup, &linked);
}

#[test]
fn a_busy_mount_reads_lent_packs_by_itself_and_still_notices_damage_and_its_repair() {
    const STEP: usize = 128 << 10;
    let trial = trial!();
    let (path, content) = (trial.vault().join("data"), Seeded::new("data").bytes(32 << 20));
    save(&path, &content).unwrap();
    trial.restart();
    let file = File::open(&path).unwrap();
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random).unwrap();
    let read = |at: usize| {
        let mut page = [0; 4096];
        file.read_exact_at(&mut page, at as u64).map(|()| assert!(page == content[at..][..4096]))
    };
    // Backwards, so that nothing is read ahead. Every other chunk stays unread.
    (0..content.len()).step_by(STEP).rev().for_each(|at| read(at).unwrap());

    trial.process(SERVER).signal(Signal::STOP);
    let without_the_service = read(STEP / 2);
    trial.process(SERVER).signal(Signal::CONT);
    without_the_service.unwrap();

    // The middle of a full pack is in its 32nd chunk.
    let (pack, sound, hit) = (&trial.packs("data")[0], trial.path("sound.age"), 31 * STEP / 2);
    fs::copy(pack, &sound).unwrap();
    flip_byte(pack);
    assert_errno(read(hit), Errno::IO);
    fs::rename(&sound, pack).unwrap();
    read(hit).unwrap();
}
