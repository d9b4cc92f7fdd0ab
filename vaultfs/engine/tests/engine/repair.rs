//! Giving up what is damaged, and nothing else.

use std::collections::BTreeMap;
use std::fs;
use std::sync::{Arc, Mutex};

use strongroom_common::{FailureKind, SnapshotName};
use strongroom_engine::{
    Access, Attributes, Diagnosis, Ino, Kind, Loss, Lost, NewNode, OpenOptions, Vault, XattrMode,
};
use strongroom_storage::Storage;
use strongroom_test_assertions::assert_refused;

use crate::fixture::{Fixture, MIB, assert_intact, damaged_paths, edit, get, pattern, put};
use crate::fragile_disk::{Contents, Dice, FragileDisk};

fn before() -> SnapshotName {
    "before".parse().unwrap()
}

fn diagnose(fixture: &Fixture) -> Diagnosis {
    let (checked, mut count) = (fixture.open_for(Access::Check), 0);
    let diagnosis = checked.check(&mut |_| count += 1, &mut |_, _| ()).unwrap();
    checked.close().unwrap();
    assert!(count > 0);
    diagnosis
}

pub(crate) fn discard(fixture: &Fixture) -> Vec<Loss> {
    let (found, vault) = (diagnose(fixture), fixture.open());
    let losses = vault.discard_damaged(&found, &|_| Ok(())).unwrap();
    vault.close().unwrap();
    let checked = fixture.open_for(Access::Check);
    assert_intact(&checked);
    checked.close().unwrap();
    losses
}

/// A file's attributes but for its count of names, and its bytes or its target.
fn read_whole(vault: &Vault, ino: Ino) -> Option<(Attributes, Vec<u8>)> {
    let inode = vault.attributes(ino).ok()?;
    let bytes = if inode.kind == Kind::Symlink { vault.read_link(ino) } else { vault.read(ino, 0, u32::MAX) };
    Some((Attributes { links: 0, ..inode }, bytes.ok()?))
}

/// Every path but the directories'. It also checks that all counts and all of each name's rows agree.
pub(crate) fn paths(vault: &Vault) -> BTreeMap<String, Ino> {
    let (mut found, mut waiting) = (BTreeMap::new(), vec![(Ino::ROOT, String::new())]);
    while let Some((folder, above)) = waiting.pop() {
        let (inode, entries) =
            (vault.attributes(folder).unwrap(), vault.read_directory(folder, 0, usize::MAX).unwrap());
        let folders = entries.iter().filter(|entry| entry.kind == Kind::Directory).count();
        assert_eq!((inode.size, inode.links as usize), (entries.len() as u64, 2 + folders), "{above}");
        for entry in entries {
            let path = format!("{above}/{}", entry.name.escape_ascii());
            assert!(
                vault.lookup(folder, &entry.name).unwrap().ino == entry.ino
                    && entry.cookie <= inode.last_cookie
            );
            assert!(vault.path(entry.ino).unwrap().is_some(), "{path}");
            match entry.kind {
                Kind::Directory => waiting.push((entry.ino, path)),
                _ => drop(found.insert(path, entry.ino)),
            }
        }
    }
    let mut names = BTreeMap::new();
    found.values().for_each(|&ino| *names.entry(ino).or_insert(0) += 1);
    assert!(names.into_iter().all(|(ino, count)| vault.attributes(ino).unwrap().links == count));
    found
}

/// Nested folders of files, links and files of many extents, in a snapshot too.
fn varied_tree() -> Fixture {
    let (fixture, mut dice) = (Fixture::new(), Dice(7));
    let (vault, mut folders) = (fixture.open(), vec![Ino::ROOT]);
    for index in 0..1500 {
        let (folder, name) =
            (folders[folders.len() - 1 - dice.below(folders.len().min(4))], format!("entry-{index}"));
        let make = |node| vault.create(folder, name.as_bytes(), &node).unwrap().ino;
        match dice.below(30) {
            0 => folders.push(make(NewNode::new(Kind::Directory, 0o755))),
            1 => drop(make(NewNode { target: b"elsewhere", ..NewNode::new(Kind::Symlink, 0o777) })),
            choice => {
                let ino = make(NewNode::new(Kind::File, 0o644));
                for piece in 0..if index % 150 == 0 { 1200 } else { 1 } {
                    vault.write(ino, 40 * piece, &pattern(index, 20)).unwrap();
                }
                match choice {
                    2 => drop(
                        vault
                            .link(ino, folders[dice.below(folders.len())], format!("link-{index}").as_bytes())
                            .unwrap(),
                    ),
                    3 => vault.set_xattr(ino, b"user.note", &[1; 500], XattrMode::Any).unwrap(),
                    _ => {}
                }
            }
        }
    }
    vault.take_snapshot(Some(before())).unwrap();
    vault.close().unwrap();
    fixture
}

#[test]
fn whichever_nodes_are_lost_every_readable_file_stays_and_no_other_does() {
    let fixture = varied_tree();
    let stored: Vec<_> = fixture.files("").into_iter().map(|file| (fs::read(&file).unwrap(), file)).collect();
    let sound = fixture.open_for(Access::Read);
    let original: BTreeMap<_, _> = paths(&sound)
        .into_iter()
        .map(|(path, ino)| (path, (ino, read_whole(&sound, ino).unwrap())))
        .collect();
    sound.close().unwrap();
    let (length, mut kinds) = (fs::read(&fixture.files("tree")[0]).unwrap().len(), Vec::new());

    for offset in (1000..length).step_by(65_552) {
        fixture.files("").iter().for_each(|file| fs::remove_file(file).unwrap());
        stored.iter().for_each(|(bytes, file)| fs::write(file, bytes).unwrap());
        for series in ["tree", "mirror"] {
            edit(&fixture.files(series)[0], |bytes| bytes[offset] ^= 1);
        }
        let states = [(Access::Read, None), (Access::Snapshot(before()), Some(before()))];
        let readable = states.clone().map(|(access, _)| {
            let vault = fixture.open_for(access);
            let found: Vec<_> =
                original.values().map(|(ino, _)| read_whole(&vault, *ino).is_some()).collect();
            vault.close().map(|()| found).unwrap()
        });

        let losses = discard(&fixture);
        kinds.extend(losses.iter().map(|loss| loss.lost));
        for ((access, snapshot), readable) in states.into_iter().zip(readable) {
            let vault = fixture.open_for(access);
            let now = paths(&vault);
            let told = |is_it: &dyn Fn(&Loss) -> bool| {
                losses.iter().any(|loss| loss.snapshot == snapshot && is_it(loss))
            };
            for ((path, (ino, whole)), readable) in original.iter().zip(readable) {
                let left = read_whole(&vault, *ino);
                assert!(left.as_ref() == readable.then_some(whole), "{path}, for damage at {offset}");
                assert_eq!(
                    now.values().any(|found| found == ino),
                    readable,
                    "{path}, for damage at {offset}"
                );
                // A path goes only if the user is told of it, or of a folder above it.
                let covers = |loss: &Loss| {
                    loss.path.as_ref().is_some_and(|told| match loss.lost {
                        Lost::File => told == path.as_bytes(),
                        lost => lost != Lost::ExtendedAttributes && path.as_bytes().starts_with(told),
                    })
                };
                assert!(now.get(path) == Some(ino) || told(&covers), "{path}, for damage at {offset}");
            }
            vault.close().unwrap();
        }
    }
    for lost in [Lost::File, Lost::Directory, Lost::Name] {
        assert!(kinds.contains(&lost), "{lost:?} was not tried");
    }
}

#[test]
fn with_every_node_lost_what_is_left_is_an_empty_vault_that_works() {
    let fixture = varied_tree();
    ["tree", "mirror"]
        .iter()
        .flat_map(|series| fixture.files(series))
        .for_each(|pack| fs::remove_file(pack).unwrap());
    let losses: Vec<_> = discard(&fixture).into_iter().map(|loss| (loss.path, loss.lost)).collect();
    assert_eq!(losses, [(Some(b"/".to_vec()), Lost::Directory), (None, Lost::Records)]);
    let vault = fixture.open();
    put(&vault, "new", b"start");
    vault.take_snapshot(None).unwrap();
    assert_eq!(paths(&vault).into_keys().collect::<Vec<_>>(), ["/new"]);
}

/// Files 0, 1 and 2 in one pack and in a snapshot.
fn fill_one_pack(fixture: &Fixture) {
    let vault = fixture.open();
    for seed in 0..3 {
        put(&vault, &seed.to_string(), &pattern(seed, MIB));
    }
    vault.take_snapshot(Some(before())).unwrap();
    vault.close().unwrap();
}

#[test]
fn a_damaged_file_goes_from_snapshots_too_and_its_neighbours_move_to_a_new_pack_once() {
    let fixture = Fixture::new();
    fill_one_pack(&fixture);
    edit(&fixture.files("data")[0], |bytes| bytes[3 * MIB / 2] ^= 1);
    let lost = |snapshot| Loss { path: Some(b"/1".to_vec()), snapshot, lost: Lost::File };
    assert_eq!(discard(&fixture), [lost(None), lost(Some(before()))]);
    for access in [Access::Read, Access::Snapshot(before())] {
        let vault = fixture.open_for(access);
        assert_eq!(paths(&vault).into_keys().collect::<Vec<_>>(), ["/0", "/2"]);
        assert!([0, 2].iter().all(|&seed| get(&vault, &seed.to_string()).unwrap() == pattern(seed, MIB)));
    }
    assert!(fixture.files("data").iter().map(|pack| fs::read(pack).unwrap().len()).sum::<usize>() < 3 * MIB);
}

#[test]
fn damaged_second_copies_are_replaced_at_no_cost() {
    let fixture = Fixture::new();
    fill_one_pack(&fixture);
    for part in ["keyring.copy", "journal/checkpoint.copy", "mirror"] {
        fixture.files(part).iter().for_each(|file| edit(file, |bytes| bytes[250] ^= 1));
    }
    assert_eq!(discard(&fixture), []);
    assert_eq!(paths(&fixture.open_for(Access::Snapshot(before()))).len(), 3);
}

#[test]
fn nothing_is_given_up_without_consent_or_if_the_pack_has_come_back() {
    let fixture = Fixture::new();
    fill_one_pack(&fixture);
    let pack = fixture.files("data").remove(0);
    edit(&pack, |bytes| bytes[3 * MIB / 2] ^= 1);
    let (found, vault) = (diagnose(&fixture), fixture.open());
    let declined = vault.discard_damaged(&found, &|_| Err(FailureKind::Denied.because("declined")));
    assert_refused(declined, FailureKind::Denied, "declined");
    vault.close().unwrap();
    assert_eq!(damaged_paths(&fixture), ["/1", "/1"]);

    edit(&pack, |bytes| bytes[3 * MIB / 2] ^= 1);
    let vault = fixture.open();
    assert_eq!(vault.discard_damaged(&found, &|_| Ok(())).unwrap(), []);
    assert!(get(&vault, "1").unwrap() == pattern(1, MIB));
}

#[test]
fn a_power_cut_leaves_all_of_a_repair_or_none() {
    let points = Arc::new(Mutex::new(Vec::new()));
    let watched = points.clone();
    let disk = FragileDisk::new(
        Contents::default(),
        1 << 40,
        Box::new(move |now| watched.lock().unwrap().push(now.clone())),
    );
    let (fixture, mut dice, mut outcomes) = (Fixture::on(disk.clone()), Dice(1), Vec::new());
    fill_one_pack(&fixture);
    disk.spoil_sector("/data/", 3 * MIB / 2);
    points.lock().unwrap().clear();
    discard(&fixture);

    // The copies of the disk have no bad sector, so a file that is still there can be read.
    for point in std::mem::take(&mut *points.lock().unwrap()) {
        let store: Arc<dyn Storage> =
            fixture.store_on(FragileDisk::new(point.after_power_cut(&mut dice), 1 << 40, Box::new(|_| ())));
        let [now, then] = [Access::Check, Access::Snapshot(before())].map(|access| {
            Vault::open(store.clone(), OpenOptions { access, ..fixture.options.clone() }).unwrap()
        });
        assert_intact(&now);
        assert_eq!(paths(&now), paths(&then));
        outcomes.push(paths(&now).len());
    }
    assert!(outcomes.contains(&3) && outcomes.contains(&2) && outcomes.iter().all(|&files| files >= 2));
}

#[test]
fn what_the_check_could_read_is_never_given_up_for_a_read_that_fails_later() {
    for passing in [&["data"][..], &["tree", "mirror"]] {
        let fixture = Fixture::new();
        fill_one_pack(&fixture);
        edit(&fixture.files("data")[0], |bytes| bytes[3 * MIB / 2] ^= 1);
        let found = diagnose(&fixture);
        let packs: Vec<_> = passing.iter().flat_map(|series| fixture.files(series)).collect();
        let flip = || packs.iter().for_each(|pack| edit(pack, |bytes| bytes[400] ^= 1));
        flip();
        let vault = fixture.open();
        let error = vault.discard_damaged(&found, &|losses| panic!("{passing:?}: {losses:?}")).unwrap_err();
        assert!(error.to_string().contains("nothing was given up"), "{error}");
        flip();
        vault.close().unwrap();
        assert_eq!(damaged_paths(&fixture), ["/1", "/1"]);
        assert!(get(&fixture.open(), "0").unwrap() == pattern(0, MIB));
    }
}

#[test]
fn snapshots_that_outlast_part_of_their_list_are_checked_and_so_can_be_repaired() {
    let fixture = Fixture::new();
    let vault = fixture.open();
    for index in 0..250 {
        vault.take_snapshot(Some(format!("s{index:060}").parse().unwrap())).unwrap();
    }
    vault.checkpoint().unwrap();
    drop(vault);
    for series in ["tree", "mirror"] {
        fixture.files(series).iter().rev().skip(1).for_each(|pack| fs::remove_file(pack).unwrap());
    }
    let losses = discard(&fixture);
    assert!(losses.iter().any(|loss| loss.lost == Lost::Records));
    assert!(losses.iter().any(|loss| loss.snapshot.is_some()));
}

#[test]
fn a_repair_that_fails_after_consent_says_that_it_may_have_been_applied() {
    let fixture = Fixture::new();
    fill_one_pack(&fixture);
    edit(&fixture.files("data")[0], |bytes| bytes[3 * MIB / 2] ^= 1);
    let (found, vault) = (diagnose(&fixture), fixture.open());
    let [staging, away] =
        ["incoming", "away"].map(|name| fixture.files("keyring.json")[0].with_file_name(name));
    let error = vault.discard_damaged(&found, &|_| Ok(fs::rename(&staging, &away)?)).unwrap_err();
    fs::rename(away, staging).unwrap();
    // An upload that began before the rename may still fail the first try.
    vault.close().or_else(|_| vault.close()).unwrap();
    assert_eq!(damaged_paths(&fixture), [""; 0]);
    assert!(error.to_string().contains("may have been applied"), "{error}");
}
