//! Whether a row, by itself, is one that a true client could have put.

use strongroom_common::{Failure, FailureKind};

use super::name::Name;
use super::namespace::MAX_TARGET_BYTES;
use super::rows::{self, Row, VAULT};
use super::{Attributes, Extent, Ino, Kind, xattr};
use crate::{Schedule, Snapshot};

/// No inode number or cookie comes near it. One that did would leave no room for the next.
pub(super) const MAX_COUNT: u64 = 1 << 62;

pub(crate) fn check_form(key: &[u8], value: &[u8]) -> Result<(), Failure> {
    let malformed = |what| FailureKind::Integrity.because(format!("{what} in the vault is malformed"));
    let (ino, row) = rows::owner(key).zip(Row::of(key)).ok_or_else(|| malformed("a row's key"))?;
    let rest = rows::suffix(key);
    let (what, is_sound) = match row {
        _ if ino.0 >= MAX_COUNT || (ino == VAULT) != (row as u8 >= Row::Orphan as u8) => {
            ("a row's key", false)
        }
        Row::Inode => ("an inode", rest.is_empty() && is_possible(&Attributes::decode(ino, value)?)),
        Row::Link | Row::Entry | Row::Listing => (
            "a name",
            Name::of_row(key, value)?.is_some_and(|name| name.is_possible() && name.has_row(key, value)),
        ),
        Row::Target => ("a link's target", rest.is_empty() && (1..=MAX_TARGET_BYTES).contains(&value.len())),
        Row::Xattr => ("an extended attribute", xattr::is_name(rest) && value.len() <= xattr::MAX_BYTES),
        Row::Extent => ("an extent", rest.len() == 8 && Extent::of_row(key, value)?.is_some()),
        Row::Orphan => ("an orphan", rest.len() == 8 && value.is_empty()),
        Row::Snapshot => ("a snapshot", Snapshot::decode(key, value)?.name.as_str().as_bytes() == rest),
        Row::Schedule => ("the schedule", Schedule::decode(value).map(|_| rest.is_empty())?),
        Row::Term => ("a term", rest.len() == 16 && value.len() == 8),
    };
    if is_sound { Ok(()) } else { Err(malformed(what)) }
}

fn is_possible(inode: &Attributes) -> bool {
    inode.permissions <= 0o7777
        && match inode.kind {
            Kind::Directory => inode.stored == 0 && inode.size.max(inode.last_cookie) < MAX_COUNT,
            _ if inode.ino == Ino::ROOT => false,
            Kind::File => true,
            _ => inode.stored == 0,
        }
}
