//! A vault whose rows a writer has changed at will, as any member of a group could.

use strongroom_common::{Hash, SnapshotName};
use strongroom_engine::{
    Access, AttributeChanges, Ino, Kind, NewNode, OpenOptions, RenameMode, Result, Vault, XattrMode, fuzzing,
};

use crate::Target;

const NAMES: [&[u8]; 4] = [b"file", b"link", b"inner", b"folder"];

/// Each five bytes change one row. It counts as sound if the vault then passes its check, and its inodes can be read.
pub(crate) const ROWS: Target = Target { name: "rows", seeds: || vec![vec![0; 5], vec![0; 20]], run };

fn run(input: &[u8]) -> bool {
    let folder = tempfile::tempdir().unwrap();
    let (store, options) = strongroom_test_vault::create(strongroom_test_vault::local_disk(folder.path()));
    let open = |access| Vault::open(store.clone(), OpenOptions { access, ..options.clone() });

    let (vault, snapshot) = (open(Access::Write(Hash::ZERO)).unwrap(), "kept".parse().unwrap());
    furnish(&vault, &snapshot).unwrap();
    let mut rows = fuzzing::rows(&vault).unwrap();
    for &[row, how, start, length, byte] in input.as_chunks().0.iter().take(16) {
        let index = usize::from(row) % rows.len();
        let (key, value) = &mut rows[index];
        // The ends of a number's range are the likeliest to break something.
        let byte = [byte, 0, 255, 255][usize::from(how >> 6)];
        let fill = |bytes: &mut Vec<u8>| {
            let start = usize::from(start) % bytes.len().max(1);
            bytes.iter_mut().skip(start).take((length % 9).into()).for_each(|old| *old = byte);
        };
        match how % 8 {
            1 => fill(key),
            2 => key.resize(start.into(), byte),
            3 => value.resize(start.into(), byte),
            _ => fill(value),
        }
        let _ = fuzzing::set_row(&vault, key, (how % 8 != 4).then_some(value));
    }
    let _ = vault.close();

    let mut is_sound = true;
    let checked = open(Access::Check)
        .map(|vault| (vault.check(&mut |_| is_sound = false, &mut |_, _| ()).is_ok(), vault.close()));
    if let Ok(vault) = open(Access::Write(Hash::ZERO)) {
        is_sound &= (1..6).all(|ino| vault.attributes(Ino(ino)).is_ok());
        (1..7).map(Ino).for_each(|ino| look_at(&vault, ino));
        let _ = vault.restore(&snapshot, b"folder", b"restored", false, &|_, _| ());
        (1..7).rev().map(Ino).for_each(|ino| change(&vault, ino));
        let _ =
            (vault.snapshots(), vault.schedule(), vault.compact(), vault.remove_everything(), vault.close());
    }
    is_sound && matches!(checked, Ok((true, Ok(()))))
}

fn furnish(vault: &Vault, snapshot: &SnapshotName) -> Result<()> {
    let create = |parent, name: &[u8], node| vault.create(parent, name, &node).map(|made| made.ino);
    let folder = create(Ino::ROOT, b"folder", NewNode::new(Kind::Directory, 0o755))?;
    let inner = create(folder, b"inner", NewNode::new(Kind::Directory, 0o755))?;
    let file = create(inner, b"file", NewNode::new(Kind::File, 0o644))?;
    create(folder, b"link", NewNode { target: b"inner/file", ..NewNode::new(Kind::Symlink, 0o777) })?;
    [0, 5000].into_iter().try_for_each(|offset| vault.write(file, offset, &[7; 100]))?;
    vault.link(file, Ino::ROOT, b"file")?;
    vault.set_xattr(file, b"user.a", b"value", XattrMode::Create)?;
    vault.take_snapshot(Some(snapshot.clone())).map(drop)
}

fn look_at(vault: &Vault, ino: Ino) {
    let _ =
        (vault.attributes(ino), vault.read(ino, 0, 9000), vault.next_data(ino, 200), vault.next_hole(ino, 0));
    let _ = (vault.read_link(ino), vault.read_directory(ino, 0, 50), vault.xattr_names(ino));
    let _ = (vault.parent(ino), vault.names(ino), vault.path(ino), NAMES.map(|name| vault.lookup(ino, name)));
}

fn change(vault: &Vault, ino: Ino) {
    let _ = (
        vault.write(ino, 50, b"new"),
        vault.append_as(ino, 0, b"more", true),
        vault.allocate(ino, 10, 20, true, true),
    );
    let _ = vault.set_attributes(ino, &AttributeChanges { size: Some(60), ..Default::default() });
    let _ = (vault.link(ino, Ino::ROOT, b"again"), vault.unlink(Ino::ROOT, b"again"));
    let made = vault.create(ino, b"new", &NewNode::new(Kind::Directory, 0o700)).map_or(ino, |made| made.ino);
    for name in NAMES {
        let _ = vault.rename((Ino::ROOT, name), (made, name), RenameMode::Replace);
        let _ = (vault.unlink(ino, name), vault.remove_directory(ino, name));
    }
    vault.release(ino, 1);
}

#[test]
fn a_directory_whose_counters_are_at_their_limit_is_damage() {
    // The top's row comes after the snapshot, the schedule and a term. These are its size and its last cookie.
    for start in [19, 35] {
        assert!(!run(&[3, 192, start, 8, 0]));
    }
}

#[test]
fn a_pointer_that_runs_past_its_pack_with_the_hash_of_what_is_there_is_damage() {
    let folder = tempfile::tempdir().unwrap();
    let (store, options) = strongroom_test_vault::create(strongroom_test_vault::local_disk(folder.path()));
    let vault = Vault::open(store.clone(), options.clone()).unwrap();
    let file = vault.create(Ino::ROOT, b"file", &NewNode::new(Kind::File, 0o644)).unwrap().ino;
    vault.write(file, 0, &[7; 100]).unwrap();
    let (key, mut extent) = fuzzing::rows(&vault).unwrap().pop().unwrap();
    // The bytes to skip, and the blob's length.
    assert_eq!(std::mem::replace(&mut extent[7], 50) + std::mem::replace(&mut extent[23], 150), 100);
    fuzzing::set_row(&vault, &key, Some(&extent)).unwrap();
    vault.close().unwrap();
    let vault = Vault::open(store, options).unwrap();
    assert!(vault.read(file, 0, 100).unwrap_err().is_damage());
    vault.close().unwrap();
}

#[test]
fn a_check_of_a_damaged_tree_ends_although_a_folder_lists_itself() {
    let folder = tempfile::tempdir().unwrap();
    let (store, options) = strongroom_test_vault::create(strongroom_test_vault::local_disk(folder.path()));
    let vault = Vault::open(store.clone(), options.clone()).unwrap();
    let make = |parent, name: &str| {
        vault.create(parent, name.as_bytes(), &NewNode::new(Kind::Directory, 0o755)).unwrap().ino
    };
    let (circle, many) = (make(Ino::ROOT, "circle"), make(Ino::ROOT, "many"));
    let inner = make(circle, "inner").0.to_be_bytes();
    let is_its_listing = |(_, value): &(_, Vec<u8>)| value.starts_with(&inner) && value.ends_with(b"inner");
    let (key, mut listing) = fuzzing::rows(&vault).unwrap().into_iter().find(is_its_listing).unwrap();
    listing[..8].copy_from_slice(&circle.0.to_be_bytes());
    fuzzing::set_row(&vault, &key, Some(&listing)).unwrap();
    for number in 0..1000 {
        make(many, &format!("{number:0200}"));
    }
    vault.take_snapshot(None).unwrap();
    vault.close().unwrap();

    for series in ["tree", "mirror"] {
        let packs =
            folder.path().join(options.vault.to_string()).join(series).join("000000").read_dir().unwrap();
        let largest = packs.flatten().max_by_key(|pack| pack.metadata().unwrap().len()).unwrap().path();
        let mut bytes = std::fs::read(&largest).unwrap();
        let middle = bytes.len() / 2;
        bytes[middle] ^= 1;
        std::fs::write(largest, bytes).unwrap();
    }
    let (vault, mut paths) =
        (Vault::open(store, OpenOptions { access: Access::Check, ..options }).unwrap(), Vec::new());
    vault.check(&mut |damage| paths.extend(damage.path), &mut |_, _| ()).unwrap();
    assert!(paths.iter().any(|path| path.starts_with(b"/many")));
    vault.close().unwrap();
}
