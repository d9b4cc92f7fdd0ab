//! Reading and changing an inode's attributes.

use std::time::SystemTime;

use super::rows::Row;
use super::{Attributes, Ino, Kind};
use crate::{Error, Result, Vault};

/// The attributes to change. The rest stay as they are.
#[derive(Clone, Copy, Debug, Default)]
pub struct AttributeChanges {
    /// The low twelve bits of the mode.
    pub permissions: Option<u16>,
    /// The owner.
    pub uid: Option<u32>,
    /// The group.
    pub gid: Option<u32>,
    /// A file's length. A longer one ends in a hole.
    pub size: Option<u64>,
    /// The time of last access.
    pub accessed: Option<SystemTime>,
    /// The time of last modification.
    pub modified: Option<SystemTime>,
    /// Whether to clear the set-user-id and set-group-id bits.
    pub drop_privileges: bool,
}

impl Vault {
    /// An inode's attributes.
    pub fn attributes(&self, ino: Ino) -> Result<Attributes> {
        self.state().read(|txn| Ok(txn.aliased(txn.inode(txn.unalias(ino))?)))
    }

    /// The number under which an inode is stored. It is `ino`, unless a merge has renumbered it since the vault was opened.
    pub fn stored_number(&self, ino: Ino) -> Ino {
        self.state().layers.read().aliases.unalias(ino)
    }

    /// Fails with `NotFound` if another mount has removed the inode's last name.
    pub fn check_kept(&self, ino: Ino) -> Result<()> {
        if self.attributes(ino)?.links > 0 || self.state().keeps_nameless(ino) {
            Ok(())
        } else {
            Err(Error::NotFound)
        }
    }

    /// Changes an inode's attributes, and returns them all.
    pub fn set_attributes(&self, ino: Ino, changes: &AttributeChanges) -> Result<Attributes> {
        self.change(|txn| {
            let ino = txn.unalias(ino);
            let mut inode = if changes.size.is_some() { txn.file(ino)? } else { txn.inode(ino)? };
            inode.mark_changed();
            if let Some(size) = changes.size {
                txn.resize(&mut inode, size)?;
                inode.mark_modified();
            }
            if changes.drop_privileges && inode.kind != Kind::Directory {
                inode.drop_privileges();
            }
            inode.permissions = changes.permissions.map_or(inode.permissions, |bits| bits & 0o7777);
            inode.uid = changes.uid.unwrap_or(inode.uid);
            inode.gid = changes.gid.unwrap_or(inode.gid);
            inode.accessed = changes.accessed.unwrap_or(inode.accessed);
            inode.modified = changes.modified.unwrap_or(inode.modified);
            txn.save(&inode);
            Ok(txn.aliased(inode))
        })
    }

    /// A symbolic link's target.
    pub fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        self.state()
            .read(|txn| Ok(txn.get(&Row::Target.start(txn.unalias(ino)))?.ok_or(Error::Invalid)?.to_vec()))
    }
}
