//! Opening, reading and writing files.

use strongroom_engine::Ino;

use crate::audit::{OPEN, Subject};
use crate::{AuditedVault, Caller, Result};

/// A file whose opening is on record. It counts as use of the vault until it is [closed](AuditedVault::close).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OpenFile {
    pub(crate) ino: Ino,
    pub(crate) handle: u64,
}

impl OpenFile {
    /// The number that tells it from other openings of the file.
    pub fn handle(self) -> u64 {
        self.handle
    }

    /// For a front end that can keep only the inode and the [handle](OpenFile::handle), as the kernel does.
    pub fn from_handle(ino: Ino, handle: u64) -> Self {
        Self { ino, handle }
    }
}

/// What a file is opened for. It goes into the event, and the front end keeps to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OpenMode {
    /// Reading.
    Read,
    /// Writing.
    Write,
    /// Both.
    ReadWrite,
}

/// How a write differs from a plain one.
#[derive(Clone, Copy, Debug, Default)]
pub struct WriteOptions {
    /// It goes to the file's end, which is the offset unless another writer has moved it.
    pub append: bool,
    /// It clears the set-user-id and set-group-id bits.
    pub drop_privileges: bool,
    /// A program has made it already, through a memory map, so it is taken however many events wait.
    pub was_mapped: bool,
}

impl AuditedVault {
    /// Opens a file.
    pub fn open(&self, caller: Caller, ino: Ino, mode: OpenMode) -> Result<OpenFile> {
        let access = match mode {
            OpenMode::Read => "read",
            OpenMode::Write => "write",
            OpenMode::ReadWrite => "read-write",
        };
        self.recorded(caller, OPEN, Subject::Inode(ino), |event| {
            event.set("access", access);
            // Another writer may have removed or replaced it since its name was looked up.
            if self.vault.is_shared() { self.vault.check_kept(ino) } else { Ok(()) }
        })?;
        Ok(self.usage.open(ino))
    }

    /// Closes a file, and lets go of the locks that were taken through it. Only that can make it commit.
    pub fn close(&self, file: OpenFile) {
        self.vault.unlock_handle(file.ino, file.handle);
        self.recent.forget_handle(file.handle);
        self.usage.close(file.handle);
    }

    /// Up to `length` bytes of a file; fewer only at its end.
    pub fn read(&self, OpenFile { ino, .. }: OpenFile, offset: u64, length: u32) -> Result<Vec<u8>> {
        self.unrecorded(ino, |vault| vault.read(ino, offset, length))
    }

    /// Writes all of `data`, at most 64 MiB, or none of it.
    pub fn write(
        &self,
        caller: Caller,
        file: OpenFile,
        offset: u64,
        data: &[u8],
        options: WriteOptions,
    ) -> Result<()> {
        self.recorded_write(caller, file, options.was_mapped, |vault| match options.append {
            true => vault.append_as(file.ino, offset, data, options.drop_privileges),
            false => vault.write_as(file.ino, offset, data, options.drop_privileges),
        })
    }

    /// Makes a range a hole if `zero`, and lengthens the file to include it if `extend`.
    pub fn allocate(
        &self,
        caller: Caller,
        file: OpenFile,
        offset: u64,
        length: u64,
        zero: bool,
        extend: bool,
    ) -> Result<()> {
        self.recorded_write(caller, file, false, |vault| {
            vault.allocate(file.ino, offset, length, zero, extend)
        })
    }

    /// The first offset from `offset` on that is not in a hole.
    pub fn next_data(&self, ino: Ino, offset: u64) -> Result<u64> {
        self.unrecorded(ino, |vault| vault.next_data(ino, offset))
    }

    /// The first offset from `offset` on that is in a hole, or else the file's end.
    pub fn next_hole(&self, ino: Ino, offset: u64) -> Result<u64> {
        self.unrecorded(ino, |vault| vault.next_hole(ino, offset))
    }
}
