//! Fills one reply to `readdirplus`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use fuser::{Generation, INodeNo, ReplyDirectoryPlus};
use strongroom_engine::{Ino, Kind, Result, Vault};

use crate::convert::Mounter;
use crate::reply::CACHE_TIME;

/// `.` and `..` take the offsets before the first cookie.
const DOT_ENTRIES: u64 = 2;
/// What an entry with a short name takes in a reply.
const ENTRY_BYTES: usize = 168;

pub(crate) fn fill(
    vault: &Vault,
    mounter: Mounter,
    ino: Ino,
    offset: u64,
    reply: &mut ReplyDirectoryPlus,
) -> Result<()> {
    for (after, name) in [(1, "."), (2, "..")].into_iter().filter(|&(after, _)| offset < after) {
        let target = if after == 1 { ino } else { vault.parent(ino)? };
        let attr = mounter.placeholder(target, Kind::Directory);
        // The kernel takes no reference to these two, and any reply has room for them.
        let _ = reply.add(attr.ino, after, name, &Duration::ZERO, &attr, Generation(0));
    }
    let room = reply.remaining_capacity() / ENTRY_BYTES + 1;
    let mut full = false;
    for entry in vault.read_directory(ino, offset.saturating_sub(DOT_ENTRIES), room)? {
        let (attr, lifetime) = match &entry.attributes {
            Some(attributes) => (mounter.attr(attributes), CACHE_TIME),
            None => (mounter.placeholder(entry.ino, entry.kind), Duration::ZERO),
        };
        let (name, after) = (OsStr::from_bytes(&entry.name), entry.cookie + DOT_ENTRIES);
        full = full || reply.add(INodeNo(entry.ino.0), after, name, &lifetime, &attr, Generation(0));
        if full {
            vault.release(entry.ino, 1);
        }
    }
    Ok(())
}
