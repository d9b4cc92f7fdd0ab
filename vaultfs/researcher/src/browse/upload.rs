//! Puts a file into a vault a piece at a time. It takes another's place only once it is whole.

use std::sync::Arc;
use std::time::SystemTime;

use strongroom_access::{AuditedVault, Error, OpenFile, WriteOptions};
use strongroom_common::{FailureKind, RandomId, Result};
use strongroom_engine::{self as engine, ACCESS_ACL, AttributeChanges, Kind, NewNode, RenameMode, XattrMode};

use super::tree::{Held, UMASK, at, caller};
use super::{Browser, VaultPath};
use crate::warn_of;

/// A larger file may be committed in parts, and so is written under a name of its own.
const MAX_BYTES_IN_PLACE: u64 = 1 << 20;
const UNFINISHED: &str = ".uploading-";

/// What becomes of an upload whose name is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WhenTaken {
    /// It gets a number in its name.
    KeepBoth,
    /// It replaces the file that is there.
    Replace,
    /// It is left out if the file that is there has its size and its time. Otherwise both are kept.
    SkipIfSame,
}

/// A file that is to be uploaded.
pub struct NewFile {
    /// Where it is to go. Folders are made as they are needed.
    pub path: VaultPath,
    /// Its length.
    pub size: u64,
    /// When it was last changed.
    pub modified: SystemTime,
}

/// A file on its way in. Dropping it before it is finished removes what has come.
pub struct Upload {
    files: Arc<AuditedVault>,
    new: NewFile,
    mode: RenameMode,
    folder: Held,
    /// The name that it has so far, until it is finished.
    name: Option<Vec<u8>>,
    inode: Held,
    file: OpenFile,
    written: u64,
}

impl VaultPath {
    /// Whether it is the name that a file has until its upload ends.
    pub fn is_unfinished_upload(&self) -> bool {
        self.name().starts_with(UNFINISHED.as_bytes())
    }
}

impl Browser {
    /// Starts an upload, unless it is to be left out.
    pub fn upload(&self, mut new: NewFile, when_taken: WhenTaken) -> Result<Option<Upload>> {
        let (folder, mut mode) = (self.hold_or_make_folder(&new.path.parent())?, RenameMode::NoReplace);
        let mut node = NewNode { umask: Some(UMASK), ..NewNode::new(Kind::File, 0o666) };
        let mut acl = None;
        match self.find(&new.path)?.map(|there| (there.kind, when_taken, there)) {
            None => {}
            Some((Kind::File, WhenTaken::SkipIfSame, there))
                if (there.size, there.modified) == (new.size, new.modified) =>
            {
                return Ok(None);
            }
            Some((Kind::File, WhenTaken::Replace, there)) => {
                (mode, node.permissions, node.umask) = (RenameMode::Replace, there.permissions, None);
                // Without its list, the bits that were its mask would be its group's rights.
                acl = match self.files.xattr(there.ino, ACCESS_ACL) {
                    Err(Error::Vault(engine::Error::NoAttribute)) => None,
                    found => Some(found.map_err(at(&new.path))?),
                };
            }
            Some(_) => new.path = self.free_name(&new.path, None)?,
        }
        let name = match mode == RenameMode::NoReplace && new.size <= MAX_BYTES_IN_PLACE {
            true => new.path.name().to_vec(),
            false => format!("{UNFINISHED}{}", RandomId::generate()).into_bytes(),
        };
        let (made, file) =
            self.files.create_and_open(caller(), folder.ino, &name, &node).map_err(at(&new.path))?;
        let (files, inode) = (self.files.clone(), self.held(made));
        let upload = Upload { files, new, mode, folder, name: Some(name), inode, file, written: 0 };
        if let Some(acl) = acl {
            self.files
                .set_xattr(caller(), made.ino, ACCESS_ACL, &acl, XattrMode::Any)
                .map_err(at(upload.path()))?;
        }
        Ok(Some(upload))
    }
}

impl Upload {
    /// Where it is going.
    pub fn path(&self) -> &VaultPath {
        &self.new.path
    }

    /// Writes the piece that starts at `offset`, which must follow the last. Returns whether the file is now whole and in place.
    pub fn write(&mut self, offset: u64, piece: &[u8]) -> Result<bool> {
        let Self { files, new: NewFile { path, size, modified }, folder, .. } = self;
        if offset != self.written || piece.len() as u64 > *size - offset {
            return Err(FailureKind::Invalid.because(format!("a piece of {path} came out of order")));
        }
        if !piece.is_empty() {
            files.write(caller(), self.file, offset, piece, WriteOptions::default()).map_err(at(path))?;
        }
        self.written += piece.len() as u64;
        if self.written < *size {
            return Ok(false);
        }
        let times = AttributeChanges { modified: Some(*modified), ..AttributeChanges::default() };
        files.set_attributes(caller(), self.inode.ino, &times).map_err(at(path))?;
        if let Some(name) = self.name.as_ref().filter(|name| *name != path.name()) {
            files
                .rename(caller(), (folder.ino, name), (folder.ino, path.name()), self.mode)
                .map_err(at(path))?;
        }
        self.name = None;
        Ok(true)
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        self.files.close(self.file);
        if let Some(name) = &self.name {
            warn_of(self.files.unlink(caller(), self.folder.ino, name).map_err(Into::into));
        }
    }
}
