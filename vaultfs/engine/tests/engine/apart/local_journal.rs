//! The local journal: what reaches it, its bound, and what is made of a damaged one.

use strongroom_common::{Failure, FailureKind};
use strongroom_engine::{CHANGES_FILE, Error, Ino, Kind, NewNode};

use super::line::Site;
use super::machine::{Machine, checked, wait_until};
use super::script::{run, told, tree};
use crate::fixture::{MIB, get, pattern, put};

fn cut_off(machine: &Machine) {
    machine.line.cut();
    wait_until("the outage to be noticed", || machine.vault().is_out_of_touch());
}

/// Appends a MiB at a time until that fails for good. Returns how many were accepted, and the last refusal.
fn fill(machine: &Machine, ino: Ino, most: usize) -> (usize, Option<Failure>) {
    let (vault, mut accepted, mut refusal) = (machine.vault(), 0, None);
    wait_until("the writes to end", || {
        match vault.write(ino, (accepted * MIB) as u64, &pattern(accepted as u64, MIB)) {
            Ok(()) => accepted += 1,
            Err(Error::Storage(failure)) => {
                refusal = Some(failure).filter(|failure| failure.to_string().contains("local journal"))
            }
            Err(other) => panic!("{other}"),
        }
        accepted == most || refusal.is_some()
    });
    (accepted, refusal)
}

fn assert_filled(machine: &Machine, mebibytes: usize) {
    let expected = Vec::from_iter((0..mebibytes as u64).flat_map(|seed| pattern(seed, MIB)));
    assert!(get(machine.vault(), "large").unwrap() == expected);
}

#[test]
fn late_changes_reach_the_disk_by_themselves_encrypted_and_leave_it_once_they_are_saved() {
    let laptop = Machine::mounted(&Site::new());
    run(laptop.vault(), "new saved 1");
    laptop.vault().sync().unwrap();
    assert_eq!(laptop.disk.bytes(), 0);
    laptop.line.cut();
    run(laptop.vault(), "new telling-name telling-text");
    wait_until("the local journal", || laptop.vault().backlog().is_kept());
    let file = laptop.disk.files.lock().unwrap()[CHANGES_FILE].clone();
    assert!(!file.windows(7).any(|found| found == b"telling"));
    assert_eq!(laptop.wake(), None);
    wait_until("it to be removed", || laptop.disk.bytes() == 0);
}

#[test]
fn more_than_the_memory_holds_is_accepted_read_back_and_saved_by_this_mount_or_the_next() {
    for wakes in [true, false] {
        let site = Site::new();
        let mut laptop = Machine::mounted(&site);
        let ino = put(laptop.vault(), "large", b"");
        cut_off(&laptop);
        assert_eq!(fill(&laptop, ino, 90), (90, None));
        assert_filled(&laptop, 90);
        if wakes {
            assert_eq!(laptop.wake(), None);
        } else {
            laptop.vault().keep_locally().unwrap();
            laptop.kill();
            assert_eq!(told(&laptop.mount().unwrap().unwrap()), "");
        }
        laptop.unmount();
        assert_filled(&Machine::mounted(&site), 90);
    }
}

#[test]
fn more_changes_than_one_commit_holds_are_saved() {
    let site = Site::new();
    let laptop = Machine::mounted(&site);
    let ino = put(laptop.vault(), "first", b"");
    cut_off(&laptop);
    for number in 0..300 {
        laptop
            .vault()
            .set_xattr(
                ino,
                format!("user.{number}").as_bytes(),
                &[7; 64 << 10],
                strongroom_engine::XattrMode::Any,
            )
            .unwrap();
    }
    assert_eq!(laptop.wake(), None);
    assert_eq!(checked(&site).0[&ino].xattrs.len(), 300);
}

#[test]
fn at_its_bound_and_on_a_full_disk_writers_are_held_back_and_nothing_accepted_is_lost() {
    for (is_disk_full, cause) in
        [(false, "local_journal_limit, which is 20.0 MiB"), (true, "the local disk is full")]
    {
        let mut laptop = Machine::new(&Site::new());
        laptop.journal_limit = if is_disk_full { 1000 * MIB } else { 20 * MIB };
        laptop.mount().unwrap();
        laptop.disk.fail_after(is_disk_full.then_some(3));
        let ino = put(laptop.vault(), "large", b"");
        cut_off(&laptop);
        let (accepted, refusal) = fill(&laptop, ino, 100);
        let refusal = refusal.unwrap();
        assert!(
            refusal.kind() == FailureKind::Unavailable && refusal.to_string().contains(cause),
            "{refusal}"
        );
        assert!(
            accepted > 0 && laptop.disk.bytes() < 26 * MIB,
            "{accepted} MiB in {} bytes",
            laptop.disk.bytes()
        );
        assert!(laptop.vault().local_journal_condition().unwrap_err().to_string().contains(cause));
        laptop.wake();
        assert_filled(&laptop, accepted);
        laptop.vault().create(Ino::ROOT, b"more", &NewNode::new(Kind::File, 0o644)).unwrap();
    }
}

/// A machine whose killed mount has left three records, and the length of the file after each.
fn killed_with_three_records(site: &std::sync::Arc<Site>) -> (Machine, [usize; 3]) {
    let mut laptop = Machine::mounted(site);
    cut_off(&laptop);
    run(laptop.vault(), "new a 1");
    // From here on no commit begins, so one generation has all the records.
    laptop.vault().sync().unwrap_err();
    let lengths = ["append a 2", "append a 3", "append a 4"].map(|script| {
        run(laptop.vault(), script);
        laptop.vault().keep_locally().unwrap();
        laptop.disk.bytes()
    });
    laptop.kill();
    (laptop, lengths)
}

fn edit(machine: &Machine, change: impl FnOnce(&mut Vec<u8>)) {
    change(machine.disk.files.lock().unwrap().get_mut(CHANGES_FILE).unwrap());
}

#[test]
fn a_torn_last_record_costs_only_itself_and_damage_before_the_end_is_told() {
    type Spoil = fn(&mut Vec<u8>, [usize; 3]);
    let cases: [(Spoil, _, _); 4] = [
        (|file, [.., third]| file.truncate(third - 1), "a=123", false),
        (|file, [_, second, _]| file[second..second + 100].fill(0), "a=123", false),
        (|file, [_, second, _]| file[second - 40] ^= 1, "a=12", true),
        (|file, [first, ..]| file[first..first + 100].fill(0), "a=12", true),
    ];
    for (spoil, expected, is_damaged) in cases {
        let site = Site::new();
        let (mut laptop, ends) = killed_with_three_records(&site);
        let disk = laptop.disk.clone();
        edit(&laptop, |file| spoil(file, ends));
        assert_eq!(
            (laptop.mount().unwrap().unwrap().is_incomplete, disk.bytes() > 0),
            (is_damaged, is_damaged)
        );
        assert_eq!(tree(&checked(&site)), expected);
    }
}

#[test]
fn a_pack_that_has_gone_from_the_disk_costs_its_own_bytes_and_does_not_stall_the_mount() {
    let laptop = Machine::mounted(&Site::new());
    let ino = put(laptop.vault(), "large", b"");
    laptop.vault().sync().unwrap();
    cut_off(&laptop);
    fill(&laptop, ino, 9);
    laptop.vault().keep_locally().unwrap();
    let first = laptop.disk.files.lock().unwrap().keys().next().unwrap().clone();
    laptop.disk.files.lock().unwrap().remove(&first);
    // An upload that had the bytes already would save them after all.
    wait_until("its upload to miss it", || laptop.disk.missed.lock().unwrap().contains(&first));
    assert_eq!(told(&laptop.wake().unwrap()), "Copy:large.conflict Incomplete:large.conflict");
}

#[test]
fn a_journal_that_is_damaged_newer_or_another_vaults_is_refused_and_stays() {
    let (site, other) = (Site::new(), Site::new());
    let (laptop, _) = killed_with_three_records(&site);
    let version = "strongroom-local-journal".len() + 3;
    for (site, flipped, kind, cause) in [
        (&site, Some((100, 1)), FailureKind::Integrity, "is damaged"),
        (&site, Some((version, 3)), FailureKind::Invalid, "version 2, which needs a newer Strongroom"),
        (&other, None, FailureKind::Integrity, "not this vault's"),
    ] {
        let mut machine = Machine::new(site);
        machine.disk = laptop.disk.copy();
        flipped.inspect(|&(at, bits)| edit(&machine, |file| file[at] ^= bits));
        let refusal = machine.mount().unwrap_err();
        assert!(refusal.kind() == kind && refusal.to_string().contains(cause), "{refusal}");
        assert_eq!((machine.disk.bytes(), &tree(&checked(site))[..]), (laptop.disk.bytes(), ""));
    }
}

#[test]
fn a_journal_that_comes_back_from_a_backup_changes_nothing() {
    for wakes in [true, false] {
        let site = Site::new();
        let mut laptop = Machine::mounted(&site);
        cut_off(&laptop);
        run(laptop.vault(), "new a 1");
        laptop.vault().sync().unwrap_err();
        run(laptop.vault(), "new b 2");
        laptop.vault().keep_locally().unwrap();
        let backup = laptop.disk.copy();
        if wakes {
            laptop.wake();
        } else {
            laptop.kill();
            laptop.mount().unwrap().unwrap();
        }
        run(laptop.vault(), "rm a; append b x");
        laptop.unmount();
        laptop.disk = backup.clone();
        assert_eq!(laptop.mount().unwrap().map(|merged| merged.was_made_earlier), (!wakes).then_some(true));
        assert_eq!((backup.bytes(), &tree(&checked(&site))[..]), (0, "b=2x"));
    }
}
