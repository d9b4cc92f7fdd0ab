//! An inode's row.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use strongroom_common::Failure;

use super::rows::Row;
use crate::Error;
use crate::codec::Decoder;
use crate::txn::{Step, Txn};

pub(super) const SET_USER_ID: u16 = 0o4000;
pub(super) const SET_GROUP_ID: u16 = 0o2000;
const NANOS_PER_SECOND: u32 = 1_000_000_000;

/// An inode number. It never changes, and is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ino(pub u64);

impl Ino {
    /// The top directory.
    pub const ROOT: Self = Self(1);
}

/// A type of file. The values are those of the top four bits of a Unix mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "these are the POSIX file types")]
pub enum Kind {
    Fifo = 1,
    CharacterDevice = 2,
    Directory = 4,
    BlockDevice = 6,
    File = 8,
    Symlink = 10,
    Socket = 12,
}

impl Kind {
    /// The type that a Unix mode names.
    pub fn of_mode(mode: u32) -> Option<Self> {
        use Kind::{BlockDevice, CharacterDevice, Directory, Fifo, File, Socket, Symlink};
        let all = [File, Directory, Symlink, Fifo, CharacterDevice, BlockDevice, Socket];
        all.into_iter().find(|&kind| kind as u32 == mode >> 12)
    }

    pub(super) fn decode(from: &mut Decoder) -> Result<Self, Failure> {
        Self::of_mode(u32::from(from.u8()?) << 12).ok_or_else(|| from.malformed())
    }
}

/// What a new inode starts with.
#[derive(Clone, Copy, Debug)]
pub struct NewNode<'a> {
    /// Its type.
    pub kind: Kind,
    /// The low twelve bits of its mode.
    pub permissions: u16,
    /// The bits that are taken from those, unless its directory has a default ACL. With `None`, it inherits no ACL either.
    pub umask: Option<u16>,
    /// Its owner.
    pub uid: u32,
    /// Its group, unless its directory is set-group-id.
    pub gid: u32,
    /// A device's number.
    pub device: u32,
    /// A symbolic link's target.
    pub target: &'a [u8],
}

impl NewNode<'_> {
    /// As an owner or group, stands for whoever has the vault mounted, whose ids differ from host to host.
    pub const MOUNTER: u32 = u32::MAX;

    /// A node that belongs to whoever has the vault mounted.
    pub fn new(kind: Kind, permissions: u16) -> Self {
        Self {
            kind,
            permissions,
            umask: Some(0),
            uid: Self::MOUNTER,
            gid: Self::MOUNTER,
            device: 0,
            target: &[],
        }
    }
}

/// What `stat` tells of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attributes {
    /// Its number.
    pub ino: Ino,
    /// Its type.
    pub kind: Kind,
    /// The low twelve bits of its mode.
    pub permissions: u16,
    /// Its link count.
    pub links: u32,
    /// Its owner, or [`NewNode::MOUNTER`].
    pub uid: u32,
    /// Its group, or [`NewNode::MOUNTER`].
    pub gid: u32,
    /// A device's number.
    pub device: u32,
    /// A file's or a link's length, or the number of a directory's entries.
    pub size: u64,
    /// How much of a file is not holes.
    pub stored: u64,
    /// Set only on request, never by a read.
    pub accessed: SystemTime,
    /// When its contents last changed.
    pub modified: SystemTime,
    /// When its contents or attributes last changed.
    pub changed: SystemTime,
    /// When it was made.
    pub created: SystemTime,
    /// The highest cookie that a directory has given out.
    pub last_cookie: u64,
}

impl Attributes {
    pub(crate) fn new(ino: Ino, node: &NewNode) -> Self {
        let now = SystemTime::now();
        Self {
            ino,
            kind: node.kind,
            permissions: node.permissions & 0o7777,
            links: if node.kind == Kind::Directory { 2 } else { 1 },
            uid: node.uid,
            gid: node.gid,
            device: node.device,
            size: node.target.len() as u64,
            stored: 0,
            accessed: now,
            modified: now,
            changed: now,
            created: now,
            last_cookie: 0,
        }
    }

    pub(super) fn mark_changed(&mut self) {
        self.changed = SystemTime::now();
    }

    pub(super) fn mark_modified(&mut self) {
        self.mark_changed();
        self.modified = self.changed;
    }

    /// Set-group-id stays on a file that its group cannot run, where it grants nothing.
    pub(super) fn drop_privileges(&mut self) {
        self.permissions &=
            !if self.permissions & 0o010 == 0 { SET_USER_ID } else { SET_USER_ID | SET_GROUP_ID };
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(91);
        out.push(self.kind as u8);
        out.extend(self.permissions.to_be_bytes());
        [self.links, self.uid, self.gid, self.device]
            .iter()
            .for_each(|field| out.extend(field.to_be_bytes()));
        [self.size, self.stored, self.last_cookie].iter().for_each(|field| out.extend(field.to_be_bytes()));
        for time in [self.accessed, self.modified, self.changed, self.created] {
            encode_time(time, &mut out);
        }
        out
    }

    pub(super) fn decode(ino: Ino, bytes: &[u8]) -> Result<Self, Failure> {
        let mut from = Decoder::new("an inode", bytes);
        let inode = Self {
            ino,
            kind: Kind::decode(&mut from)?,
            permissions: u16::from_be_bytes(from.array()?),
            links: from.u32()?,
            uid: from.u32()?,
            gid: from.u32()?,
            device: from.u32()?,
            size: from.count()?,
            stored: from.count()?,
            last_cookie: from.count()?,
            accessed: decode_time(&mut from)?,
            modified: decode_time(&mut from)?,
            changed: decode_time(&mut from)?,
            created: decode_time(&mut from)?,
        };
        from.finish().map(|()| inode)
    }
}

/// As in a `timespec`: seconds rounded down, then the nanoseconds after them.
fn encode_time(time: SystemTime, out: &mut Vec<u8>) {
    let (seconds, nanos) = match time.duration_since(UNIX_EPOCH).map_err(|early| early.duration()) {
        Ok(after) => (0_i64.saturating_add_unsigned(after.as_secs()), after.subsec_nanos()),
        Err(before) if before.subsec_nanos() == 0 => (0_i64.saturating_sub_unsigned(before.as_secs()), 0),
        Err(before) => {
            ((-1_i64).saturating_sub_unsigned(before.as_secs()), NANOS_PER_SECOND - before.subsec_nanos())
        }
    };
    out.extend(seconds.to_be_bytes());
    out.extend(nanos.to_be_bytes());
}

fn decode_time(from: &mut Decoder) -> Result<SystemTime, Failure> {
    let (seconds, nanos) = (i64::from_be_bytes(from.array()?), from.u32()?);
    let whole = Duration::from_secs(seconds.unsigned_abs());
    let second = if seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
    second
        .and_then(|second| second.checked_add(Duration::from_nanos(nanos.into())))
        .ok_or_else(|| from.malformed())
}

impl Txn<'_> {
    pub(crate) fn inode(&self, ino: Ino) -> Step<Attributes> {
        let key = Row::Inode.start(ino);
        let row = self.get(&key)?.ok_or(Error::NotFound)?;
        // Every change to an inode begins by reading it.
        self.note_origin(ino, |origins| origins.note_row(&key, Some(&row)));
        Ok(Attributes::decode(ino, &row)?)
    }

    pub(super) fn file(&self, ino: Ino) -> Step<Attributes> {
        match self.inode(ino)? {
            inode if inode.kind == Kind::File => Ok(inode),
            inode if inode.kind == Kind::Directory => Err(Error::IsDirectory.into()),
            _ => Err(Error::Invalid.into()),
        }
    }

    pub(super) fn directory(&self, ino: Ino) -> Step<Attributes> {
        Some(self.inode(ino)?).filter(|inode| inode.kind == Kind::Directory).ok_or(Error::NotDirectory.into())
    }

    pub(crate) fn save(&mut self, inode: &Attributes) {
        self.put(Row::Inode.start(inode.ino), inode.encode());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_before_1970_and_after_2262_keep_their_nanoseconds() {
        let mut inode = Attributes::new(Ino(5), &NewNode::new(Kind::File, 0o644));
        inode.accessed = UNIX_EPOCH - Duration::new(86_400, 1);
        inode.modified = UNIX_EPOCH + Duration::new(1 << 40, 999_999_999);
        inode.created = UNIX_EPOCH - Duration::from_secs(1);
        assert_eq!(Attributes::decode(Ino(5), &inode.encode()).unwrap(), inode);
    }
}
