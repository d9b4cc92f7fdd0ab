//! Fills one reply to `readdirplus`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use fuser::{Generation, ReplyDirectoryPlus};
use strongroom_access::{AuditedVault, Result};
use strongroom_engine::{DirectoryEntry, Ino, Kind};

use crate::convert::Mounter;

/// What an entry with a short name takes in a reply.
const ENTRY_BYTES: usize = 168;

/// Where a listing has got to, and the last cookie that the directory had when it began.
///
/// Stopping there ends a listing even if its reader keeps adding entries. Both travel in the
/// offset, since the kernel lists a directory without opening it.
#[derive(Clone, Copy)]
struct Cursor {
    /// 1 after `.`, 2 after `..`, and then a cookie plus 2.
    position: u64,
    end: Option<u64>,
}

impl Cursor {
    const DOTS: u64 = 2;
    const BITS: u32 = 31;
    const BOUNDED: u64 = 1 << (2 * Self::BITS);

    fn start(last_cookie: u64) -> Self {
        Self {
            position: 0,
            end: Some(last_cookie.saturating_add(Self::DOTS)).filter(|end| end >> Self::BITS == 0),
        }
    }

    fn from_offset(offset: u64) -> Self {
        match offset.checked_sub(Self::BOUNDED) {
            Some(both) => Self { position: both & ((1 << Self::BITS) - 1), end: Some(both >> Self::BITS) },
            None => Self { position: offset, end: None },
        }
    }

    /// The offset that continues after `position`, unless that is past the end.
    fn offset(self, position: u64) -> Option<u64> {
        self.end.map_or(Some(position), |end| {
            (position <= end).then_some(Self::BOUNDED | end << Self::BITS | position)
        })
    }
}

pub(crate) fn fill(
    vault: &AuditedVault,
    mounter: Mounter,
    listed: impl Fn(&DirectoryEntry),
    ino: Ino,
    offset: u64,
    reply: &mut ReplyDirectoryPlus,
) -> Result<()> {
    let cursor = if offset == 0 {
        Cursor::start(vault.attributes(ino)?.last_cookie)
    } else {
        Cursor::from_offset(offset)
    };
    for (position, name) in
        [(1, "."), (2, "..")].into_iter().filter(|&(position, _)| cursor.position < position)
    {
        let attr = mounter.placeholder(if position == 1 { ino } else { vault.parent(ino)? }, Kind::Directory);
        // The kernel takes no reference to these two, and any reply has room for them.
        let _ = reply.add(
            attr.ino,
            cursor.offset(position).unwrap_or(position),
            name,
            &Duration::ZERO,
            &attr,
            Generation(0),
        );
    }
    let room = reply.remaining_capacity() / ENTRY_BYTES + 1;
    let mut done = false;
    for entry in vault.read_directory(ino, cursor.position.saturating_sub(Cursor::DOTS), room)? {
        let (attr, lifetime) = match &entry.attributes {
            Some(attributes) => (mounter.attr(attributes), crate::caches::lifetime(vault)),
            None => (mounter.placeholder(entry.ino, entry.kind), Duration::ZERO),
        };
        let (name, next) =
            (OsStr::from_bytes(&entry.name), cursor.offset(entry.cookie.saturating_add(Cursor::DOTS)));
        done =
            done || next.is_none_or(|next| reply.add(attr.ino, next, name, &lifetime, &attr, Generation(0)));
        if done {
            vault.release(entry.ino, 1);
        } else {
            listed(&entry);
        }
    }
    Ok(())
}
