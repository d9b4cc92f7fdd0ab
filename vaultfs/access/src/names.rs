//! Directories and the names in them.

use strongroom_engine::{self as engine, Attributes, DirectoryEntry, Ino, Kind, NewNode, RenameMode, Vault};

use crate::audit::{CREATE, LINK, REMOVE, RENAME, Subject};
use crate::{AuditedVault, Caller, OpenFile, Result};

impl AuditedVault {
    /// The attributes of what `name` stands for in `parent`, and a hold on its inode.
    pub fn lookup(&self, parent: Ino, name: &[u8]) -> Result<Attributes> {
        self.usage.admit()?;
        self.patiently(|| self.vault.lookup(parent, name))
            .map_err(|error| self.failed(Subject::Name(parent, name), error))
    }

    /// Gives back `count` holds. An inode that has lost its last name goes with its last hold.
    pub fn release(&self, ino: Ino, count: u64) {
        self.vault.release(ino, count);
    }

    /// Up to `limit` entries whose cookies are after `cookie`, oldest first, and a hold on each.
    pub fn read_directory(&self, ino: Ino, cookie: u64, limit: usize) -> Result<Vec<DirectoryEntry>> {
        self.unrecorded(ino, |vault| vault.read_directory(ino, cookie, limit))
    }

    /// The directory that holds a directory.
    pub fn parent(&self, ino: Ino) -> Result<Ino> {
        self.unrecorded(ino, |vault| vault.parent(ino))
    }

    /// Makes an inode under a new name, and returns its attributes and a hold on it.
    pub fn create(&self, caller: Caller, parent: Ino, name: &[u8], node: &NewNode) -> Result<Attributes> {
        self.recorded(caller, CREATE, Subject::Name(parent, name), |event| {
            event.set("type", kind_name(node.kind));
            self.vault.create(parent, name, node).inspect(|made| event.file = self.number(made.ino))
        })
    }

    /// Like [`AuditedVault::create`], and opens the new file under the same event.
    pub fn create_and_open(
        &self,
        caller: Caller,
        parent: Ino,
        name: &[u8],
        node: &NewNode,
    ) -> Result<(Attributes, OpenFile)> {
        let made = self.create(caller, parent, name, node)?;
        let file = self.usage.open(made.ino);
        Ok((made, file))
    }

    /// Makes and opens a file with no name. Its event has the path of the directory that it inherits from.
    pub fn create_nameless(
        &self,
        caller: Caller,
        parent: Ino,
        node: &NewNode,
    ) -> Result<(Attributes, OpenFile)> {
        let made = self.recorded(caller, CREATE, Subject::Inode(parent), |event| {
            event.set("type", "nameless");
            self.vault.create_nameless(parent, node).inspect(|made| event.file = self.number(made.ino))
        })?;
        Ok((made, self.usage.open(made.ino)))
    }

    /// Gives an inode another name, and returns its attributes and a hold on it.
    pub fn link(&self, caller: Caller, ino: Ino, parent: Ino, name: &[u8]) -> Result<Attributes> {
        self.recorded(caller, LINK, Subject::Inode(ino), |event| {
            self.note_destination(event, parent, name);
            self.vault.link(ino, parent, name)
        })
    }

    /// Removes a name that is not a directory's.
    pub fn unlink(&self, caller: Caller, parent: Ino, name: &[u8]) -> Result<()> {
        self.remove(caller, parent, name, Vault::unlink)
    }

    /// Removes an empty directory.
    pub fn remove_directory(&self, caller: Caller, parent: Ino, name: &[u8]) -> Result<()> {
        self.remove(caller, parent, name, Vault::remove_directory)
    }

    /// Renames in one step. Returns the inode that moved, and any that had the new name.
    pub fn rename(
        &self,
        caller: Caller,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        mode: RenameMode,
    ) -> Result<(Ino, Option<Ino>)> {
        let displaced = if mode == RenameMode::Exchange { "exchanged" } else { "replaced" };
        self.recorded(caller, RENAME, Subject::Name(from.0, from.1), |event| {
            self.note_destination(event, to.0, to.1);
            let (moved, other) =
                self.vault.unless_lock_is_lost(to.0, Some(to.1), || self.vault.rename(from, to, mode))?;
            event.file = self.number(moved);
            other.and_then(|other| self.number(other)).inspect(|other| event.set(displaced, other));
            Ok((moved, other))
        })
    }

    fn remove(
        &self,
        caller: Caller,
        parent: Ino,
        name: &[u8],
        remove: impl Fn(&Vault, Ino, &[u8]) -> engine::Result<Ino>,
    ) -> Result<()> {
        self.recorded(caller, REMOVE, Subject::Name(parent, name), |event| {
            remove(&self.vault, parent, name).map(|ino| event.file = self.number(ino))
        })
    }
}

/// What audit events call a type of file.
fn kind_name(kind: Kind) -> &'static str {
    match kind {
        Kind::File => "file",
        Kind::Directory => "directory",
        Kind::Symlink => "symlink",
        Kind::Fifo => "fifo",
        Kind::Socket => "socket",
        Kind::CharacterDevice | Kind::BlockDevice => "device",
    }
}
