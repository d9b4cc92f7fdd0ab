//! Rows and nodes that a writer has signed, although no true client makes them.

use strongroom_engine::{Access, Ino, Kind, Lost, NewNode, Vault, XattrMode, fuzzing};

use crate::fixture::{Fixture, MIB, assert_intact, damaged_paths, findings, get, on_disk_of, put};
use crate::fragile_disk::Dice;
use crate::repair::{discard, paths};

const INODE: u8 = 0;
const LINK: u8 = 1;
const TARGET: u8 = 2;
pub(crate) const XATTR: u8 = 3;
const ENTRY: u8 = 4;
const LISTING: u8 = 5;
const EXTENT: u8 = 6;
const ORPHAN: u8 = 16;

const VAULT: Ino = Ino(0);
const OUTER: Ino = Ino(2);
const INNER: Ino = Ino(3);
const FILE: Ino = Ino(4);
const SYMLINK: Ino = Ino(5);

pub(crate) fn key(ino: Ino, kind: u8, rest: &[u8]) -> Vec<u8> {
    [&ino.0.to_be_bytes()[..], &[kind], rest].concat()
}

/// `/outer/inner/file`, `/outer/symlink` and `/sound`, as `forge` leaves them.
fn forged(forge: impl FnOnce(&Forger)) -> Fixture {
    let (fixture, _) = on_disk_of(100 * MIB);
    let vault = fixture.open();
    let link = NewNode { target: b"inner/file", ..NewNode::new(Kind::Symlink, 0o777) };
    let [folder, file] = [Kind::Directory, Kind::File].map(|kind| NewNode::new(kind, 0o755));
    for (parent, name, node) in [
        (Ino::ROOT, "outer", folder),
        (OUTER, "inner", folder),
        (INNER, "file", file),
        (OUTER, "symlink", link),
    ] {
        vault.create(parent, name.as_bytes(), &node).unwrap();
    }
    [0, 5000].into_iter().for_each(|offset| vault.write(FILE, offset, &[7; 100]).unwrap());
    vault.set_xattr(FILE, b"user.note", b"value", XattrMode::Any).unwrap();
    put(&vault, "sound", b"sound");
    forge(&Forger(&vault));
    vault.close().unwrap();
    fixture
}

struct Forger<'a>(&'a Vault);

impl Forger<'_> {
    fn put(&self, key: &[u8], value: &[u8]) {
        fuzzing::set_row(self.0, key, Some(value)).unwrap();
    }

    /// The inode's first row of that kind.
    fn row(&self, ino: Ino, kind: u8) -> (Vec<u8>, Vec<u8>) {
        fuzzing::rows(self.0)
            .unwrap()
            .into_iter()
            .find(|row| row.0.starts_with(&key(ino, kind, b"")))
            .unwrap()
    }

    fn edit(&self, ino: Ino, kind: u8, change: impl FnOnce(&mut Vec<u8>)) {
        let (key, mut value) = self.row(ino, kind);
        change(&mut value);
        self.put(&key, &value);
    }

    fn delete(&self, ino: Ino, kind: u8) {
        fuzzing::set_row(self.0, &self.row(ino, kind).0, None).unwrap();
    }

    /// All three rows of a name for a folder.
    fn name(&self, parent: Ino, name: &[u8], ino: Ino) {
        let (start, cookie) = (key(ino, Kind::Directory as u8, b""), 99_u64.to_be_bytes());
        self.put(&key(parent, ENTRY, name), &[&start[..], &cookie].concat());
        self.put(&key(parent, LISTING, &cookie), &[&start[..], name].concat());
        self.put(&key(ino, LINK, &[parent.0.to_be_bytes(), cookie].concat()), name);
    }
}

/// What is false, a path that the check names for it, and what a repair gives up.
type Case = (&'static str, fn(&Forger), Option<&'static str>, &'static [Lost]);

const IN_FILE: Option<&str> = Some("/outer/inner/file");

const CASES: [Case; 20] = [
    ("a short inode", |it| it.edit(FILE, INODE, |row| row.truncate(9)), IN_FILE, &[Lost::File]),
    ("no inode", |it| it.delete(FILE, INODE), IN_FILE, &[Lost::File]),
    (
        "a folder of no type",
        |it| it.edit(INNER, INODE, |row| row[0] = 3),
        Some("/outer/inner"),
        &[Lost::Directory],
    ),
    ("a count of links", |it| it.edit(FILE, INODE, |row| row[6] = 0), IN_FILE, &[]),
    ("a folder's size", |it| it.edit(INNER, INODE, |row| row[26] = 0), Some("/outer/inner"), &[]),
    ("a short extent", |it| it.edit(FILE, EXTENT, |row| row.truncate(9)), IN_FILE, &[Lost::File]),
    ("a missing extent", |it| it.delete(FILE, EXTENT), IN_FILE, &[Lost::File]),
    ("an extent past the end", |it| it.edit(FILE, INODE, |row| row[25] = 1), IN_FILE, &[Lost::File]),
    (
        "an extent in a folder",
        |it| it.put(&key(INNER, EXTENT, &[1; 8]), &it.row(FILE, EXTENT).1),
        Some("/outer/inner"),
        &[],
    ),
    ("no target", |it| it.delete(SYMLINK, TARGET), Some("/outer/symlink"), &[Lost::File]),
    ("a nameless attribute", |it| it.put(&key(FILE, XATTR, b""), b""), IN_FILE, &[Lost::ExtendedAttributes]),
    ("a slash in a name", |it| it.edit(INNER, LISTING, |row| row.extend(b"/..")), Some("/outer/inner"), &[]),
    ("an entry for another file", |it| it.edit(INNER, ENTRY, |row| row[7] = 6), Some("/outer/inner"), &[]),
    ("no way back from a file", |it| it.delete(FILE, LINK), Some("/outer/inner"), &[]),
    ("a folder within itself", |it| it.name(INNER, b"again", OUTER), Some("/outer"), &[]),
    (
        "a named file that is to be erased",
        |it| it.put(&key(VAULT, ORPHAN, &FILE.0.to_be_bytes()), b""),
        IN_FILE,
        &[],
    ),
    (
        "a number that is not given out yet",
        |it| it.put(&key(Ino(900), INODE, b""), &it.row(INNER, INODE).1),
        None,
        &[Lost::Entries(1), Lost::Name],
    ),
    ("a row of no kind", |it| it.put(&key(FILE, 9, b""), b""), IN_FILE, &[]),
    ("a short key", |it| it.put(b"key", b""), None, &[]),
    ("a schedule", |it| it.put(&key(VAULT, 18, b""), b"daily"), None, &[Lost::Records]),
];

#[test]
fn a_check_names_each_false_row_and_a_repair_gives_up_no_more_than_it_must() {
    assert_intact(&forged(|_| ()).open_for(Access::Check));
    for (what, forge, path, lost) in CASES {
        let fixture = forged(forge);
        assert!(!findings(&fixture.open_for(Access::Check)).is_empty(), "{what} passed");
        let named = damaged_paths(&fixture);
        assert!(path.is_none_or(|path| named.contains(&path.to_owned())), "{what}: {named:?}");
        assert!(!named.contains(&"/sound".to_owned()), "{what}");
        assert_eq!(Vec::from_iter(discard(&fixture).into_iter().map(|loss| loss.lost)), lost, "{what}");
        let vault = fixture.open();
        assert_eq!(paths(&vault).len(), if lost.contains(&Lost::File) { 2 } else { 3 }, "{what}");
        assert_eq!(get(&vault, "sound").unwrap(), b"sound");
    }
}

#[test]
fn whatever_is_done_to_a_few_rows_the_vault_is_whole_once_it_passes_and_a_repair_makes_it_pass() {
    let mut repairs = 0;
    for seed in 0..300 {
        let fixture = forged(|it| {
            let (rows, mut dice) = (fuzzing::rows(it.0).unwrap(), Dice(seed));
            for _ in 0..=dice.below(4) {
                let (mut key, mut value) = rows[dice.below(rows.len())].clone();
                let (how, byte) = (dice.below(6), [0, 1, 2, 3, 4, 5, 6, 8, 10, 255][dice.below(10)]);
                // The low bytes of numbers are where one row comes to mean another.
                let places = [0, 6, 7, 8, 16, 24, 26, 34, 42];
                let bytes = if how < 2 { &mut key } else { &mut value };
                bytes.get_mut(places[dice.below(places.len())]).into_iter().for_each(|old| *old = byte);
                fuzzing::set_row(it.0, &key, (how != 5).then_some(&value)).unwrap();
            }
        });
        if !findings(&fixture.open_for(Access::Check)).is_empty() {
            discard(&fixture);
            repairs += 1;
        }
        let vault = fixture.open();
        paths(&vault);
        vault.remove_everything().and_then(|()| vault.compact()).unwrap();
    }
    assert!(repairs > 150, "{repairs}");
}

#[test]
fn folders_that_hold_only_each_other_are_found_and_given_a_place() {
    let fixture = forged(|it| {
        [(Ino::ROOT, ENTRY), (Ino::ROOT, LISTING), (OUTER, LINK)]
            .iter()
            .for_each(|&(ino, kind)| it.delete(ino, kind));
        it.name(INNER, b"outer", OUTER);
        // Its count of links, its size and its last cookie, so that nothing else is wrong.
        it.edit(INNER, INODE, |row| (row[6], row[26], row[42]) = (3, 2, 99));
        it.edit(Ino::ROOT, INODE, |row| (row[6], row[26]) = (2, 1));
    });
    assert!(findings(&fixture.open_for(Access::Check))[0].cause.to_string().contains("within itself"));
    discard(&fixture);
    assert!(paths(&fixture.open()).contains_key("/lost+found/2/inner/file"));
}

#[test]
fn a_false_row_is_found_in_just_the_snapshots_that_have_it() {
    let fixture = forged(|it| {
        let snapshot = |name: &str| drop(it.0.take_snapshot(Some(name.parse().unwrap())).unwrap());
        // The other end of the name is then in a node that all the snapshots share.
        (0..500).for_each(|number| {
            drop(it.0.create(INNER, format!("z{number:0100}").as_bytes(), &NewNode::new(Kind::Fifo, 0)))
        });
        snapshot("before");
        let (key, link) = it.row(FILE, LINK);
        it.delete(FILE, LINK);
        snapshot("first");
        put(it.0, "later", b"");
        snapshot("second");
        it.put(&key, &link);
        snapshot("after");
    });
    let mut found = findings(&fixture.open_for(Access::Check));
    found.retain(|damage| damage.path.is_some());
    let places =
        found.iter().map(|damage| (damage.snapshot.as_ref().unwrap().as_str(), damage.path.as_deref()));
    let inner = Some(&b"/outer/inner"[..]);
    assert_eq!(Vec::from_iter(places), [("second", inner), ("first", inner)]);
    assert_eq!(discard(&fixture), []);
}

#[test]
fn a_node_in_two_places_stops_compaction_is_found_and_can_be_given_up() {
    let fixture = forged(|it| {
        let branch = |leaf: &[u8]| {
            let child = |first: &[u8]| [&[0, 0, 0, 1], first, &[0, 0, 0, 48], leaf].concat();
            [vec![1], child(&[0]), child(&[9])].concat()
        };
        fuzzing::set_root(it.0, branch).unwrap();
        let refusal = it.0.compact().unwrap_err();
        assert!(refusal.is_damage() && refusal.to_string().contains("one node in two places"), "{refusal}");
    });
    assert!(findings(&fixture.open_for(Access::Check))[0].cause.to_string().contains("out of its place"));
    assert_eq!(discard(&fixture), []);
    assert_eq!(paths(&fixture.open()).len(), 3);
}
