//! Copies a file, or a folder as a tar archive, out of a vault.

use std::ffi::OsStr;
use std::io::{self, Read, Write};
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use strongroom_access::{AuditedVault, OpenFile, OpenMode};
use strongroom_common::{Failure, FailureKind, Result};
use strongroom_engine::Kind;
use tar::{EntryType, Header};

use super::tree::{Held, at, caller};
use super::{Browser, VaultPath};

const READ_BYTES: u32 = 1 << 20;

/// A file whose opening is on record. It gives as many bytes as the file had then, or fails.
pub struct FileReader {
    files: Arc<AuditedVault>,
    inode: Held,
    file: OpenFile,
    fetched: u64,
    ready: io::Cursor<Vec<u8>>,
}

impl FileReader {
    /// How many bytes it gives.
    pub fn size(&self) -> u64 {
        self.inode.size
    }
}

impl Read for FileReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let left = self.size() - self.fetched;
        if self.ready.position() == self.ready.get_ref().len() as u64 && left > 0 {
            let wanted = u32::try_from(left).map_or(READ_BYTES, |left| left.min(READ_BYTES));
            let bytes = self
                .files
                .read(self.file, self.fetched, wanted)
                .map_err(Failure::from)
                .map_err(io::Error::other)?;
            if bytes.is_empty() {
                return Err(io::Error::other(
                    FailureKind::Conflict.because("the file was shortened meanwhile"),
                ));
            }
            self.fetched += bytes.len() as u64;
            self.ready = io::Cursor::new(bytes);
        }
        self.ready.read(buffer)
    }
}

impl Drop for FileReader {
    fn drop(&mut self) {
        self.files.close(self.file);
    }
}

impl Browser {
    /// Opens a file for reading.
    pub fn read(&self, path: &VaultPath) -> Result<FileReader> {
        let inode = self.hold(path)?;
        if inode.kind != Kind::File {
            return Err(FailureKind::Invalid.because(format!("{path} is not a file")));
        }
        let file = self.files.open(caller(), inode.ino, OpenMode::Read).map_err(at(path))?;
        Ok(FileReader { files: self.files.clone(), inode, file, fetched: 0, ready: io::Cursor::default() })
    }

    /// Writes the files, folders and links under `top` as a tar archive, in which they are in the folder `name`.
    pub fn archive(&self, top: &VaultPath, name: &[u8], out: &mut dyn Write) -> Result<()> {
        // Dropping it would write the archive's end, and so make one that broke off look whole.
        let mut archive = std::mem::ManuallyDrop::new(tar::Builder::new(out));
        self.walk(top, |entry| {
            let (found, mut header) = (self.hold(&entry.path)?, Header::new_gnu());
            header.set_mode(u32::from(found.permissions & 0o777));
            header.set_mtime(found.modified.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs()));
            header.set_size(0);
            let within = [&[name.to_vec()], &entry.path.names()[top.names().len()..]].concat().join(&b'/');
            let within = OsStr::from_bytes(&within);
            match entry.kind {
                Kind::File => {
                    let contents = self.read(&entry.path)?;
                    header.set_size(contents.size());
                    archive.append_data(&mut header, within, contents)?;
                }
                Kind::Directory => {
                    header.set_entry_type(EntryType::Directory);
                    archive.append_data(&mut header, within, io::empty())?;
                }
                Kind::Symlink => {
                    header.set_entry_type(EntryType::Symlink);
                    archive.append_link(
                        &mut header,
                        within,
                        OsStr::from_bytes(&self.files.read_link(found.ino)?),
                    )?;
                }
                _ => {}
            }
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(archive.finish()?)
    }
}
