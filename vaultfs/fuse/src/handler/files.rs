//! Requests that open a file, which settles how the kernel caches it, and seeking in one.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{Errno, FileHandle, Generation, OpenFlags, ReplyCreate, ReplyLseek, ReplyOpen, Request};
use rustix::fs::OFlags;
use strongroom_access::{Error, OpenFile, Result};
use strongroom_engine::{self as engine, Attributes, Ino, NewNode};

use super::Handler;
use crate::caches;
use crate::convert::{self, caller, errno};

const SEEK_DATA: i32 = 3;
const SEEK_HOLE: i32 = 4;

impl Handler {
    pub(super) fn create_file(
        &self,
        request: &Request,
        (parent, name): (Ino, &OsStr),
        node: &NewNode,
        flags: OpenFlags,
        reply: ReplyCreate,
    ) {
        match self.vault.create_and_open(caller(request), parent, name.as_bytes(), node) {
            // Another mount has just made it. This has the kernel look again, and open that file.
            Err(Error::Vault(engine::Error::Exists)) if !convert::has_flag(flags, OFlags::EXCL) => {
                self.retries.expect(request);
                reply.error(Errno::ESTALE)
            }
            made => {
                made.iter().for_each(|(made, _)| self.note_name(made.ino, parent, name.as_bytes()));
                self.created(made, flags, reply);
            }
        }
    }

    pub(super) fn created(&self, made: Result<(Attributes, OpenFile)>, flags: OpenFlags, reply: ReplyCreate) {
        match made {
            Ok((made, file)) => reply.created(
                &caches::lifetime(&self.vault),
                &self.mounter.attr(&made),
                Generation(0),
                FileHandle(file.handle()),
                convert::open_flags(flags, self.vault.is_shared(), false),
            ),
            Err(error) => reply.error(errno(error)),
        }
    }

    pub(super) fn open_file(&self, request: &Request, ino: Ino, flags: OpenFlags, reply: ReplyOpen) {
        if self.vault.is_shared() {
            if self.must_look_again(request, ino) {
                return reply.error(Errno::ESTALE);
            }
            self.caches.drop_attributes(ino);
        }
        match self.vault.open(caller(request), ino, convert::open_mode(flags)) {
            Ok(file) => {
                let is_locked = self.vault.unaudited().has_locks_on(ino);
                reply.opened(
                    FileHandle(file.handle()),
                    convert::open_flags(flags, self.vault.is_shared(), is_locked),
                );
            }
            Err(error) => reply.error(errno(error)),
        }
    }

    pub(super) fn seek(&self, ino: Ino, offset: i64, whence: i32, reply: ReplyLseek) {
        let found = match (whence, u64::try_from(offset)) {
            (_, Err(_)) => return reply.error(Errno::ENXIO),
            (SEEK_DATA, Ok(offset)) => self.vault.next_data(ino, offset),
            (SEEK_HOLE, Ok(offset)) => self.vault.next_hole(ino, offset),
            _ => return reply.error(Errno::EINVAL),
        };
        match found {
            Ok(offset) => reply.offset(offset.cast_signed()),
            Err(error) => reply.error(errno(error)),
        }
    }
}
