//! Random file operations, each applied to a vault and to the model.

use proptest::prelude::*;
use strongroom_engine::{AttributeChanges, Error, Kind, NewNode, RenameMode, Result, Vault, XattrMode};

use crate::fixture::pattern;
use crate::model::{Model, Node};

/// A directory, by [`Model::pick`], and one of a few names, so that they often collide.
type Location = (usize, [u8; 1]);

#[derive(Clone, Debug)]
pub(crate) enum Operation {
    Create(Location, Kind),
    Link(usize, Location),
    Remove(Location, bool),
    Rename(Location, Location, RenameMode),
    /// At the end of the file if there is no offset.
    Write {
        file: usize,
        offset: Option<usize>,
        length: usize,
        seed: u64,
    },
    Resize {
        file: usize,
        size: usize,
    },
    Punch {
        file: usize,
        offset: usize,
        length: usize,
    },
    Xattr {
        file: usize,
        name: [u8; 1],
        length: Option<usize>,
    },
}

pub(crate) fn operation() -> impl Strategy<Value = Operation> {
    let name = || [b'a'..=b'd'];
    let place = || (0..4_usize, name());
    let file = || 0..6_usize;
    let size = || prop_oneof![6 => 0..3000_usize, 4 => 0..200_000_usize, 1 => 0..3_000_000_usize];
    let kind = prop::sample::select(&[Kind::File, Kind::File, Kind::Directory, Kind::Symlink][..]);
    let mode = prop::sample::select(&[RenameMode::Replace, RenameMode::NoReplace, RenameMode::Exchange][..]);
    prop_oneof![
        5 => (place(), kind).prop_map(|(at, kind)| Operation::Create(at, kind)),
        1 => (file(), place()).prop_map(|(file, at)| Operation::Link(file, at)),
        2 => (place(), any::<bool>()).prop_map(|(at, directory)| Operation::Remove(at, directory)),
        3 => (place(), place(), mode).prop_map(|(from, to, mode)| Operation::Rename(from, to, mode)),
        8 => (file(), prop::option::of(size()), size(), any::<u64>())
            .prop_map(|(file, offset, length, seed)| Operation::Write { file, offset, length: length + 1, seed }),
        2 => (file(), size()).prop_map(|(file, size)| Operation::Resize { file, size }),
        2 => (file(), size(), size()).prop_map(|(file, offset, length)| Operation::Punch { file, offset, length }),
        1 => (file(), name(), prop::option::of(0..30_000_usize))
            .prop_map(|(file, name, length)| Operation::Xattr { file, name, length }),
    ]
}

impl Operation {
    /// Applies it to both, and returns what the vault and the model answered.
    pub(crate) fn apply(&self, vault: &Vault, model: &mut Model) -> (Result<()>, Result<()>) {
        let directory = |model: &Model, at: &Location| model.pick(Kind::Directory, at.0);
        match self {
            Self::Create(at, kind) => {
                let (parent, target) =
                    (directory(model, at), if *kind == Kind::Symlink { &b"../x"[..] } else { b"" });
                let expected = model.check_free(parent, &at.1);
                let made = vault
                    .create(parent, &at.1, &NewNode { target, ..NewNode::new(*kind, 0o755) })
                    .map(|made| {
                        vault.release(made.ino, 1);
                        assert!(model.0.insert(made.ino, Node::new(*kind, target)).is_none());
                        model.node(parent).entries.insert(at.1.to_vec(), made.ino);
                    });
                (made, expected)
            }
            Self::Link(file, at) => {
                let (ino, parent) = (model.pick(Kind::File, *file), directory(model, at));
                let expected = model.check_free(parent, &at.1).and_then(|()| {
                    model.file(ino).map_err(|_| Error::DirectoryLink)?;
                    model.node(parent).entries.insert(at.1.to_vec(), ino);
                    Ok(())
                });
                (vault.link(ino, parent, &at.1).map(|_| vault.release(ino, 1)), expected)
            }
            Self::Remove(at, is_directory) => {
                let parent = directory(model, at);
                let remove = if *is_directory { Vault::remove_directory } else { Vault::unlink };
                (remove(vault, parent, &at.1).map(drop), model.remove(parent, &at.1, *is_directory))
            }
            Self::Rename(from, to, mode) => {
                let (from, to) = ((directory(model, from), &from.1[..]), (directory(model, to), &to.1[..]));
                (vault.rename(from, to, *mode).map(drop), model.rename(from, to, *mode))
            }
            &Self::Write { file, offset, length, seed } => {
                let (ino, data) = (model.pick(Kind::File, file), pattern(seed, length));
                let offset = offset.unwrap_or(model.0[&ino].bytes.len());
                let expected = model.file(ino).map(|bytes| {
                    bytes.resize(bytes.len().max(offset + length), 0);
                    bytes[offset..offset + length].copy_from_slice(&data);
                });
                (vault.write(ino, offset as u64, &data), expected)
            }
            &Self::Resize { file, size } => {
                let ino = model.pick(Kind::File, file);
                let changes = AttributeChanges { size: Some(size as u64), ..Default::default() };
                (
                    vault.set_attributes(ino, &changes).map(drop),
                    model.file(ino).map(|bytes| bytes.resize(size, 0)),
                )
            }
            &Self::Punch { file, offset, length } => {
                let ino = model.pick(Kind::File, file);
                let zero = |bytes: &mut Vec<u8>| {
                    bytes.iter_mut().skip(offset).take(length).for_each(|byte| *byte = 0)
                };
                (vault.allocate(ino, offset as u64, length as u64, true, false), model.file(ino).map(zero))
            }
            &Self::Xattr { file, name, length } => {
                let ino = model.pick(Kind::File, file);
                let xattrs = &mut model.node(ino).xattrs;
                match length.map(|length| pattern(1, length)) {
                    Some(value) => {
                        xattrs.insert(name.to_vec(), value.clone());
                        (vault.set_xattr(ino, &name, &value, XattrMode::Any), Ok(()))
                    }
                    None => (
                        vault.remove_xattr(ino, &name),
                        xattrs.remove(&name[..]).map(drop).ok_or(Error::NoAttribute),
                    ),
                }
            }
        }
    }
}
