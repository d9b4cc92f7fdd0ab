//! Requests that show the kernel a name, and so must keep track of where it believes each directory to be.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{Errno, Generation, INodeNo, ReplyDirectoryPlus, ReplyEntry, Request};
use strongroom_access::{Error, Result};
use strongroom_engine::{self as engine, DirectoryEntry, Ino, Kind, NewNode, RenameMode};

use super::Handler;
use crate::convert::{caller, errno};
use crate::{caches, listing, reply};

impl Handler {
    pub(super) fn look_up(&self, request: &Request, parent: Ino, name: &OsStr, reply: ReplyEntry) {
        let mut found = self.vault.lookup(parent, name.as_bytes());
        if self.vault.is_shared() && matches!(found, Err(Error::Vault(engine::Error::NotFound))) {
            if self.must_look_again(request, parent) {
                return reply.error(Errno::ESTALE);
            }
            found = self.vault.lookup(parent, name.as_bytes());
        }
        found.iter().for_each(|found| self.note_name(found.ino, parent, name.as_bytes()));
        match found {
            // Inode 0 lets the kernel remember that there is no such name.
            Err(Error::Vault(engine::Error::NotFound)) => reply.entry(
                &caches::lifetime_of_absence(&self.vault),
                &self.mounter.placeholder(Ino(0), Kind::File),
                Generation(0),
            ),
            Ok(found) if !self.ancestry.admits(found.ino, found.kind, parent) => {
                self.give_back(found.ino, 1);
                self.retries.expect(request);
                reply.error(Errno::ESTALE);
            }
            found => reply::entry(reply, self.shown(), found),
        }
    }

    pub(super) fn give_back(&self, ino: Ino, holds: u64) {
        self.vault.release(ino, holds);
        self.ancestry.released(ino, self.vault.unaudited());
        if self.vault.is_shared() && !self.vault.unaudited().holds(ino) {
            self.caches.names.forget(ino);
        }
    }

    pub(super) fn make(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        node: &NewNode,
        reply: ReplyEntry,
    ) {
        let parent = Ino(parent.0);
        let made = self.vault.create(caller(request), parent, name.as_bytes(), node);
        if let Ok(made) = &made {
            // What is new has nothing below it, so this only notes its place.
            self.ancestry.admits(made.ino, made.kind, parent);
            self.note_name(made.ino, parent, name.as_bytes());
        }
        reply::entry(reply, self.shown(), made);
    }

    pub(super) fn move_name(
        &self,
        request: &Request,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        mode: RenameMode,
    ) -> Result<()> {
        let (moved, other) = self.vault.rename(caller(request), from, to, mode)?;
        self.ancestry.renamed(moved, to.0);
        // The kernel moves its own entry, so the old name cannot be used any more.
        self.caches.names.forget(moved);
        self.note_name(moved, to.0, to.1);
        if let Some(other) = other.filter(|_| mode == RenameMode::Exchange) {
            self.ancestry.renamed(other, from.0);
            self.note_name(other, from.0, from.1);
        }
        Ok(())
    }

    pub(super) fn list(&self, ino: Ino, offset: u64, mut reply: ReplyDirectoryPlus) {
        if self.vault.is_shared() {
            self.caches.note_listing(ino);
        }
        let listed = |entry: &DirectoryEntry| {
            // The kernel lists an entry that it takes for a loop, and leaves its own tree as it is.
            self.ancestry.admits(entry.ino, entry.kind, ino);
            self.note_name(entry.ino, ino, &entry.name);
        };
        match listing::fill(&self.vault, self.mounter, listed, ino, offset, &mut reply) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }
}
