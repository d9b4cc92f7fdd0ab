//! Stored files that are changed, swapped, shortened, zeroed or missing.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};
use std::path::{Path, PathBuf};

use rustix::io::Errno;
use strongroom_system_tests::{
    AUDITD, FAILED, INTEGRITY, MOUNT, Outcome, Run, SERVER, Seeded, Signal, Trial, USAGE, assert_errno,
    assert_holds, flip_byte, is_mounted, save, trial, wait_for, wait_until,
};

const NAMES: [&str; 3] = ["a", "b", "c"];

fn content(name: &str) -> Vec<u8> {
    Seeded::new(name).bytes(1 << 20)
}

/// Gives each of [`NAMES`] a data pack of its own, and leaves the trial down.
pub(crate) fn save_in_separate_packs(trial: &Trial) -> Vec<PathBuf> {
    for name in NAMES {
        trial.up();
        save(&trial.vault().join(name), &content(name)).unwrap();
        trial.down();
    }
    let packs = trial.packs("data");
    assert_eq!(packs.len(), NAMES.len());
    packs
}

fn assert_intact(trial: &Trial, names: &[&str]) {
    names.iter().for_each(|name| assert_holds(&trial.vault().join(name), &content(name)));
}

fn length(file: &Path) -> u64 {
    file.metadata().unwrap().len()
}

fn cut(file: &Path, length: u64) {
    File::options().write(true).open(file).unwrap().set_len(length).unwrap();
}

/// `spoil` damages the packs of the first `count` files.
fn assert_costs_just_its_files(count: usize, spoil: impl FnOnce(&[PathBuf])) {
    let trial = trial!();
    let (packs, (lost, spared)) = (save_in_separate_packs(&trial), NAMES.split_at(count));
    spoil(&packs);
    trial.up();
    for name in lost {
        assert_errno(fs::read(trial.vault().join(name)), Errno::IO);
        trial.await_record(&format!("--actor researcher1 --action file.integrity --path /{name}"));
    }
    assert_intact(&trial, spared);

    let check = trial.check_vault();
    let mut listed: Vec<_> =
        check.stdout.lines().filter_map(|line| line.strip_prefix("Damaged: /")).collect();
    listed.sort_unstable();
    assert_eq!(listed, lost);
    check.fails(INTEGRITY, &format!("damaged paths: {count}"));

    lost.iter().for_each(|name| fs::remove_file(trial.vault().join(name)).unwrap());
    File::open(trial.vault()).unwrap().sync_all().unwrap();
    wait_until("the packs to be compacted away", || !packs[..count].iter().any(|pack| pack.exists()));
    trial.restart();
    trial.check_vault().succeeds();
    assert_intact(&trial, spared);
}

#[test]
fn a_changed_data_pack_costs_just_its_file() {
    assert_costs_just_its_files(1, |packs| flip_byte(&packs[0]));
}

#[test]
fn swapped_data_packs_cost_just_their_files() {
    assert_costs_just_its_files(2, |packs| {
        let (first, second) = (fs::read(&packs[0]).unwrap(), fs::read(&packs[1]).unwrap());
        fs::write(&packs[0], second).and_then(|()| fs::write(&packs[1], first)).unwrap();
    });
}

#[test]
fn a_shortened_data_pack_costs_just_its_file() {
    assert_costs_just_its_files(1, |packs| cut(&packs[0], length(&packs[0]) / 2));
}

#[test]
fn a_zeroed_data_pack_costs_just_its_file() {
    assert_costs_just_its_files(1, |packs| {
        let length = length(&packs[0]);
        cut(&packs[0], 0);
        cut(&packs[0], length);
    });
}

#[test]
fn a_missing_data_pack_costs_just_its_file() {
    assert_costs_just_its_files(1, |packs| fs::remove_file(&packs[0]).unwrap());
}

#[test]
fn a_damaged_tree_pack_is_read_from_its_mirror_reported_and_replaced() {
    let trial = trial!();
    save_in_separate_packs(&trial);
    let packs = trial.packs("tree");
    packs.iter().for_each(|pack| flip_byte(pack));
    trial.up();
    assert_intact(&trial, &NAMES);
    trial.await_record("--actor researcher1 --action mount.integrity");
    wait_until("the packs to be replaced", || !packs.iter().any(|pack| pack.exists()));
    trial.restart();
    trial.check_vault().succeeds();
}

#[test]
fn a_check_finds_a_damaged_mirror_and_says_that_no_file_is_lost() {
    let trial = trial!();
    save_in_separate_packs(&trial);
    flip_byte(trial.packs("mirror").last().unwrap());
    trial.up();
    trial.check_vault().fails(INTEGRITY, "every file can still be read");
}

#[test]
fn a_check_says_which_copy_of_the_keyring_is_damaged_and_can_replace_it() {
    let trial = trial!();
    flip_byte(&trial.stored_vault().join("keyring.copy"));
    let check = trial.check_vault();
    assert!(check.stdout.contains("one of the two copies of the keyring (keyring.copy)"), "{}", check.stdout);
    check.fails(INTEGRITY, "every file can still be read");
    trial.unmount("").succeeds();
    assert!(discard_damaged(&trial).succeeds().contains("Nothing was given up"));
    trial.check_vault().succeeds();
}

#[test]
fn losses_are_shown_first_and_given_up_only_for_a_typed_yes() {
    let trial = trial!("script");
    flip_byte(&save_in_separate_packs(&trial)[1]);
    trial.start_daemons();
    let line = "strongroom vault check home --discard-damaged";
    let unasked = trial.run("researcher1", line);
    assert!(unasked.stdout.contains("Will give up a file: /b"), "{}", unasked.stdout);
    unasked.fails(USAGE, "pass --yes");
    let in_json = |line| -> Vec<serde_json::Value> {
        let printed = trial.run("researcher1", &format!("{line} --json")).stdout;
        printed.lines().map(|line| line.parse().unwrap()).collect()
    };
    let findings = in_json("strongroom vault check home");
    assert!(findings.iter().any(|found| found["path"] == "/b" && found["cause"].is_string()), "{findings:?}");
    assert_eq!(
        in_json(line),
        [serde_json::json!({ "path": "/b", "snapshot": null, "to_give_up": "file", "count": null })]
    );

    let answer = |typed: &str| {
        trial.command("researcher1", "script /dev/null -qec").arg(line).env("SHELL", "/bin/sh").given(typed)
    };
    let declined = answer("no\n");
    assert!(declined.code == Some(FAILED) && declined.stdout.contains("nothing was given up"));
    trial.check_vault().fails(INTEGRITY, "damaged paths: 1");
    assert!(trial.records("--action file.discard").is_empty());
    assert!(answer("yes\n").succeeds().contains("is intact"));
    trial.await_record("--actor researcher1 --action file.discard --path /b");
}

fn discard_damaged(trial: &Trial) -> Outcome {
    trial.run("researcher1", "strongroom vault check home --discard-damaged --yes")
}

#[test]
fn files_whose_tree_pack_and_mirror_are_lost_are_given_up_on_the_record_and_the_rest_stay() {
    let trial = trial!();
    let names: Vec<_> = (0..300).map(|index| format!("file-{index}")).collect();
    let fill = |folder: &str| {
        fs::create_dir(trial.vault().join(folder)).unwrap();
        names.iter().for_each(|name| fs::write(trial.vault().join(folder).join(name), name).unwrap());
        trial.restart();
    };
    fill("old");
    let packs = [trial.packs("tree"), trial.packs("mirror")].concat();
    fill("new");
    trial.down();
    packs.iter().filter(|pack| pack.exists()).for_each(|pack| fs::remove_file(pack).unwrap());
    trial.up();
    assert_errno(fs::remove_file(trial.vault().join("old/file-150")), Errno::IO);
    trial.check_vault().fails(INTEGRITY, "--discard-damaged gives them up");
    discard_damaged(&trial).fails(FAILED, "the vault is mounted");

    trial.unmount("").succeeds();
    let told = discard_damaged(&trial).succeeds();
    assert!(
        told.starts_with("Will give up ") && told.contains(": /old") && told.contains("is intact"),
        "{told}"
    );
    assert!(!told.contains("/new"), "{told}");
    let losses = told.lines().filter(|line| line.starts_with("Will give up ")).count();
    trial.await_records(losses, "--actor researcher1 --action file.discard");
    let records = trial.await_records(2, "--actor researcher1 --action client.discard");
    assert_eq!(records[0].details["losses"], losses.to_string());

    trial.up();
    names.iter().for_each(|name| assert_holds(&trial.vault().join("new").join(name), name.as_bytes()));
    fs::remove_dir_all(trial.vault().join("old")).unwrap();
    trial.run("researcher1", "strongroom snapshot create home").succeeds();
    trial.restart();
    trial.check_vault().succeeds();
}

/// Moves each of `files` into a damaged vault and leaves a link to it, so that the kernel itself
/// fails a read of its middle with `EIO`. The trial that is returned is that failing disk.
pub(crate) fn move_to_a_failing_disk(files: &[PathBuf]) -> Trial {
    let disk = Trial::named("disk");
    for (index, file) in files.iter().enumerate() {
        disk.up();
        save(&disk.vault().join(index.to_string()), &fs::read(file).unwrap()).unwrap();
        disk.down();
        flip_byte(disk.packs("data").last().unwrap());
        fs::remove_file(file).and_then(|()| symlink(disk.vault().join(index.to_string()), file)).unwrap();
    }
    disk.up();
    files.iter().for_each(|file| assert_errno(fs::read(file), Errno::IO));
    disk
}

#[test]
fn real_read_errors_in_a_pack_and_in_the_journal_cost_just_the_file_concerned_and_are_listed() {
    let trial = trial!();
    let packs = save_in_separate_packs(&trial);
    let _disk = move_to_a_failing_disk(&[packs[1].clone(), trial.journal()]);
    // Checked first, since a mount that writes renews the journal.
    trial.start_daemons();
    let check = trial.check_vault();
    for finding in ["Damaged: /b", "is unreadable: Input/output error", "journal is unreadable"] {
        assert!(check.stdout.contains(finding), "{}", check.stdout);
    }
    check.fails(INTEGRITY, "damaged paths: 1");
    trial.up();
    assert_errno(fs::read(trial.vault().join("b")), Errno::IO);
    assert_intact(&trial, &["a", "c"]);
    trial.unmount("").succeeds();
    discard_damaged(&trial).succeeds();
}

fn assert_journal_is_refused_then_mended(spoil: impl FnOnce(&Path)) {
    let trial = trial!();
    save_in_separate_packs(&trial);
    spoil(&trial.journal());
    trial.start_daemons();
    trial.mount("researcher1", "home", &trial.vault()).fails(INTEGRITY, "--accept-rollback");
    assert!(!is_mounted(&trial.vault()));
    trial.await_record("--actor researcher1 --action mount.integrity");
    trial.mount("researcher1", "home --accept-rollback", &trial.vault()).succeeds();
    save(&trial.vault().join("d"), &content("d")).unwrap();
    trial.restart();
    assert_intact(&trial, &["a", "b", "c", "d"]);
    trial.check_vault().succeeds();
}

#[test]
fn a_damaged_journal_is_refused_and_then_mended_from_the_spare_checkpoint() {
    assert_journal_is_refused_then_mended(flip_byte);
}

#[test]
fn a_missing_journal_is_refused_and_then_mended_from_the_spare_checkpoint() {
    assert_journal_is_refused_then_mended(|journal| fs::remove_file(journal).unwrap());
}

#[test]
fn a_mount_outlives_its_journal_on_the_record_and_loses_nothing() {
    let trial = trial!();
    save(&trial.vault().join("a"), &content("a")).unwrap();
    fs::remove_file(trial.journal()).unwrap();
    save(&trial.vault().join("b"), &content("b")).unwrap();
    trial.await_record("--actor researcher1 --action mount.integrity");
    trial.process(MOUNT).end_with(Signal::KILL);
    trial.restart();
    assert_intact(&trial, &["a", "b"]);
    trial.check_vault().succeeds();
}

#[test]
fn a_mount_outlives_its_journal_although_the_service_restarts() {
    let trial = trial!();
    save(&trial.vault().join("a"), &content("a")).unwrap();
    trial.process(SERVER).end_with(Signal::KILL);
    fs::remove_file(trial.journal()).unwrap();
    trial.up();
    save(&trial.vault().join("b"), &content("b")).unwrap();
    trial.await_record("--actor researcher1 --action mount.integrity");
    trial.process(MOUNT).end_with(Signal::KILL);
    trial.restart();
    assert_intact(&trial, &["a", "b"]);
    trial.check_vault().succeeds();
}

#[test]
fn names_tried_in_a_damaged_folder_have_an_event_each_only_while_the_backlog_has_room() {
    let trial = trial!();
    let folder = trial.vault().join("many");
    fs::create_dir(&folder).unwrap();
    (0..1000).for_each(|number| drop(File::create(folder.join(format!("{number:04}{:x<196}", ""))).unwrap()));
    trial.down();
    for series in ["tree", "mirror"] {
        let largest = trial.packs(series).into_iter().max_by_key(|pack| length(pack)).unwrap();
        // The second chunk has the entries from about 300 to 550.
        File::options().write(true).open(largest).unwrap().write_all_at(&[0; 16], 100_000).unwrap();
    }
    trial.configure("home/researcher1/config.toml", "audit_backlog_kib", "16");
    trial.up();
    let try_names = |numbers: std::ops::Range<u32>| {
        numbers
            .for_each(|number| assert_errno(fs::metadata(folder.join(format!("0420-{number}"))), Errno::IO));
    };
    try_names(0..3);
    trial.await_records(3, "--action file.integrity");

    trial.process(AUDITD).end_with(Signal::TERM);
    let mut folders = (0..).map(|number| fs::create_dir(trial.vault().join(number.to_string())));
    assert_errno(
        wait_for("the backlog to fill", || folders.by_ref().take(50).find(Result::is_err)),
        Errno::NOBUFS,
    );
    try_names(3..200);
    trial.up();
    trial.await_records(4, "--action file.integrity");
    trial.restart();
    assert_eq!(trial.records("--action file.integrity").len(), 4);
}

/// Leaves the trial down as a crash would, with "a" and then "b" in the journal and in the audit
/// log. Returns where "a" ends in the journal.
fn crash_after_two_commits(trial: &Trial) -> u64 {
    let commit = |name: &str| {
        save(&trial.vault().join(name), name.as_bytes()).unwrap();
        length(&trial.journal())
    };
    let (first_end, _) = (commit("a"), commit("b"));
    let report = trial.check_vault().succeeds();
    let sequence = report.split_once("commit ").unwrap().1.split_once(':').unwrap().0;
    wait_until("the log to have the commit", || {
        trial.records("--action mount.commit").iter().any(|record| record.details["sequence"] == sequence)
    });
    trial.process(MOUNT).end_with(Signal::KILL);
    trial.down();
    first_end
}

#[test]
fn a_torn_journal_tail_is_not_taken_for_tampering() {
    let trial = trial!();
    let first_end = usize::try_from(crash_after_two_commits(&trial)).unwrap();
    let whole = fs::read(trial.journal()).unwrap();
    fs::write(trial.journal(), [&whole[..], &whole[first_end..][..200]].concat()).unwrap();
    trial.up();
    save(&trial.vault().join("c"), b"c").unwrap();
    trial.process(MOUNT).end_with(Signal::KILL);
    trial.restart();
    NAMES.iter().for_each(|name| assert_holds(&trial.vault().join(name), name.as_bytes()));
    assert!(trial.records("--action mount.integrity").is_empty());
}

#[test]
fn a_journal_cut_between_frames_is_refused_on_the_word_of_the_audit_log() {
    let trial = trial!();
    let first_end = crash_after_two_commits(&trial);
    cut(&trial.journal(), first_end);
    fs::remove_dir_all(trial.path("home/researcher1/vaults")).unwrap();
    trial.start_daemons();
    trial.mount("researcher1", "home", &trial.vault()).fails(INTEGRITY, "rolled back");
    trial.mount("researcher1", "home --accept-rollback", &trial.vault()).succeeds();
    assert_holds(&trial.vault().join("a"), b"a");
    assert!(fs::read(trial.vault().join("b")).unwrap_or_default().is_empty());
}
