//! Brings a file or a tree back from a snapshot. It copies rows, and shares the data.

use std::collections::HashMap;

use strongroom_common::{RandomId, SnapshotName};

use super::Reclaim;
use crate::fs::rows::{self, Row};
use crate::packs::BlobRef;
use crate::tree::successor;
use crate::{AttributeChanges, Attributes, Error, Ino, Kind, NewNode, RenameMode, Result, Vault};

/// Rows copied in one change. Even the largest keep it well within a commit.
const BATCH_ROWS: usize = 32;
const ROW_BYTES: u64 = 256;

impl Vault {
    /// Copies `path` in a snapshot to `target`, whose directory must exist.
    ///
    /// The copy is built under a hidden name and appears whole. With `replace` it takes the place
    /// of what a rename could replace. Paths start at the vault's top, with or without a slash.
    /// `changed` is told of each name that a cache of the vault may now have wrong.
    pub fn restore(
        &self,
        snapshot: &SnapshotName,
        path: &[u8],
        target: &[u8],
        replace: bool,
        changed: &dyn Fn(Ino, &[u8]),
    ) -> Result<()> {
        let upkeep = self.upkeep()?;
        let exclusive = upkeep.exclusive();
        let root = self.state().snapshot(snapshot)?.root;
        let source = self.state().read_at(root, |txn| txn.resolve(&names(path)));
        let source =
            source.map_err(|error| if error == Error::NotFound { Error::NotInSnapshot } else { error })?;
        let names = names(target);
        let (&name, above) = names.split_last().ok_or(Error::Exists)?;
        let parent = self.state().read(|txn| Ok(txn.alias(txn.resolve(above)?)))?;
        if !replace && self.kind_of(parent, name)?.is_some() {
            return Err(Error::Exists);
        }
        let hidden = format!(".restoring-{}", RandomId::generate());
        let mode = if replace { RenameMode::Replace } else { RenameMode::NoReplace };
        let restored = Copier { vault: self, root, verifies: replace, linked: HashMap::new() }
            .copy_tree(source, parent, hidden.as_bytes())
            .and_then(|()| self.rename((parent, hidden.as_bytes()), (parent, name), mode));
        if restored.is_err() {
            // If this fails too, what was copied stays under the hidden name.
            let _ = self.remove_tree(parent, hidden.as_bytes());
        }
        // The cache may wait for an operation that is itself waiting to compact.
        drop(exclusive);
        // The kernel may wait for a request that waits for this turn to end.
        drop(upkeep);
        [hidden.as_bytes(), name].into_iter().for_each(|name| changed(parent, name));
        restored.and_then(|_| Ok(self.sync()?))
    }

    /// What a snapshot has at `path`, if anything.
    pub fn attributes_in(&self, snapshot: &SnapshotName, path: &[u8]) -> Result<Option<Attributes>> {
        let root = self.state().snapshot(snapshot)?.root;
        match self.state().read_at(root, |txn| txn.resolve(&names(path)).and_then(|ino| txn.inode(ino))) {
            Err(Error::NotFound | Error::NotDirectory) => Ok(None),
            found => found.map(Some),
        }
    }

    /// Removes every file and folder.
    pub fn remove_everything(&self) -> Result<()> {
        while let Some(entry) = self.state().read(|txn| txn.listing(Ino::ROOT, 0, 1))?.pop() {
            self.remove_tree(Ino::ROOT, &entry.name)?;
        }
        Ok(())
    }

    fn remove_tree(&self, parent: Ino, name: &[u8]) -> Result<()> {
        let mut stack = vec![(parent, name.to_vec())];
        while let Some((parent, name)) = stack.last().cloned() {
            let entry =
                self.state().read(|txn| txn.entry(txn.unalias(parent), &name))?.ok_or(Error::NotFound)?;
            if entry.kind != Kind::Directory {
                self.unlink(parent, &name)?;
            } else if let Some(child) = self.state().read(|txn| txn.listing(entry.ino, 0, 1))?.pop() {
                stack.push((self.state().layers.read().aliases.alias(entry.ino), child.name));
                continue;
            } else {
                self.remove_directory(parent, &name)?;
            }
            stack.pop();
        }
        Ok(())
    }
}

fn names(path: &[u8]) -> Vec<&[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b".")).collect()
}

struct Copier<'a> {
    vault: &'a Vault,
    root: BlobRef,
    /// Whether to read the data, so that a damaged copy never replaces a sound file.
    verifies: bool,
    /// The copies of inodes that have several names.
    linked: HashMap<Ino, Ino>,
}

impl Copier<'_> {
    fn copy_tree(&mut self, source: Ino, parent: Ino, name: &[u8]) -> Result<()> {
        // The directories being filled: the original, its copy, and the last cookie copied.
        let mut stack: Vec<_> = self.copy_inode(source, parent, name)?.into_iter().collect();
        while let Some((original, copy, cookie)) = stack.pop() {
            match self.vault.state().read_at(self.root, |txn| txn.listing(original.ino, cookie, 1))?.pop() {
                Some(entry) => {
                    stack.push((original, copy, entry.cookie));
                    stack.extend(self.copy_inode(entry.ino, copy, &entry.name)?);
                }
                None => self.copy_attributes(&original, copy)?,
            }
        }
        Ok(())
    }

    /// Returns a directory that is still to be filled.
    fn copy_inode(
        &mut self,
        source: Ino,
        parent: Ino,
        name: &[u8],
    ) -> Result<Option<(Attributes, Ino, u64)>> {
        let (vault, state) = (self.vault, self.vault.state());
        if let Some(&copy) = self.linked.get(&source) {
            return vault
                .link_with(Reclaim::Never, copy, parent, name)
                .map(|_| vault.release(copy, 1))
                .map(|()| None);
        }
        let (original, target) =
            state.read_at(self.root, |txn| Ok((txn.inode(source)?, txn.get(&Row::Target.start(source))?)))?;
        let Attributes { kind, permissions, uid, gid, device, .. } = original;
        let copy = vault
            .create_with(
                Reclaim::Never,
                parent,
                name,
                &NewNode {
                    kind,
                    permissions,
                    umask: None,
                    uid,
                    gid,
                    device,
                    target: &target.unwrap_or_default(),
                },
            )?
            .ino;
        vault.release(copy, 1);
        if kind == Kind::File {
            // First, so that every extent that follows lies within the file.
            vault.set_attributes(
                copy,
                &AttributeChanges { size: Some(original.size), ..Default::default() },
            )?;
        }
        self.copy_rows(source, copy)?;
        if kind == Kind::Directory {
            return Ok(Some((original, copy, 0)));
        }
        self.linked.extend((original.links > 1).then_some((source, copy)));
        self.copy_attributes(&original, copy).map(|()| None)
    }

    fn copy_rows(&self, source: Ino, copy: Ino) -> Result<()> {
        let (vault, state) = (self.vault, self.vault.state());
        for row in [Row::Xattr, Row::Extent] {
            let mut start = row.start(source);
            loop {
                let found =
                    state.read_at(self.root, |txn| txn.scan(start.clone(), &row.end(source), BATCH_ROWS))?;
                let Some((last, _)) = found.last() else { break };
                start = successor(last);
                for (key, value) in found.iter().filter(|_| self.verifies) {
                    crate::fs::Extent::of_row(key, value)?
                        .map(|(_, extent)| state.packs.read(&extent.blob))
                        .transpose()?;
                }
                // A row is stored in the journal, in the tree and in its mirror.
                let bytes =
                    found.iter().map(|(key, value)| ROW_BYTES.max(3 * (key.len() + value.len()) as u64));
                vault.claim_room(bytes.sum(), Reclaim::Never)?;
                vault.change(|txn| {
                    let copy = txn.unalias(copy);
                    let mut inode = txn.inode(copy)?;
                    for (key, value) in &found {
                        let extent = crate::fs::Extent::of_row(key, value)?;
                        inode.stored += extent.map_or(0, |(_, extent)| extent.length().into());
                        let key = row.key(copy, rows::suffix(key));
                        txn.note_origin(copy, |origins| match extent {
                            Some((_, extent)) => origins.note_written(copy, &extent.range()),
                            None => origins.note_row(&key, None),
                        });
                        txn.put(key, value.to_vec());
                    }
                    txn.save(&inode);
                    Ok(())
                })?;
            }
        }
        Ok(())
    }

    /// Also undoes whatever the copy inherited from a set-group-id directory.
    fn copy_attributes(&self, original: &Attributes, copy: Ino) -> Result<()> {
        let changes = AttributeChanges {
            permissions: Some(original.permissions),
            gid: Some(original.gid),
            accessed: Some(original.accessed),
            modified: Some(original.modified),
            ..Default::default()
        };
        self.vault.set_attributes(copy, &changes).map(drop)
    }
}
