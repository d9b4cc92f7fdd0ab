//! The kernel's requests, each passed on to the vault.
//!
//! There is no write-back cache: a write reaches the engine before it returns, so its error and
//! its audit event belong to the process that made it.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, Errno, FileHandle, Filesystem, FopenFlags, INodeNo, InitFlags, IoctlFlags, KernelConfig,
    LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectoryPlus,
    ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLock, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite,
    ReplyXattr, Request, RequestId, TimeOrNow, WriteFlags,
};
use strongroom_access::Error;
use strongroom_engine::{self as engine, AttributeChanges, FileLock, Ino, Kind, NewNode};

use super::Handler;
use super::locks::Asked;
use crate::convert::{self, Allocation, caller, errno, open_file};
use crate::{caller, reply};

const MAX_WRITE_BYTES: u32 = 1 << 20;

impl Filesystem for Handler {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Not `FUSE_ATOMIC_O_TRUNC`: the kernel would have a running program emptied, and only
        // then refuse the open.
        let optional = InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_CACHE_SYMLINKS;
        // The kernel enforces ACLs. It leaves the umask to the vault, since a default ACL overrides it.
        let needed = InitFlags::FUSE_DO_READDIRPLUS | InitFlags::FUSE_POSIX_ACL | InitFlags::FUSE_DONT_MASK;
        let locks = InitFlags::FUSE_POSIX_LOCKS | InitFlags::FUSE_FLOCK_LOCKS;
        let needed = if self.vault.unaudited().keeps_locks() { needed | locks } else { needed };
        config
            .add_capabilities(needed | optional & config.capabilities())
            .map_err(|lacking| io::Error::other(format!("the kernel lacks {lacking:?}")))?;
        config.set_max_write(MAX_WRITE_BYTES).map_err(|_| io::Error::other("the write size was refused"))?;
        self.skips_opendir = config.capabilities().contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT);
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _worker = self.workers.begin(request);
        self.look_up(request, Ino(parent.0), name, reply);
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        self.give_back(Ino(ino.0), count);
        // The worker must not park, since this may be one of a batch that must not be left half done.
        self.workers.linger();
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _worker = self.workers.begin(request);
        let found = self.vault.attributes(Ino(ino.0));
        if found == Err(Error::Stale) {
            // It may be an opening's check of permissions, whose second try does not catch up.
            self.vault.catch_up();
            self.retries.expect(request);
        }
        reply::attr(reply, self.shown(), found);
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _ctime: Option<SystemTime>,
        _: Option<FileHandle>,
        _crtime: Option<SystemTime>,
        _chgtime: Option<SystemTime>,
        _bkuptime: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_privileges: bool,
        reply: ReplyAttr,
    ) {
        let _worker = self.workers.begin(request);
        let changes = AttributeChanges {
            permissions: mode.map(convert::permissions),
            uid: uid.map(|uid| self.vault.ids().stored_uid(uid)),
            gid: gid.map(|gid| self.vault.ids().stored_gid(gid)),
            size,
            accessed: accessed.map(convert::time),
            modified: modified.map(convert::time),
            drop_privileges,
        };
        reply::attr(reply, self.shown(), self.vault.set_attributes(caller(request), Ino(ino.0), &changes));
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        let _worker = self.workers.begin(request);
        reply::data(reply, self.vault.read_link(Ino(ino.0)));
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _worker = self.workers.begin(request);
        let Some(kind) = Kind::of_mode(mode) else { return reply.error(Errno::EINVAL) };
        self.make(
            request,
            parent,
            name,
            &NewNode { device, ..self.mounter.node(kind, mode, umask, owner) },
            reply,
        );
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _worker = self.workers.begin(request);
        self.make(request, parent, name, &self.mounter.node(Kind::Directory, mode, umask, owner), reply);
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _worker = self.workers.begin(request);
        let (target, node) =
            (target.as_os_str().as_bytes(), self.mounter.node(Kind::Symlink, 0o777, 0, owner));
        self.make(request, parent, name, &NewNode { target, ..node }, reply);
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _drop_privileges: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _worker = self.workers.begin(request);
        let node = self.mounter.node(Kind::File, mode, umask, owner);
        self.create_file(request, (Ino(parent.0), name), &node, OpenFlags(flags), reply);
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _drop_privileges: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _worker = self.workers.begin(request);
        let node = self.mounter.node(Kind::File, mode, umask, owner);
        self.created(
            self.vault.create_nameless(caller(request), Ino(parent.0), &node),
            OpenFlags(flags),
            reply,
        );
    }

    fn link(&self, request: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _worker = self.workers.begin(request);
        let linked = self.vault.link(caller(request), Ino(ino.0), Ino(parent.0), name.as_bytes());
        linked.iter().for_each(|linked| self.note_name(linked.ino, Ino(parent.0), name.as_bytes()));
        reply::entry(reply, self.shown(), linked);
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _worker = self.workers.begin(request);
        reply::empty(reply, self.vault.unlink(caller(request), Ino(parent.0), name.as_bytes()));
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _worker = self.workers.begin(request);
        reply::empty(reply, self.vault.remove_directory(caller(request), Ino(parent.0), name.as_bytes()));
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let _worker = self.workers.begin(request);
        let Some(mode) = convert::rename_mode(flags) else { return reply.error(Errno::EINVAL) };
        let (from, to) = ((Ino(parent.0), name.as_bytes()), (Ino(new_parent.0), new_name.as_bytes()));
        reply::empty(reply, self.move_name(request, from, to, mode));
    }

    fn open(
        &self,
        request: &Request,
        ino: INodeNo,
        flags: OpenFlags,
        _drop_privileges: bool,
        reply: ReplyOpen,
    ) {
        let _worker = self.workers.begin(request);
        self.open_file(request, Ino(ino.0), flags, reply);
    }

    fn read(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let _worker = self.workers.begin(request);
        reply::data(reply, self.vault.read(open_file(ino, handle), offset, size));
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        opened: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let _worker = self.workers.begin(request);
        let options = convert::write_options(flags, opened);
        if options.was_mapped {
            // The program has made this write already, so it waits however that ends.
            caller::work_for(0);
        }
        match self.vault.write(caller(request), open_file(ino, handle), offset, data, options) {
            Ok(()) => reply.written(u32::try_from(data.len()).unwrap_or(MAX_WRITE_BYTES)),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let _worker = self.workers.begin(request);
        let Some(Allocation { zero, extend }) = convert::allocation(mode) else {
            return reply.error(Errno::EOPNOTSUPP);
        };
        let file = open_file(ino, handle);
        reply::empty(reply, self.vault.allocate(caller(request), file, offset, length, zero, extend));
    }

    fn lseek(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let _worker = self.workers.begin(request);
        self.seek(Ino(ino.0), offset, whence, reply);
    }

    fn flush(&self, request: &Request, ino: INodeNo, _: FileHandle, owner: LockOwner, reply: ReplyEmpty) {
        let _worker = self.workers.begin(request);
        reply::empty(reply, self.vault.unlock(Ino(ino.0), &FileLock::whole(owner.0, false)));
    }

    fn getlk(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        start: u64,
        end: u64,
        kind: i32,
        process: u32,
        reply: ReplyLock,
    ) {
        let _worker = self.workers.begin(request);
        self.test_lock(&Asked::new(Ino(ino.0), handle, owner, Some((start, end)), kind, process), reply);
    }

    fn setlk(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        start: u64,
        end: u64,
        kind: i32,
        process: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let _worker = self.workers.begin(request);
        self.set_lock(
            request,
            Asked::new(Ino(ino.0), handle, owner, Some((start, end)), kind, process),
            waits,
            reply,
        );
    }

    fn flock(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        kind: i32,
        process: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let _worker = self.workers.begin(request);
        self.set_lock(request, Asked::new(Ino(ino.0), handle, owner, None, kind, process), waits, reply);
    }

    fn interrupt(&self, _: &Request, interrupted: RequestId) -> Result<(), Errno> {
        // One that is not waiting yet is passed on again when its handler returns.
        self.waiting.interrupt(interrupted);
        Ok(())
    }

    fn release(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _flush: bool,
        reply: ReplyEmpty,
    ) {
        let _worker = self.workers.begin(request);
        self.vault.close(open_file(ino, handle));
        reply.ok();
    }

    fn fsync(&self, request: &Request, ino: INodeNo, _: FileHandle, _datasync: bool, reply: ReplyEmpty) {
        let _worker = self.workers.begin(request);
        reply::empty(reply, self.vault.sync(Ino(ino.0)));
    }

    fn fsyncdir(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        datasync: bool,
        reply: ReplyEmpty,
    ) {
        self.fsync(request, ino, handle, datasync, reply);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        match self.skips_opendir {
            true => reply.error(Errno::ENOSYS),
            false => reply.opened(FileHandle(0), FopenFlags::empty()),
        }
    }

    fn readdirplus(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        reply: ReplyDirectoryPlus,
    ) {
        let _worker = self.workers.begin(request);
        self.list(Ino(ino.0), offset, reply);
    }

    fn ioctl(
        &self,
        request: &Request,
        _: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        _: u32,
        _: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        // Many programs ask of every file that they open whether it is a terminal.
        let _worker = self.workers.begin(request);
        reply.error(Errno::ENOTTY);
    }

    fn statfs(&self, request: &Request, ino: INodeNo, reply: ReplyStatfs) {
        let _worker = self.workers.begin(request);
        reply::space(reply, self.vault.space(Ino(ino.0)));
    }

    fn getxattr(&self, request: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let _worker = self.workers.begin(request);
        let Some(name) = convert::xattr_name(name) else { return reply.error(Errno::EOPNOTSUPP) };
        reply::xattr(reply, room, self.vault.xattr(Ino(ino.0), name));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let _worker = self.workers.begin(request);
        reply::xattr(reply, room, self.vault.xattr_names(Ino(ino.0)));
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _position: u32,
        reply: ReplyEmpty,
    ) {
        let _worker = self.workers.begin(request);
        let Some(mode) = convert::xattr_mode(flags) else { return reply.error(Errno::EINVAL) };
        let Some(name) = convert::xattr_name(name) else { return reply.error(Errno::EOPNOTSUPP) };
        reply::empty(reply, self.vault.set_xattr(caller(request), Ino(ino.0), name, value, mode));
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _worker = self.workers.begin(request);
        let Some(name) = convert::xattr_name(name) else { return reply.error(Errno::EOPNOTSUPP) };
        // `cp -p` and `setfacl -b` remove an ACL without asking whether there is one. That is no failure, and no event.
        if !name.starts_with(b"user.") {
            self.vault.catch_up();
            if self.vault.xattr(Ino(ino.0), name) == Err(Error::Vault(engine::Error::NoAttribute)) {
                return reply.ok();
            }
        }
        reply::empty(reply, self.vault.remove_xattr(caller(request), Ino(ino.0), name));
    }
}
