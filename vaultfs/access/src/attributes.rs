//! An inode's attributes, plain and extended.

use strongroom_common::text;
use strongroom_engine::{AttributeChanges, Attributes, Ino, XattrMode};

use crate::audit::{ATTRIBUTES, Subject, WRITE};
use crate::{AuditedVault, Caller, Result};

impl AuditedVault {
    /// An inode's attributes.
    pub fn attributes(&self, ino: Ino) -> Result<Attributes> {
        self.unrecorded(ino, |vault| vault.attributes(ino))
    }

    /// What a snapshot has at `path`, if anything.
    pub fn attributes_in(
        &self,
        snapshot: &strongroom_common::SnapshotName,
        path: &[u8],
    ) -> Result<Option<Attributes>> {
        self.attributes(Ino::ROOT)?;
        self.vault.attributes_in(snapshot, path).map_err(crate::Error::Vault)
    }

    /// Changes an inode's attributes, and returns them all. A change of size is recorded as a write.
    pub fn set_attributes(&self, caller: Caller, ino: Ino, changes: &AttributeChanges) -> Result<Attributes> {
        let action = if changes.size.is_some() { WRITE } else { ATTRIBUTES };
        self.recorded(caller, action, Subject::Inode(ino), |event| {
            changes.permissions.inspect(|bits| event.set("mode", format_args!("{bits:04o}")));
            changes.uid.inspect(|&uid| event.set("owner", self.ids.local_uid(uid)));
            changes.gid.inspect(|&gid| event.set("group", self.ids.local_gid(gid)));
            changes.size.inspect(|size| event.set("size", size));
            changes.accessed.or(changes.modified).inspect(|_| event.set("times", "set"));
            self.vault.set_attributes(ino, changes)
        })
    }

    /// A symbolic link's target.
    pub fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        self.unrecorded(ino, |vault| vault.read_link(ino))
    }

    /// The value of an extended attribute.
    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        self.unrecorded(ino, |vault| vault.xattr(ino, name))
    }

    /// The names of an inode's extended attributes, each followed by a zero byte.
    pub fn xattr_names(&self, ino: Ino) -> Result<Vec<u8>> {
        self.unrecorded(ino, |vault| vault.xattr_names(ino))
    }

    /// Sets an extended attribute.
    pub fn set_xattr(
        &self,
        caller: Caller,
        ino: Ino,
        name: &[u8],
        value: &[u8],
        mode: XattrMode,
    ) -> Result<()> {
        self.recorded(caller, ATTRIBUTES, Subject::Inode(ino), |event| {
            event.set("xattr", text::from_name_bytes(name));
            self.vault.set_xattr(ino, name, value, mode)
        })
    }

    /// Removes an extended attribute.
    pub fn remove_xattr(&self, caller: Caller, ino: Ino, name: &[u8]) -> Result<()> {
        self.recorded(caller, ATTRIBUTES, Subject::Inode(ino), |event| {
            event.set("xattr", text::from_name_bytes(name));
            self.vault.remove_xattr(ino, name)
        })
    }
}
