//! Making, linking, removing and renaming files.

use super::directory::Entry;
use super::inode::SET_GROUP_ID;
use super::rows::Row;
use super::{Attributes, Ino, Kind, NewNode};
use crate::txn::{Step, Txn};
use crate::upkeep::Reclaim;
use crate::{Error, Result, Vault};

pub(super) const MAX_TARGET_BYTES: usize = 4095;
/// What a name and its inode take in the journal and in both copies of the tree.
pub(super) const NAME_BYTES: u64 = 1024;

/// What a rename does about a file at the new name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RenameMode {
    /// Replaces it.
    Replace,
    /// Fails.
    NoReplace,
    /// Gives it the old name. It must exist.
    Exchange,
}

impl Vault {
    /// Makes an inode under a new name, and returns its attributes and a hold on it.
    pub fn create(&self, parent: Ino, name: &[u8], node: &NewNode) -> Result<Attributes> {
        self.create_with(Reclaim::IfNeeded, parent, name, node)
    }

    pub(crate) fn create_with(
        &self,
        reclaim: Reclaim,
        parent: Ino,
        name: &[u8],
        node: &NewNode,
    ) -> Result<Attributes> {
        match node.target.len() {
            length if (length > 0) != (node.kind == Kind::Symlink) => return Err(Error::Invalid),
            0..=MAX_TARGET_BYTES => {}
            _ => return Err(Error::NameTooLong),
        }
        self.claim_room(NAME_BYTES + 3 * node.target.len() as u64, reclaim)?;
        self.change(|txn| {
            let parent = txn.unalias(parent);
            let inode = txn.begin_inode(parent, node)?;
            if txn.entry(parent, name)?.is_some() {
                return Err(Error::Exists.into());
            }
            txn.attach(parent, name, inode.ino, inode.kind, None)?;
            txn.save(&inode);
            Ok(txn.aliased(inode))
        })
    }

    /// Makes a file that inherits from `parent` and has no name, as `O_TMPFILE` does. It goes with its last hold, unless it is linked first.
    pub fn create_nameless(&self, parent: Ino, node: &NewNode) -> Result<Attributes> {
        if node.kind != Kind::File || !node.target.is_empty() {
            return Err(Error::Invalid);
        }
        self.claim_room(NAME_BYTES, Reclaim::IfNeeded)?;
        self.change(|txn| {
            let inode = Attributes { links: 0, ..txn.begin_inode(txn.unalias(parent), node)? };
            txn.save(&inode);
            txn.drop_nameless(inode.ino, NAME_BYTES);
            Ok(txn.aliased(inode))
        })
    }

    /// Gives an inode another name, and returns its attributes and a hold on it.
    pub fn link(&self, ino: Ino, parent: Ino, name: &[u8]) -> Result<Attributes> {
        self.link_with(Reclaim::IfNeeded, ino, parent, name)
    }

    pub(crate) fn link_with(
        &self,
        reclaim: Reclaim,
        ino: Ino,
        parent: Ino,
        name: &[u8],
    ) -> Result<Attributes> {
        self.claim_room(NAME_BYTES, reclaim)?;
        self.change(|txn| {
            let (ino, parent) = (txn.unalias(ino), txn.unalias(parent));
            let mut inode = txn.inode(ino)?;
            match txn.entry(parent, name)? {
                Some(_) => return Err(Error::Exists.into()),
                None if inode.kind == Kind::Directory => return Err(Error::DirectoryLink.into()),
                // The mount that keeps it would erase it, name and all.
                None if inode.links == 0 && !self.state().keeps_nameless(txn.alias(ino)) => {
                    return Err(Error::NotFound.into());
                }
                None => txn.attach(parent, name, ino, inode.kind, None)?,
            }
            if inode.links == 0 {
                txn.name_nameless(ino);
            }
            inode.links = inode.links.checked_add(1).ok_or(Error::TooManyLinks)?;
            inode.mark_changed();
            txn.save(&inode);
            txn.hold(ino);
            Ok(txn.aliased(inode))
        })
    }

    /// Removes a name that is not a directory's, and returns the inode that had it.
    pub fn unlink(&self, parent: Ino, name: &[u8]) -> Result<Ino> {
        self.remove(parent, name, false)
    }

    /// Removes an empty directory, and returns its inode.
    pub fn remove_directory(&self, parent: Ino, name: &[u8]) -> Result<Ino> {
        self.remove(parent, name, true)
    }

    fn remove(&self, parent: Ino, name: &[u8], expect_directory: bool) -> Result<Ino> {
        self.change(|txn| {
            let parent = txn.unalias(parent);
            let entry = txn.entry(parent, name)?.ok_or(Error::NotFound)?;
            txn.remove(parent, name, entry, expect_directory).map(|ino| txn.alias(ino))
        })
    }

    /// Renames in one step. Returns the inode that moved, and any that had the new name.
    pub fn rename(
        &self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        mode: RenameMode,
    ) -> Result<(Ino, Option<Ino>)> {
        self.change(|txn| {
            let [from, to] = [from, to].map(|(parent, name)| (txn.unalias(parent), name));
            let source = txn.entry(from.0, from.1)?.ok_or(Error::NotFound)?;
            let target = txn.entry(to.0, to.1)?;
            match (mode, target) {
                (RenameMode::NoReplace, Some(_)) => return Err(Error::Exists.into()),
                (RenameMode::Exchange, None) => return Err(Error::NotFound.into()),
                (_, Some(target)) if target.ino == source.ino => return Ok((txn.alias(source.ino), None)),
                _ => txn.check_no_cycle(source, from.0, to.0)?,
            }
            match (mode, target) {
                (RenameMode::Exchange, Some(target)) => {
                    txn.check_no_cycle(target, to.0, from.0)?;
                    txn.detach(from.0, from.1, source)?;
                    txn.detach(to.0, to.1, target)?;
                    txn.arrive(from, target, Some(source.cookie))?;
                }
                (_, Some(target)) => {
                    txn.remove(to.0, to.1, target, source.kind == Kind::Directory)?;
                    txn.detach(from.0, from.1, source)?;
                }
                (_, None) => txn.detach(from.0, from.1, source)?,
            }
            // A program that lists a directory while it renames in it meets each entry once.
            let place = target.or((from.0 == to.0).then_some(source)).map(|vacated| vacated.cookie);
            txn.arrive(to, source, place)?;
            Ok((txn.alias(source.ino), target.map(|target| txn.alias(target.ino))))
        })
    }
}

impl Txn<'_> {
    /// A new inode with all that it inherits, and a hold on it. The caller saves it.
    fn begin_inode(&mut self, parent: Ino, node: &NewNode) -> Step<Attributes> {
        let (directory, mut inode) = (self.directory(parent)?, Attributes::new(self.new_inode(), node));
        if directory.permissions & SET_GROUP_ID != 0 {
            inode.gid = directory.gid;
            inode.permissions |= if node.kind == Kind::Directory { SET_GROUP_ID } else { 0 };
        }
        if let Some(umask) = node.umask {
            self.inherit(&mut inode, parent, umask)?;
        }
        if node.kind == Kind::Symlink {
            self.put(Row::Target.start(inode.ino), node.target.to_vec());
        }
        self.hold(inode.ino);
        Ok(inode)
    }

    fn remove(&mut self, parent: Ino, name: &[u8], entry: Entry, expect_directory: bool) -> Step<Ino> {
        match (expect_directory, entry.kind == Kind::Directory) {
            (false, true) => return Err(Error::IsDirectory.into()),
            (true, false) => return Err(Error::NotDirectory.into()),
            _ => {}
        }
        let mut inode = self.inode(entry.ino)?;
        if expect_directory && inode.size > 0 {
            return Err(Error::NotEmpty.into());
        }
        self.detach(parent, name, entry)?;
        inode.links = if expect_directory { 0 } else { inode.links.saturating_sub(1) };
        inode.mark_changed();
        self.save(&inode);
        if inode.links == 0 {
            self.drop_nameless(inode.ino, inode.stored + NAME_BYTES);
        }
        Ok(inode.ino)
    }

    fn arrive(&mut self, (parent, name): (Ino, &[u8]), entry: Entry, place: Option<u64>) -> Step<()> {
        self.attach(parent, name, entry.ino, entry.kind, place)?;
        let mut inode = self.inode(entry.ino)?;
        inode.mark_changed();
        self.save(&inode);
        Ok(())
    }

    fn check_no_cycle(&self, moved: Entry, old_parent: Ino, new_parent: Ino) -> Step<()> {
        if moved.kind != Kind::Directory || old_parent == new_parent {
            return Ok(());
        }
        let above = self.ancestry(new_parent)?.unwrap_or_default();
        match new_parent == moved.ino || above.iter().any(|&(ancestor, _)| ancestor == moved.ino) {
            true => Err(Error::Invalid.into()),
            false => Ok(()),
        }
    }
}
