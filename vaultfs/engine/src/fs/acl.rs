//! POSIX access control lists, kept as extended attributes in the form that Linux gives them.
//!
//! The mode is the truth about an access list's owner, mask and others. So a change of mode leaves the row alone, and
//! a mount that knows nothing of these lists cannot make the two disagree.

use super::rows::Row;
use super::{Attributes, Ino, Kind};
use crate::txn::{Step, Txn};
use crate::{Error, Result};

/// The attribute that says who may use a file.
pub const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
/// The attribute of a directory that new files in it inherit.
pub const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";

const HEADER: [u8; 4] = 2_u32.to_le_bytes();
const OWNER: u8 = 0x01;
const NAMED_USER: u8 = 0x02;
const GROUP: u8 = 0x04;
const NAMED_GROUP: u8 = 0x08;
const MASK: u8 = 0x10;
const OTHERS: u8 = 0x20;
/// Where an entry has its tag and its rights. Each is two bytes, low first, and an id follows.
const TAG: usize = 0;
const RIGHTS: usize = 2;

struct Acl(Vec<[u8; 8]>);

impl Acl {
    fn decode(value: &[u8]) -> Result<Self> {
        let (entries, rest) = value.strip_prefix(&HEADER).ok_or(Error::Invalid)?.as_chunks::<8>();
        let count = |tag| entries.iter().filter(|entry| entry[TAG] == tag).count();
        let named = count(NAMED_USER) + count(NAMED_GROUP);
        let is_sound = rest.is_empty()
            && entries.is_sorted_by_key(|entry| entry[TAG])
            && entries
                .iter()
                .all(|entry| entry[RIGHTS] <= 7 && [entry[TAG + 1], entry[RIGHTS + 1]] == [0, 0])
            && [OWNER, GROUP, OTHERS].map(count) == [1; 3]
            && (usize::from(named > 0)..=1).contains(&count(MASK))
            && entries.len() == 3 + named + count(MASK);
        is_sound.then(|| Self(entries.to_vec())).ok_or(Error::Invalid)
    }

    fn encode(&self) -> Vec<u8> {
        [&HEADER, self.0.as_flattened()].concat()
    }

    /// Whether it says more than a mode can.
    fn is_extended(&self) -> bool {
        self.0.len() > 3
    }

    /// The entries that a mode's three digits stand for, each with its digit's shift. The last but one is the mask, or else the group.
    fn digits(&self) -> [(usize, u16); 3] {
        [(0, 6), (self.0.len() - 2, 3), (self.0.len() - 1, 0)]
    }

    fn permissions(&self) -> u16 {
        self.digits().iter().map(|&(place, shift)| u16::from(self.0[place][RIGHTS]) << shift).sum()
    }

    fn with_permissions(mut self, permissions: u16) -> Self {
        for (place, shift) in self.digits() {
            self.0[place][RIGHTS] = (permissions >> shift & 7) as u8;
        }
        self
    }
}

impl Txn<'_> {
    /// An attribute's stored value, as its reader is to see it.
    pub(super) fn shown_xattr(&self, ino: Ino, name: &[u8], stored: &[u8]) -> Step<Vec<u8>> {
        match name {
            ACCESS_ACL => Ok(Acl::decode(stored)?.with_permissions(self.inode(ino)?.permissions).encode()),
            _ => Ok(stored.to_vec()),
        }
    }

    /// Gives a new inode its mode, and what it inherits. The umask counts only where its directory has no default list.
    pub(super) fn inherit(&mut self, inode: &mut Attributes, parent: Ino, umask: u16) -> Step<()> {
        if inode.kind == Kind::Symlink {
            return Ok(());
        }
        let Some(default) = self.get(&Row::Xattr.key(parent, DEFAULT_ACL))? else {
            inode.permissions &= !(umask & 0o777);
            return Ok(());
        };
        let acl = Acl::decode(&default)?;
        inode.permissions &= acl.permissions() | !0o777;
        if acl.is_extended() {
            self.put(Row::Xattr.key(inode.ino, ACCESS_ACL), default.to_vec());
        }
        if inode.kind == Kind::Directory {
            self.put(Row::Xattr.key(inode.ino, DEFAULT_ACL), default.to_vec());
        }
        Ok(())
    }
}

/// Checks an attribute that is about to be set, and puts an access list's digits in the mode. Returns whether it needs a row.
pub(super) fn adopt(inode: &mut Attributes, name: &[u8], value: &[u8]) -> Result<bool> {
    match name {
        ACCESS_ACL => {
            let acl = Acl::decode(value)?;
            inode.permissions = inode.permissions & !0o777 | acl.permissions();
            Ok(acl.is_extended())
        }
        DEFAULT_ACL if inode.kind != Kind::Directory => Err(Error::NotDirectory),
        DEFAULT_ACL => Acl::decode(value).map(|_| true),
        _ => Ok(true),
    }
}

#[test]
fn only_a_list_with_each_of_its_parts_in_order_is_taken() {
    let decode = |tags: &[u8], rights| {
        let entries = Vec::from_iter(tags.iter().map(|&tag| [tag, 0, rights, 0, 9, 0, 0, 0]));
        Acl::decode(&Acl(entries).encode()).map(|acl| acl.with_permissions(0o750).permissions())
    };
    assert_eq!(decode(&[OWNER, GROUP, OTHERS], 7), Ok(0o750));
    assert_eq!(decode(&[OWNER, NAMED_USER, NAMED_USER, GROUP, NAMED_GROUP, MASK, OTHERS], 7), Ok(0o750));
    assert_eq!(decode(&[OWNER, GROUP, OTHERS], 8), Err(Error::Invalid));
    for tags in [
        &[][..],
        &[OWNER, OTHERS],
        &[GROUP, OWNER, OTHERS],
        &[OWNER, NAMED_USER, GROUP, OTHERS],
        &[OWNER, GROUP, MASK, MASK, OTHERS],
        &[OWNER, 3, GROUP, MASK, OTHERS],
    ] {
        assert_eq!(decode(tags, 7), Err(Error::Invalid), "{tags:?}");
    }
}
