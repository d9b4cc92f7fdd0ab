//! Each change that a sleeping mount has not saved, against each that another makes meanwhile.

use strongroom_engine::{Error, FileLock, Ino, Kind, NewNode};
use strongroom_storage::Storage;
use strongroom_vault_format::{PackId, Series};

use super::line::Site;
use super::machine::{Machine, checked};
use super::script::{find, run, told, tree};
use crate::fixture::{MIB, get, pattern, put};
use crate::model::Model;

/// The start, our changes, theirs, the tree in the end, and what we are told.
type Case = [&'static str; 5];

/// A laptop with `ours` unsaved, and a desktop that has done `theirs` since.
fn diverge(site: &std::sync::Arc<Site>, [start, ours, theirs]: [&str; 3]) -> (Machine, Machine) {
    let laptop = Machine::mounted(site);
    run(laptop.vault(), start);
    laptop.vault().checkpoint().unwrap();
    laptop.line.cut();
    run(laptop.vault(), ours);
    let desktop = Machine::mounted(site);
    run(desktop.vault(), theirs);
    desktop.vault().sync().unwrap();
    (laptop, desktop)
}

/// Each case runs twice: the mount wakes, or it is killed and the next one finds its local journal.
fn assert_all(cases: &[Case]) {
    std::thread::scope(|scope| {
        for (&[start, ours, theirs, expected, notices], wakes) in
            cases.iter().flat_map(|case| [(case, true), (case, false)])
        {
            scope.spawn(move || {
                let site = Site::new();
                let (mut laptop, desktop) = diverge(&site, [start, ours, theirs]);
                let merged = match wakes {
                    true => laptop.wake(),
                    false => {
                        laptop.vault().keep_locally().unwrap();
                        laptop.kill();
                        laptop.mount().unwrap()
                    }
                };
                let (stored, case) =
                    (tree(&checked(&site)), format!("`{ours}` against `{theirs}`, waking: {wakes}"));
                assert_eq!((&stored[..], &told(&merged.unwrap())[..]), (expected, notices), "{case}");
                desktop.take_turn();
                assert_eq!(
                    [&laptop, &desktop].map(|machine| tree(&Model::of(machine.vault()))),
                    [expected; 2],
                    "{case}"
                );
            });
        }
    });
}

#[test]
fn changes_that_do_not_meet_are_all_applied() {
    assert_all(&[
        ["new a 1; new b 2", "append a x; new c 3", "append b y; new d 4", "a=1x b=2y c=3 d=4", ""],
        ["new a 123; new b 2", "cut a 1; cut a 3; rm b", "new c 3", "a=1__ c=3", ""],
        ["new a 1; new b 2", "mv a t; mv b a; mv t b", "new c 3", "a=2 b=1 c=3", ""],
        ["mkdir p; mkdir p/q; new p/q/f 1", "mv p/q q; mv p q/p", "append p/q/f x", "q/f=1x q/p/", ""],
        ["mkdir p; mkdir p/q; new p/q/f 1", "rm p/q/f; rmdir p/q; rmdir p", "new c 3", "c=3", ""],
        ["new a 1", "ln a b; tag a t", "append a x", "a=1x#t b=1x#t", ""],
        ["new a 1", "append a x", "chmod a 600; tag a t", "a=1x#t", ""],
        ["new a 1", "rm a", "rm a", "", ""],
        ["new a 1; mkdir p; new p/f 2", "swap a p", "append p/f y", "a/f=2y p=1", ""],
        ["new a 1; ln a b", "mv a c; mv b d", "mv b d", "c=1 d=1", ""],
        ["new a 1; ln a b", "rm a; ln b c", "rm a", "b=1 c=1", ""],
    ]);
}

#[test]
fn an_edit_against_an_edit_keeps_both_however_each_was_saved() {
    assert_all(&[
        [
            "new a.csv 1",
            "append a.csv x",
            "append a.csv y",
            "a.conflict.csv=1x a.csv=1y",
            "Copy:a.conflict.csv",
        ],
        ["new a 1", "save a x", "save a y", "a.conflict=x a=y", "Copy:a.conflict"],
        ["new a 1", "save a x", "append a y", "a.conflict=x a=1y", "Copy:a.conflict"],
        ["new a 1", "append a x", "save a y", "a.conflict=1x a=y", "Copy:a.conflict"],
        ["new a 12", "append a x", "patch a y", "a.conflict=12x a=y2", "Copy:a.conflict"],
        ["new a 1", "mv a a~; new a x", "append a y", "a.conflict=x a=1y a~=1", "Copy:a.conflict Copy:a~"],
        ["new a 1", "append a x", "mv a a~; new a y", "a.conflict=1x a=y a~=1", "Copy:a.conflict"],
        ["new a 1", "tag a x", "tag a y", "a.conflict=1#x a=1#y", "Copy:a.conflict"],
    ]);
}

#[test]
fn a_change_outlives_a_removal_on_either_side() {
    assert_all(&[
        ["new a 1", "append a x", "rm a", "a=1x", "Restored:a"],
        ["new a 1", "rm a", "append a y", "a=1y", "NotRemoved:a"],
        ["new a 1", "mv a b", "rm a", "b=1", "Restored:b"],
        ["new a 1", "save a x", "mv a b; append b y", "a=x b=1y", "NotRemoved:b"],
        ["mkdir p", "rmdir p", "tag p y", "p/", "NotRemoved:p"],
        ["new a 1", "rm a", "mv a b", "b=1", "NotRemoved:b"],
        ["new a 1", "chmod a 600", "rm a", "", ""],
        ["new a 1; ln a b", "rm a", "rm b", "a=1 b.conflict=1", "Copy:b.conflict"],
        ["new a 1; ln a b", "rm a; append b x", "rm b", "a=1 b.conflict=1x", "Copy:b.conflict"],
        [
            "mkdir p; mkdir p/q; new p/q/f 1",
            "new p/q/g 2",
            "rm p/q/f; rmdir p/q; rmdir p",
            "p/q/g=2",
            "Restored:p Restored:p/q",
        ],
        [
            "mkdir p; mkdir p/q; new p/q/f 1",
            "rm p/q/f; rmdir p/q; rmdir p",
            "new p/q/g 2",
            "p/q/g=2",
            "NotRemoved:p NotRemoved:p/q",
        ],
        ["mkdir p", "new p/f 1", "rmdir p; new p 2", "p.conflict/f=1 p=2", "Copy:p.conflict"],
    ]);
}

#[test]
fn an_edit_follows_a_rename_and_of_two_renames_theirs_stands() {
    assert_all(&[
        ["new a 1", "append a x", "mv a b", "b=1x", ""],
        ["new a 1", "mv a b", "append a y", "b=1y", ""],
        ["mkdir p", "new p/f 1", "mv p q", "q/f=1", ""],
        ["new a 1", "mv a b", "mv a c", "c=1", "NotMoved:c"],
        ["new a 1", "mv a b", "mv a b", "b=1", ""],
        ["new a 1; new b 2", "mv a c", "mv b c", "c.conflict=1 c=2", "Copy:c.conflict"],
        ["mkdir p; mkdir q", "mv p q/p", "mv q p/q", "p/q/", "NotMoved:p"],
    ]);
}

#[test]
fn a_name_made_twice_gives_two_files_or_one_folder() {
    assert_all(&[
        ["", "new a x", "new a y", "a.conflict=x a=y", "Copy:a.conflict"],
        [
            "",
            "mkdir p; new p/a x; new p/b 1",
            "mkdir p; new p/a y; new p/c 2",
            "p/a.conflict=x p/a=y p/b=1 p/c=2",
            "Copy:p/a.conflict",
        ],
        ["", "new a x", "mkdir a", "a.conflict=x a/", "Copy:a.conflict"],
        ["", "mkdir a; new a/f x", "new a y", "a.conflict/f=x a=y", "Copy:a.conflict"],
    ]);
}

#[test]
fn a_databases_journal_never_lands_beside_another_version_of_it() {
    let both = "Copy:t.conflict.db Copy:t.conflict.db-journal";
    assert_all(&[
        [
            "new t.db 1",
            "new t.db-journal j; append t.db x",
            "append t.db y",
            "t.conflict.db-journal=j t.conflict.db=1x t.db=1y",
            both,
        ],
        [
            "new t.db 1",
            "new t.db-journal j",
            "append t.db y",
            "t.conflict.db-journal=j t.db=1y",
            "Copy:t.conflict.db-journal",
        ],
        [
            "new t.db 1",
            "append t.db x",
            "new t.db-journal j",
            "t.conflict.db=1x t.db-journal=j t.db=1",
            "Copy:t.conflict.db",
        ],
        [
            "new t.db 1; new t.db-wal w",
            "append t.db-wal x",
            "append t.db y; rm t.db-wal",
            "t.conflict.db-wal=wx t.conflict.db=1 t.db=1y",
            "Copy:t.conflict.db Copy:t.conflict.db-wal",
        ],
        [
            "",
            "new t.db x; new t.db-journal j",
            "new t.db y",
            "t.conflict.db-journal=j t.conflict.db=x t.db=y",
            both,
        ],
        [
            "new t.db 1",
            "new t.db-wal w",
            "save t.db y",
            "t.conflict.db-wal=w t.conflict.db=1 t.db=y",
            "Copy:t.conflict.db Copy:t.conflict.db-wal",
        ],
        [
            "new t.db 1",
            "new t.db-journal j; append t.db x",
            "mv t.db u.db",
            "t.conflict.db-journal=j t.conflict.db=1x u.db=1",
            both,
        ],
        [
            "new t.db 1",
            "mv t.db u.db",
            "new t.db-journal j; append t.db y",
            "t.db-journal=j t.db=1y u.db=1",
            "Copy:u.db",
        ],
        [
            "new t.db 1",
            "save t.db x",
            "new t.db-wal w",
            "t.conflict.db=x t.db-wal=w t.db=1",
            "Copy:t.conflict.db NotRemoved:t.db",
        ],
        [
            "new t.db 1",
            "new t.db-journal j; append t.db x",
            "new other 2",
            "other=2 t.db-journal=j t.db=1x",
            "",
        ],
    ]);
}

#[test]
fn permissions_merge_one_by_one_and_where_both_set_one_theirs_stands() {
    assert_all(&[
        ["new a 1", "chmod a 600", "chmod a 640", "a=1", "Attributes:a"],
        ["mkdir p", "tag p x", "tag p y", "p/", "Attributes:p"],
        ["", "mkdir p; chmod p 700; new p/f 1", "mkdir p", "p/f=1", "Attributes:p"],
    ]);
    let (laptop, _desktop) =
        diverge(&Site::new(), ["new a 1; new b 2", "chmod a 600; chmod b 600", "append a y; chmod b 640"]);
    laptop.wake();
    let mode = |path| laptop.vault().attributes(find(laptop.vault(), path).unwrap()).unwrap().permissions;
    assert_eq!(["a", "b"].map(mode), [0o600, 0o640]);
}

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
    assert!(get(laptop.vault(), "file").unwrap() == expected);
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
    super::machine::wait_until("the packs to be let go", || !is_kept());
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
