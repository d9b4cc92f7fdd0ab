//! Each change that a sleeping mount has not saved, against each that another makes meanwhile.

use std::sync::Arc;

use super::line::Site;
use super::machine::{Machine, checked};
use super::script::{find, run, told, tree};
use crate::model::Model;

/// The start, our changes, theirs, the tree in the end, and what we are told.
type Case = [&'static str; 5];

/// A laptop with `ours` unsaved, and a desktop that has done `theirs` since.
pub(super) fn diverge(site: &Arc<Site>, [start, ours, theirs]: [&str; 3]) -> (Machine, Machine) {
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
