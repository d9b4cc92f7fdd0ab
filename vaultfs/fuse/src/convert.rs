//! Between the engine's types and the kernel's.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::{SystemTime, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileType, FopenFlags, INodeNo, OpenAccMode, OpenFlags, Owner, RenameFlags, TimeOrNow,
};
use rustix::fs::{FallocateFlags, OFlags, XattrFlags};
use strongroom_common::FailureKind;
use strongroom_engine::{Attributes, Error, Ino, Kind, NewNode, RenameMode, XattrMode};

/// Programs size their buffers by it, and each read or write costs a trip to the daemon.
const PREFERRED_IO_BYTES: u32 = 128 << 10;

/// The ids of whoever mounted, which the vault stores as [`NewNode::MOUNTER`].
#[derive(Clone, Copy)]
pub(crate) struct Mounter {
    uid: u32,
    gid: u32,
}

impl Mounter {
    pub(crate) fn current() -> Self {
        Self { uid: rustix::process::geteuid().as_raw(), gid: rustix::process::getegid().as_raw() }
    }

    pub(crate) fn stored_uid(self, uid: u32) -> u32 {
        if uid == self.uid { NewNode::MOUNTER } else { uid }
    }

    pub(crate) fn stored_gid(self, gid: u32) -> u32 {
        if gid == self.gid { NewNode::MOUNTER } else { gid }
    }

    pub(crate) fn node(self, kind: Kind, mode: u32, owner: Owner) -> NewNode<'static> {
        let (uid, gid) = (self.stored_uid(owner.uid), self.stored_gid(owner.gid));
        NewNode { uid, gid, ..NewNode::new(kind, permissions(mode)) }
    }

    pub(crate) fn attr(self, inode: &Attributes) -> FileAttr {
        FileAttr {
            size: inode.size,
            blocks: inode.stored.div_ceil(512),
            atime: inode.accessed,
            mtime: inode.modified,
            ctime: inode.changed,
            crtime: inode.created,
            perm: inode.permissions,
            nlink: inode.links,
            uid: if inode.uid == NewNode::MOUNTER { self.uid } else { inode.uid },
            gid: if inode.gid == NewNode::MOUNTER { self.gid } else { inode.gid },
            rdev: inode.device,
            ..self.placeholder(inode.ino, inode.kind)
        }
    }

    /// For a reply that must carry attributes which the kernel is not to use.
    pub(crate) fn placeholder(self, ino: Ino, kind: Kind) -> FileAttr {
        FileAttr {
            ino: INodeNo(ino.0),
            size: 0,
            blocks: 0,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: file_type(kind),
            perm: 0,
            nlink: 1,
            uid: self.uid,
            gid: self.gid,
            rdev: 0,
            blksize: PREFERRED_IO_BYTES,
            flags: 0,
        }
    }
}

fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::Fifo => FileType::NamedPipe,
        Kind::CharacterDevice => FileType::CharDevice,
        Kind::Directory => FileType::Directory,
        Kind::BlockDevice => FileType::BlockDevice,
        Kind::File => FileType::RegularFile,
        Kind::Symlink => FileType::Symlink,
        Kind::Socket => FileType::Socket,
    }
}

/// What audit events call a type of file.
pub(crate) fn kind_name(kind: Kind) -> &'static str {
    match kind {
        Kind::File => "file",
        Kind::Directory => "directory",
        Kind::Symlink => "symlink",
        Kind::Fifo => "fifo",
        Kind::Socket => "socket",
        Kind::CharacterDevice | Kind::BlockDevice => "device",
    }
}

pub(crate) fn permissions(mode: u32) -> u16 {
    (mode & 0o7777) as u16
}

pub(crate) fn time(time: TimeOrNow) -> SystemTime {
    match time {
        TimeOrNow::SpecificTime(time) => time,
        TimeOrNow::Now => SystemTime::now(),
    }
}

pub(crate) fn errno(error: Error) -> Errno {
    match error {
        Error::NotFound => Errno::ENOENT,
        Error::Exists => Errno::EEXIST,
        Error::NotDirectory => Errno::ENOTDIR,
        Error::IsDirectory => Errno::EISDIR,
        Error::NotEmpty => Errno::ENOTEMPTY,
        Error::NameTooLong => Errno::ENAMETOOLONG,
        Error::Invalid => Errno::EINVAL,
        Error::DirectoryLink => Errno::EPERM,
        Error::TooManyLinks => Errno::EMLINK,
        Error::FileTooLarge => Errno::EFBIG,
        Error::PastEnd => Errno::ENXIO,
        Error::NoAttribute => Errno::NO_XATTR,
        Error::AttributesTooLarge => Errno::ENOSPC,
        Error::ReadOnly => Errno::EROFS,
        Error::Storage(failure) if failure.kind() == FailureKind::NoSpace => Errno::ENOSPC,
        Error::Storage(failure) if failure.kind() == FailureKind::OverQuota => Errno::EDQUOT,
        Error::Storage(failure) if failure.kind() == FailureKind::Denied => Errno::EACCES,
        _ => Errno::EIO,
    }
}

pub(crate) fn has_flag(flags: OpenFlags, flag: OFlags) -> bool {
    OFlags::from_bits_retain(flags.0.cast_unsigned()).contains(flag)
}

pub(crate) fn open_flags(flags: OpenFlags, is_shared: bool) -> FopenFlags {
    let pages = match is_shared {
        // The kernel would cache what is appended where it thinks that the file ends.
        true if has_flag(flags, OFlags::APPEND) => FopenFlags::FOPEN_DIRECT_IO,
        true => FopenFlags::empty(),
        false => FopenFlags::FOPEN_KEEP_CACHE,
    };
    // Only a file open for both can be mapped and changed, and then `close` must report lost pages.
    if flags.acc_mode() == OpenAccMode::O_RDWR { pages } else { pages | FopenFlags::FOPEN_NOFLUSH }
}

/// Other namespaces would claim to hold ACLs, labels or capabilities that nothing enforces.
pub(crate) fn user_xattr(name: &OsStr) -> Result<&[u8], Errno> {
    Some(name.as_bytes()).filter(|name| name.starts_with(b"user.")).ok_or(Errno::EOPNOTSUPP)
}

pub(crate) fn xattr_mode(flags: i32) -> Option<XattrMode> {
    match XattrFlags::from_bits_retain(flags.cast_unsigned()) {
        XattrFlags::CREATE => Some(XattrMode::Create),
        XattrFlags::REPLACE => Some(XattrMode::Replace),
        other => other.is_empty().then_some(XattrMode::Any),
    }
}

pub(crate) fn rename_mode(flags: RenameFlags) -> Option<RenameMode> {
    match flags {
        RenameFlags::RENAME_NOREPLACE => Some(RenameMode::NoReplace),
        RenameFlags::RENAME_EXCHANGE => Some(RenameMode::Exchange),
        other => other.is_empty().then_some(RenameMode::Replace),
    }
}

pub(crate) fn access_name(flags: OpenFlags) -> &'static str {
    match flags.acc_mode() {
        OpenAccMode::O_RDONLY => "read",
        OpenAccMode::O_WRONLY => "write",
        OpenAccMode::O_RDWR => "read-write",
    }
}

pub(crate) struct Allocation {
    pub(crate) zero: bool,
    pub(crate) extend: bool,
}

pub(crate) fn allocation(mode: i32) -> Option<Allocation> {
    let mode = FallocateFlags::from_bits_retain(mode.cast_unsigned());
    let zeroing = FallocateFlags::PUNCH_HOLE | FallocateFlags::ZERO_RANGE;
    let (zero, extend) = (mode.intersects(zeroing), !mode.contains(FallocateFlags::KEEP_SIZE));
    (zeroing | FallocateFlags::KEEP_SIZE).contains(mode).then_some(Allocation { zero, extend })
}
