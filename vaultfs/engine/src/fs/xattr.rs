//! Extended attributes.

use super::rows::{self, Row};
use super::{Ino, MAX_NAME_BYTES, acl};
use crate::txn::{Step, Txn};
use crate::upkeep::Reclaim;
use crate::{Error, Result, Vault};

/// Linux's limit on one value, and on the list of a file's names.
pub(super) const MAX_BYTES: usize = 64 << 10;

pub(super) fn is_name(name: &[u8]) -> bool {
    (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.contains(&0)
}

/// What setting an extended attribute requires.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XattrMode {
    /// Nothing.
    Any,
    /// That it does not exist.
    Create,
    /// That it exists.
    Replace,
}

impl Vault {
    /// The value of an extended attribute.
    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        self.state().read(|txn| {
            let ino = txn.unalias(ino);
            txn.shown_xattr(ino, name, &txn.get(&Row::Xattr.key(ino, name))?.ok_or(Error::NoAttribute)?)
        })
    }

    /// The names of an inode's extended attributes, each followed by a zero byte.
    pub fn xattr_names(&self, ino: Ino) -> Result<Vec<u8>> {
        self.state().read(|txn| txn.xattr_names(txn.unalias(ino)))
    }

    /// Sets an extended attribute.
    pub fn set_xattr(&self, ino: Ino, name: &[u8], value: &[u8], mode: XattrMode) -> Result<()> {
        if !is_name(name) {
            return Err(Error::Invalid);
        }
        self.claim_room(3 * (name.len() + value.len()) as u64, Reclaim::IfNeeded)?;
        self.change(|txn| {
            let ino = txn.unalias(ino);
            let (mut inode, key) = (txn.inode(ino)?, Row::Xattr.key(ino, name));
            let exists = txn.has_xattr_to_change(ino, &key)?;
            match mode {
                XattrMode::Create if exists => return Err(Error::Exists.into()),
                XattrMode::Replace if !exists => return Err(Error::NoAttribute.into()),
                _ if value.len() > MAX_BYTES
                    || !exists && txn.xattr_names(ino)?.len() + name.len() >= MAX_BYTES =>
                {
                    return Err(Error::AttributesTooLarge.into());
                }
                _ if acl::adopt(&mut inode, name, value)? => txn.put(key, value.to_vec()),
                _ => txn.delete(key),
            }
            inode.mark_changed();
            txn.save(&inode);
            Ok(())
        })
    }

    /// Removes an extended attribute.
    pub fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        self.change(|txn| {
            let ino = txn.unalias(ino);
            let (mut inode, key) = (txn.inode(ino)?, Row::Xattr.key(ino, name));
            if !txn.has_xattr_to_change(ino, &key)? {
                return Err(Error::NoAttribute.into());
            }
            txn.delete(key);
            inode.mark_changed();
            txn.save(&inode);
            Ok(())
        })
    }
}

impl Txn<'_> {
    fn has_xattr_to_change(&self, ino: Ino, key: &[u8]) -> Step<bool> {
        let value = self.get(key)?;
        self.note_origin(ino, |origins| origins.note_row(key, value.as_deref()));
        Ok(value.is_some())
    }

    fn xattr_names(&self, ino: Ino) -> Step<Vec<u8>> {
        let found = self.scan(Row::Xattr.start(ino), &Row::Xattr.end(ino), MAX_BYTES)?;
        Ok(found.iter().flat_map(|(key, _)| [rows::suffix(key), &[0]]).collect::<Vec<_>>().concat())
    }
}
