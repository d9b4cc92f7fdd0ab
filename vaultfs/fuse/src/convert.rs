//! Between the engine's types and the kernel's.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::{SystemTime, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, FopenFlags, INodeNo, OpenAccMode, OpenFlags, Owner, RenameFlags,
    Request, TimeOrNow, WriteFlags,
};
use rustix::fs::{FallocateFlags, OFlags, XattrFlags};
use strongroom_access::{self as access, Caller, LocalIds, OpenFile, OpenMode, WriteOptions};
use strongroom_common::FailureKind;
use strongroom_engine::{
    ACCESS_ACL, Attributes, DEFAULT_ACL, Error, Ino, Kind, NewNode, RenameMode, XattrMode,
};

/// Programs size their buffers by it, and each read or write costs a trip to the daemon.
const PREFERRED_IO_BYTES: u32 = 128 << 10;

/// Converts attributes, in which the vault stores whoever mounted it as [`NewNode::MOUNTER`].
#[derive(Clone, Copy)]
pub(crate) struct Mounter(pub(crate) LocalIds);

impl Mounter {
    pub(crate) fn node(self, kind: Kind, mode: u32, umask: u32, owner: Owner) -> NewNode<'static> {
        let (uid, gid) = (self.0.stored_uid(owner.uid), self.0.stored_gid(owner.gid));
        NewNode { uid, gid, umask: Some(permissions(umask)), ..NewNode::new(kind, permissions(mode)) }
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
            uid: self.0.local_uid(inode.uid),
            gid: self.0.local_gid(inode.gid),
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
            uid: self.0.local_uid(NewNode::MOUNTER),
            gid: self.0.local_gid(NewNode::MOUNTER),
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

pub(crate) fn permissions(mode: u32) -> u16 {
    (mode & 0o7777) as u16
}

pub(crate) fn time(time: TimeOrNow) -> SystemTime {
    match time {
        TimeOrNow::SpecificTime(time) => time,
        TimeOrNow::Now => SystemTime::now(),
    }
}

pub(crate) fn caller(request: &Request) -> Caller {
    // The kernel sends no caller with the pages of a memory map.
    Caller { uid: request.uid().filter(|_| request.pid() != 0) }
}

pub(crate) fn open_file(ino: INodeNo, handle: FileHandle) -> OpenFile {
    OpenFile::from_handle(Ino(ino.0), handle.0)
}

pub(crate) fn write_options(flags: WriteFlags, opened: OpenFlags) -> WriteOptions {
    let was_mapped = flags.contains(WriteFlags::FUSE_WRITE_CACHE);
    WriteOptions {
        append: !was_mapped && has_flag(opened, OFlags::APPEND),
        drop_privileges: flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID),
        was_mapped,
    }
}

pub(crate) fn errno(error: access::Error) -> Errno {
    match error {
        access::Error::CutOff => Errno::EACCES,
        access::Error::Unrecordable(_) => Errno::ENOBUFS,
        // Given a path, the kernel then looks that up again.
        access::Error::Stale => Errno::ESTALE,
        access::Error::Vault(error) => vault_errno(error),
    }
}

fn vault_errno(error: Error) -> Errno {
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
        Error::TooManyLocks => Errno::ENOLCK,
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

pub(crate) fn open_flags(flags: OpenFlags, is_shared: bool, is_locked: bool) -> FopenFlags {
    let pages = match is_shared {
        // The kernel would cache what is appended where it thinks that the file ends.
        true if has_flag(flags, OFlags::APPEND) => FopenFlags::FOPEN_DIRECT_IO,
        true => FopenFlags::empty(),
        false => FopenFlags::FOPEN_KEEP_CACHE,
    };
    // Hearing of each `close` costs a trip. It reports a mapping's lost pages, and ends a process's `fcntl` locks.
    let may_be_locked =
        is_locked || flags.acc_mode() == OpenAccMode::O_WRONLY && !has_flag(flags, OFlags::EXCL);
    if flags.acc_mode() == OpenAccMode::O_RDWR || may_be_locked {
        pages
    } else {
        pages | FopenFlags::FOPEN_NOFLUSH
    }
}

/// Other namespaces would claim to hold labels or capabilities that nothing enforces.
pub(crate) fn xattr_name(name: &OsStr) -> Option<&[u8]> {
    Some(name.as_bytes())
        .filter(|name| name.starts_with(b"user.") || [ACCESS_ACL, DEFAULT_ACL].contains(name))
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

pub(crate) fn open_mode(flags: OpenFlags) -> OpenMode {
    match flags.acc_mode() {
        OpenAccMode::O_RDONLY => OpenMode::Read,
        OpenAccMode::O_WRONLY => OpenMode::Write,
        OpenAccMode::O_RDWR => OpenMode::ReadWrite,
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
