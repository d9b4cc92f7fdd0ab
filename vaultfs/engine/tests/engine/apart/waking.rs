//! What a merge must withstand besides others' changes: reclaimed space, lost answers, locks and open files.

use strongroom_engine::{Error, FileLock, Ino, KeyringSigner, Kind, NewNode, NextKeyring, OpenOptions};
use strongroom_storage::Storage;
use strongroom_vault_format::{Keyring, PackId, Series};

use super::line::Site;
use super::machine::{Machine, checked, wait_until};
use super::pairs::diverge;
use super::script::{find, run, told, tree};
use crate::fixture::{MIB, get, pattern, put};

#[test]
fn a_database_and_its_log_stay_together_once_their_names_can_no_longer_be_read() {
    let site = Site::new();
    let (mut laptop, desktop) =
        diverge(&site, ["new t.db 1; new t.db-wal w", "append t.db x; append t.db-wal v", "new other 2"]);
    laptop.vault().keep_locally().unwrap();
    laptop.kill();
    desktop.vault().compact().unwrap();
    assert_eq!(told(&laptop.mount().unwrap().unwrap()), "");
    assert_eq!(tree(&checked(&site)), "other=2 t.db-wal=wv t.db=1x");
}

#[test]
fn a_restore_that_an_outage_interrupts_is_merged_with_its_data() {
    let site = Site::new();
    let mut laptop = Machine::mounted(&site);
    let vault = laptop.vault();
    let ino = put(vault, "file", b"");
    (0..60_000).for_each(|number| vault.write(ino, 2 * number, b"x").unwrap());
    let (snapshot, expected) = (vault.take_snapshot(None).unwrap().name, get(vault, "file").unwrap());
    run(vault, "save file later");
    vault.sync().unwrap();
    // Its rows are enough for several commits, of which the first arrives.
    laptop.line.mend_for(1, false);
    vault.restore(&snapshot, b"file", b"file", true, &|_, _| ()).unwrap_err();
    vault.keep_locally().unwrap();
    laptop.kill();
    laptop.mount().unwrap();
    // It gives up if it is the one to find the line cut, which the thread that commits mostly is.
    assert!([expected, b"later".into()].contains(&get(laptop.vault(), "file").unwrap()));
}

#[test]
fn a_file_that_is_open_without_a_name_outlasts_a_sleep_with_nothing_unsaved() {
    let site = Site::new();
    let laptop = Machine::mounted(&site);
    let ino = laptop.vault().create_nameless(Ino::ROOT, &NewNode::new(Kind::File, 0o600)).unwrap().ino;
    laptop.vault().write(ino, 0, b"scratch").unwrap();
    laptop.vault().sync().unwrap();
    laptop.line.cut();
    Machine::mounted(&site).unmount();
    laptop.wake();
    assert_eq!(laptop.vault().read(ino, 0, 9).unwrap(), b"scratch");
}

#[test]
fn once_the_earlier_state_is_reclaimed_changes_still_apply_and_a_copy_says_what_it_lacks() {
    let site = Site::new();
    let mut laptop = Machine::mounted(&site);
    let [_, large] =
        [("kept", 1), ("large", 2)].map(|(name, seed)| put(laptop.vault(), name, &pattern(seed, 4 * MIB)));
    laptop.vault().checkpoint().unwrap();
    laptop.line.cut();
    run(laptop.vault(), "append kept x; append large x; new new 1");
    laptop.vault().keep_locally().unwrap();
    laptop.kill();
    let desktop = Machine::mounted(&site);
    run(desktop.vault(), "rm large");
    assert!(desktop.vault().compact().unwrap() > 4 * MIB as u64);

    let name = format!("recovered-{}", large.0);
    assert_eq!(told(&laptop.mount().unwrap().unwrap()), format!("Incomplete:{name} Restored:{name}"));
    assert!(get(laptop.vault(), "kept").unwrap() == [pattern(1, 4 * MIB), b"x".into()].concat());
    assert!(get(laptop.vault(), &name).unwrap() == [vec![0; 4 * MIB], b"x".into()].concat());
    assert_eq!(get(laptop.vault(), "new").unwrap(), b"1");
    checked(&site);
}

#[test]
fn what_a_sleeper_builds_on_is_not_reclaimed_until_it_is_back() {
    let site = Site::new();
    let is_kept =
        || site.store().leased_packs(true).unwrap().contains(PackId { series: Series::Data, number: 0 });
    let laptop = Machine::mounted(&site);
    put(laptop.vault(), "large", &pattern(1, 8 * MIB));
    laptop.vault().checkpoint().unwrap();
    laptop.line.cut();
    run(laptop.vault(), "append large x");
    let mut desktop = Machine::mounted(&site);
    run(desktop.vault(), "rm large");
    // Unmounting compacts.
    desktop.unmount();
    assert!(is_kept());
    assert_eq!(told(&laptop.wake().unwrap()), "Restored:large");
    assert!(get(laptop.vault(), "large").unwrap() == [pattern(1, 8 * MIB), b"x".into()].concat());
    wait_until("the packs to be let go", || !is_kept());
}

#[test]
fn packs_that_were_stored_and_not_committed_outlive_the_takeover_that_deletes_them() {
    let site = Site::new();
    let laptop = Machine::mounted(&site);
    laptop.line.mend_for(2, false);
    put(laptop.vault(), "large", &pattern(1, 9 * MIB));
    laptop.vault().sync().unwrap_err();
    let desktop = Machine::mounted(&site);
    put(desktop.vault(), "other", &pattern(2, 9 * MIB));
    assert_eq!(told(&laptop.wake().unwrap()), "");
    assert!(
        [get(laptop.vault(), "large"), get(laptop.vault(), "other")]
            == [1, 2].map(|seed| Ok(pattern(seed, 9 * MIB)))
    );
}

#[test]
fn open_files_go_on_with_what_they_had_although_their_numbers_have_gone_to_others() {
    let site = Site::new();
    let laptop = Machine::mounted(&site);
    let vault = laptop.vault();
    run(vault, "new both 1; new unlinked 2");
    vault.sync().unwrap();
    laptop.line.cut();
    run(vault, "append both x; mkdir folder; new folder/new 3");
    let [both, folder, new] = ["both", "folder", "folder/new"].map(|path| find(vault, path).unwrap());
    let unlinked = vault.lookup(Ino::ROOT, b"unlinked").unwrap().ino;
    let temporary = vault.create_nameless(Ino::ROOT, &NewNode::new(Kind::File, 0o600)).unwrap().ino;
    vault.write(temporary, 0, b"4").and_then(|()| vault.unlink(Ino::ROOT, b"unlinked")).unwrap();
    let desktop = Machine::mounted(&site);
    run(desktop.vault(), "append both y; append unlinked y; new p 5; new q 6; new r 7");
    assert_eq!(["p", "q", "r"].map(|path| find(desktop.vault(), path).unwrap()), [folder, new, temporary]);

    assert_eq!(laptop.wake().unwrap().renumbered.len(), 3);
    for ino in [both, new, unlinked, temporary] {
        vault.write(ino, vault.attributes(ino).unwrap().size, b"!").unwrap();
    }
    assert_eq!(vault.read(unlinked, 0, 9).unwrap(), b"2!");
    assert_eq!(vault.lookup(folder, b"new").unwrap().ino, new);
    vault.link(temporary, folder, b"linked").unwrap();
    vault.release(unlinked, 1);
    vault.sync().unwrap();
    assert_eq!(
        tree(&checked(&site)),
        "both.conflict=1x! both=1y folder/linked=4! folder/new=3! p=5 q=6 r=7 unlinked=2y"
    );
}

#[test]
fn a_merge_whose_answer_is_lost_is_not_made_twice() {
    for (writes, wakes) in (0..6).flat_map(|writes| [(writes, true), (writes, false)]) {
        let site = Site::new();
        let (mut laptop, _desktop) =
            diverge(&site, ["new a 1", "append a x; new b 2", "append a y; new c 3"]);
        let new = find(laptop.vault(), "b").unwrap();
        laptop.vault().keep_locally().unwrap();
        // The first is refused for its lease.
        laptop.line.mend_for(writes + 1, true);
        let _ = laptop.vault().sync();
        if wakes {
            assert_eq!(told(&laptop.wake().unwrap()), "Copy:a.conflict");
            assert_eq!(laptop.vault().read(new, 0, 9).unwrap(), b"2");
        } else {
            let is_told = !laptop.vault().take_notices().is_empty();
            laptop.kill();
            assert!(laptop.mount().unwrap().is_some() || is_told, "nobody is told of the conflict");
        }
        assert_eq!(
            tree(&checked(&site)),
            "a.conflict=1x a=1y b=2 c=3",
            "after {writes} writes, waking: {wakes}"
        );
    }
}

#[test]
fn a_commit_whose_answer_was_lost_is_no_conflict_with_what_was_built_on_it() {
    let site = Site::new();
    let laptop = Machine::mounted(&site);
    run(laptop.vault(), "new a 1");
    laptop.line.mend_for(0, true);
    laptop.vault().sync().unwrap_err();
    run(laptop.vault(), "new b 2");
    let desktop = Machine::mounted(&site);
    run(desktop.vault(), "append a y");
    assert_eq!(told(&laptop.wake().unwrap()), "");
    assert_eq!(tree(&checked(&site)), "a=1y b=2");
}

#[test]
fn a_dead_mounts_changes_stay_out_of_a_file_that_another_has_locked() {
    let site = Site::new();
    let (mut laptop, desktop) = diverge(&site, ["new a 1; new b 2", "append a x; append b x", ""]);
    laptop.vault().keep_locally().unwrap();
    laptop.kill();
    assert_eq!(
        desktop.vault().try_lock(find(desktop.vault(), "a").unwrap(), FileLock::whole(1, true)),
        Ok(None)
    );
    assert_eq!(told(&laptop.mount().unwrap().unwrap()), "Copy:a.conflict");
    assert_eq!(tree(&checked(&site)), "a.conflict=1x a=1 b=2x");
}

#[test]
fn a_connection_to_a_database_that_was_set_aside_goes_on_with_neither_version() {
    let site = Site::new();
    let laptop = Machine::mounted(&site);
    let database = put(laptop.vault(), "t.db", b"SQLite format 3\0");
    laptop.vault().sync().unwrap();
    laptop.line.cut();
    run(laptop.vault(), "append t.db x");
    let desktop = Machine::mounted(&site);
    run(desktop.vault(), "append t.db y");
    assert_eq!(told(&laptop.wake().unwrap()), "Copy:t.conflict.db");
    assert_eq!(laptop.vault().read(database, 0, 99), Err(Error::NotFound));
    assert_eq!(get(laptop.vault(), "t.db").unwrap(), b"SQLite format 3\0y");
}

#[test]
fn what_a_sleeper_builds_on_is_kept_when_it_is_a_new_keyring_that_takes_its_lease() {
    let (site, first) = (Site::new(), PackId { series: Series::Data, number: 0 });
    let (laptop, store) = (Machine::mounted(&site), site.store());
    put(laptop.vault(), "large", &pattern(1, 8 * MIB));
    laptop.vault().checkpoint().unwrap();
    laptop.line.cut();
    run(laptop.vault(), "append large x");
    let OpenOptions { site: id, vault, identity, .. } = site.options();
    let old = Keyring::verify(&store.keyring().unwrap(), id, vault).unwrap();
    let signer = KeyringSigner { site: id, account: &old.owner, identity: &identity };
    let next = signer.renew(&old, 0, NextKeyring::after(store.head().unwrap())).unwrap();
    wait_until("the lease to run out", || store.follow_keyring(&next).is_ok());
    assert!(store.leased_packs(true).unwrap().contains(first));
    assert_eq!(told(&laptop.wake().unwrap()), "");
    assert!(
        get(Machine::mounted(&site).vault(), "large").unwrap() == [pattern(1, 8 * MIB), b"x".into()].concat()
    );
}
