//! A disk with no room left, under the whole site or under the store alone.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use rustix::io::Errno;
use strongroom_system_tests::{
    AUDITD, DENIED, FAILED, Run, SERVER, Seeded, Trial, assert_errno, assert_holds, copy_over, machine_has,
    mount_small_disk, program, save, trial, wait_until,
};

const DISK_MIB: usize = 64;
const FILE_BYTES: usize = 2 << 20;

/// A trial that is up, and the folder of its small disk.
type OnSmallDisk = Option<(Trial, PathBuf)>;

fn whole_site() -> OnSmallDisk {
    let trial = machine_has(&[]).then(|| Trial::named("disk/trial"))?;
    let disk = trial.scratch("disk");
    mount_small_disk(&disk, DISK_MIB).then(|| trial.up())?;
    Some((trial, disk))
}

fn store_alone() -> OnSmallDisk {
    let trial = machine_has(&[]).then(|| Trial::named("trial"))?;
    trial.up();
    trial.down();
    let (disk, vault, copy) = (trial.path("store"), trial.stored_vault(), trial.scratch("copy"));
    copy_over(&vault, &copy);
    mount_small_disk(&disk, DISK_MIB).then(|| copy_over(&copy, &vault))?;
    trial.up();
    Some((trial, disk))
}

fn content(number: usize) -> Vec<u8> {
    Seeded::new(&number.to_string()).bytes(FILE_BYTES)
}

fn path(trial: &Trial, number: usize) -> PathBuf {
    trial.vault().join(number.to_string())
}

/// Saves files from `first` on until one fails for want of room, and returns that one's number.
fn save_until_full(trial: &Trial, first: usize) -> usize {
    let attempt = |number| save(&path(trial, number), &content(number)).err().map(|error| (number, error));
    let (number, error) = (first..DISK_MIB).find_map(attempt).expect("the disk took more than it holds");
    assert_errno::<()>(Err(error), Errno::NOSPC);
    number
}

/// Appends to `path` until a write is refused, and returns all that was accepted.
fn append_until_full(path: &Path) -> Vec<u8> {
    let (mut file, mut random, mut accepted) =
        (File::create(path).unwrap(), Seeded::new("filler"), Vec::new());
    while accepted.len() <= DISK_MIB << 20 {
        let block = random.bytes(64 << 10);
        match file.write(&block) {
            Ok(length) => accepted.extend(&block[..length]),
            refused => {
                assert_errno(refused, Errno::NOSPC);
                file.sync_all().unwrap();
                return accepted;
            }
        }
    }
    panic!("the disk took more than it holds");
}

fn assert_deleting_makes_room(trial: &Trial, doomed: impl IntoIterator<Item = PathBuf>) {
    doomed.into_iter().try_for_each(fs::remove_file).unwrap();
    File::open(trial.vault()).unwrap().sync_all().unwrap();
    let write = || -> io::Result<()> { save(&trial.vault().join("after"), &content(100)) };
    wait_until("room for a new file", || write().is_ok());
    trial.restart();
    assert_holds(&trial.vault().join("after"), &content(100));
    assert_holds(&path(trial, 0), &content(0));
    trial.check_vault().succeeds();
    trial.verify().succeeds();
}

fn fill_through_the_vault(site: OnSmallDisk) {
    let Some((trial, _)) = site else { return };
    save(&path(&trial, 0), &content(0)).unwrap();
    let filler = trial.vault().join("filler");
    let accepted = append_until_full(&filler);
    assert!(accepted.len() > (DISK_MIB << 20) / 2, "only {} bytes fitted", accepted.len());
    trial.restart();
    assert_holds(&path(&trial, 0), &content(0));
    assert_holds(&filler, &accepted);
    assert_deleting_makes_room(&trial, [filler]);
}

fn fill_from_outside(site: OnSmallDisk) {
    let Some((trial, disk)) = site else { return };
    (0..12).for_each(|number| save(&path(&trial, number), &content(number)).unwrap());
    append_until_full(&disk.join("outsider"));
    let saved = save_until_full(&trial, 12);
    let view = trial.scratch("view");
    trial.mount("researcher1", "home --read-only", &view).succeeds();
    (0..saved).for_each(|number| assert_holds(&view.join(number.to_string()), &content(number)));
    trial.run("researcher1", &format!("strongroom unmount --force {}", view.display())).succeeds();
    assert_deleting_makes_room(&trial, (1..saved).map(|number| path(&trial, number)));
}

fn fill_from_outside_while_down(site: OnSmallDisk) {
    let Some((trial, disk)) = site else { return };
    (0..12).for_each(|number| save(&path(&trial, number), &content(number)).unwrap());
    trial.down();
    append_until_full(&disk.join("outsider"));
    trial.up();
    (0..12).for_each(|number| assert_holds(&path(&trial, number), &content(number)));
    assert_deleting_makes_room(&trial, (1..12).map(|number| path(&trial, number)));
}

#[test]
fn a_vault_that_fills_the_site_s_disk_refuses_writes_keeps_its_files_and_can_be_emptied() {
    fill_through_the_vault(whole_site());
}

#[test]
fn a_vault_that_fills_the_store_s_disk_refuses_writes_keeps_its_files_and_can_be_emptied() {
    fill_through_the_vault(store_alone());
}

#[test]
fn when_an_outsider_fills_the_site_s_disk_nothing_is_lost_and_deleting_makes_room() {
    fill_from_outside(whole_site());
}

#[test]
fn when_an_outsider_fills_the_store_s_disk_nothing_is_lost_and_deleting_makes_room() {
    fill_from_outside(store_alone());
}

#[test]
fn a_vault_mounts_though_the_store_s_disk_filled_up_while_the_site_was_down() {
    fill_from_outside_while_down(store_alone());
}

#[test]
fn a_vault_mounts_though_the_site_s_disk_filled_up_while_the_site_was_down() {
    fill_from_outside_while_down(whole_site());
}

#[test]
fn a_site_that_its_vault_and_then_an_outsider_have_filled_stops_starts_and_can_be_emptied() {
    let Some((trial, disk)) = whole_site() else { return };
    let saved = save_until_full(&trial, 0);
    append_until_full(&disk.join("outsider"));
    trial.restart();
    trial.restart();
    (0..saved).for_each(|number| assert_holds(&path(&trial, number), &content(number)));
    assert_deleting_makes_room(&trial, (1..saved).map(|number| path(&trial, number)));
}

#[test]
fn a_stopped_site_on_a_full_disk_can_be_backed_up() {
    let Some((trial, disk)) = whole_site() else { return };
    trial.down();
    append_until_full(&disk.join("outsider"));
    program(SERVER).arg("backup").args([trial.path("server"), trial.scratch("backups")]).outcome().succeeds();
}

#[test]
fn with_every_reserve_used_up_the_site_refuses_to_start_names_the_cause_and_starts_once_there_is_room() {
    let Some((trial, disk)) = whole_site() else { return };
    save(&path(&trial, 0), &content(0)).unwrap();
    trial.down();
    let ballasts = ["audit/ballast", "server/ballast"].map(|name| trial.path(name));
    ballasts.iter().try_for_each(fs::remove_file).unwrap();
    append_until_full(&disk.join("outsider"));
    for (daemon, folder) in [(AUDITD, "audit"), (SERVER, "server")] {
        program(daemon).arg("serve").arg(trial.path(folder)).outcome().fails(FAILED, "disk full");
    }
    trial.control("up").outcome().fails(FAILED, "No space left");
    assert_eq!(trial.processes(), []);

    fs::remove_file(disk.join("outsider")).unwrap();
    trial.up();
    assert_holds(&path(&trial, 0), &content(0));
    assert!(ballasts.iter().all(|ballast| ballast.exists()));
    trial.verify().succeeds();
}

#[test]
fn a_full_home_folder_does_not_keep_an_auditor_from_revoking_a_token() {
    let trial = trial!("cp");
    let audit = |line: &str| trial.run("auditor", &format!("strongroom-audit {line}"));
    audit("token create leaked --out token").succeeds();
    audit("query --token-file token --seq 1").succeeds();
    let (home, aside) = (trial.path("home/auditor"), trial.path("aside"));
    fs::rename(&home, &aside).and_then(|()| fs::create_dir(&home)).unwrap();
    if !mount_small_disk(&home, 1) {
        return;
    }
    std::process::Command::new("cp").arg("-aT").args([&aside, &home]).outcome().succeeds();
    fs::write(home.join("filler"), vec![1; 1 << 20]).unwrap_err();

    audit("token revoke leaked").fails(FAILED, "No space left");
    fs::remove_file(home.join("filler")).unwrap();
    audit("query --token-file token --seq 1").fails(DENIED, "unknown");
}
