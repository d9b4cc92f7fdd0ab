//! The kernel's requests, each passed to the engine.
//!
//! There is no write-back cache: a write reaches the engine before it returns, so its error and
//! its audit event belong to the process that made it.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags, IoctlFlags,
    KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite,
    ReplyXattr, Request, TimeOrNow, WriteFlags,
};
use rustix::fs::OFlags;
use strongroom_common::text;
use strongroom_engine::{AttributeChanges, Attributes, Error, Ino, Kind, MAX_NAME_BYTES, NewNode, Vault};

use crate::audit::{self, Audit, Recorder, Subject};
use crate::caches::{self, Caches};
use crate::convert::{self, Allocation, Mounter};
use crate::crew::Crew;
use crate::listing;
use crate::reply;
use crate::usage::Usage;

const MAX_WRITE_BYTES: u32 = 1 << 20;
const BLOCK_BYTES: u32 = 4096;
const SEEK_DATA: i32 = 3;
const SEEK_HOLE: i32 = 4;

pub(crate) struct Handler {
    vault: Arc<Vault>,
    audit: Audit,
    mounter: Mounter,
    usage: Arc<Usage>,
    caches: Arc<Caches>,
    crew: Arc<Crew>,
    /// Whether the kernel can list directories without opening them, which saves two trips.
    skips_opendir: bool,
}

impl Handler {
    pub(crate) fn new(
        vault: Arc<Vault>,
        recorder: Arc<dyn Recorder>,
        usage: Arc<Usage>,
        caches: Arc<Caches>,
        crew: Arc<Crew>,
    ) -> Self {
        let audit = Audit::new(vault.clone(), recorder, usage.clone());
        Self { vault, audit, mounter: Mounter::current(), usage, caches, crew, skips_opendir: false }
    }

    /// How attributes are shown to the kernel, and for how long it may keep them.
    fn shown(&self) -> (Mounter, Duration) {
        (self.mounter, caches::lifetime(&self.vault))
    }

    /// For requests that leave no event unless they meet damage.
    fn quietly<T>(&self, ino: INodeNo, act: impl FnOnce(Ino) -> Result<T, Error>) -> Result<T, Errno> {
        self.usage.admit()?;
        act(Ino(ino.0)).map_err(|error| self.audit.failed(Subject::Inode(Ino(ino.0)), error))
    }

    fn make(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        node: &NewNode,
    ) -> Result<Attributes, Errno> {
        let (parent, name) = (Ino(parent.0), name.as_bytes());
        self.audit.run(request, audit::CREATE, Subject::Name(parent, name), |event| {
            event.set("type", convert::kind_name(node.kind));
            self.vault.create(parent, name, node).inspect(|made| event.file = Some(made.ino.0))
        })
    }

    fn remove(&self, request: &Request, parent: INodeNo, name: &OsStr, directory: bool) -> Result<(), Errno> {
        let (parent, name) = (Ino(parent.0), name.as_bytes());
        let remove = if directory { Vault::remove_directory } else { Vault::unlink };
        self.audit.run(request, audit::REMOVE, Subject::Name(parent, name), |event| {
            remove(&self.vault, parent, name).map(|ino| event.file = Some(ino.0))
        })
    }

    fn change_xattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        act: impl FnOnce(Ino, &[u8]) -> Result<(), Error>,
    ) -> Result<(), Errno> {
        let (ino, name) = (Ino(ino.0), convert::user_xattr(name)?);
        self.audit.run(request, audit::ATTRIBUTES, Subject::Inode(ino), |event| {
            event.set("xattr", text::from_name_bytes(name));
            act(ino, name)
        })
    }
}

impl Filesystem for Handler {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Not `FUSE_ATOMIC_O_TRUNC`: the kernel would have a running program emptied, and only
        // then refuse the open.
        let optional = InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_CACHE_SYMLINKS;
        config
            .add_capabilities(InitFlags::FUSE_DO_READDIRPLUS | optional & config.capabilities())
            .map_err(|lacking| io::Error::other(format!("the kernel lacks {lacking:?}")))?;
        config.set_max_write(MAX_WRITE_BYTES).map_err(|_| io::Error::other("the write size was refused"))?;
        self.skips_opendir = config.capabilities().contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT);
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _shift = self.crew.begin(request);
        let (parent, name) = (Ino(parent.0), name.as_bytes());
        if let Err(errno) = self.usage.admit() {
            return reply.error(errno);
        }
        match self.vault.lookup(parent, name) {
            // Inode 0 lets the kernel remember that there is no such name.
            Err(Error::NotFound) => {
                reply.entry(
                    &caches::lifetime_of_absence(&self.vault),
                    &self.mounter.placeholder(Ino(0), Kind::File),
                    Generation(0),
                );
            }
            found => reply::entry(
                reply,
                self.shown(),
                found.map_err(|error| self.audit.failed(Subject::Name(parent, name), error)),
            ),
        }
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        self.vault.release(Ino(ino.0), count);
        // No shift, since this may be one of a batch that must not be left half done.
        self.crew.linger();
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _shift = self.crew.begin(request);
        reply::attr(reply, self.shown(), self.quietly(ino, |ino| self.vault.attributes(ino)));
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
        let _shift = self.crew.begin(request);
        let changes = AttributeChanges {
            permissions: mode.map(convert::permissions),
            uid: uid.map(|uid| self.mounter.stored_uid(uid)),
            gid: gid.map(|gid| self.mounter.stored_gid(gid)),
            size,
            accessed: accessed.map(convert::time),
            modified: modified.map(convert::time),
            drop_privileges,
        };
        let (ino, action) = (Ino(ino.0), if size.is_some() { audit::WRITE } else { audit::ATTRIBUTES });
        let outcome = self.audit.run(request, action, Subject::Inode(ino), |event| {
            changes.permissions.inspect(|bits| event.set("mode", format_args!("{bits:04o}")));
            uid.inspect(|uid| event.set("owner", uid));
            gid.inspect(|gid| event.set("group", gid));
            size.inspect(|size| event.set("size", size));
            accessed.or(modified).inspect(|_| event.set("times", "set"));
            self.vault.set_attributes(ino, &changes)
        });
        reply::attr(reply, self.shown(), outcome);
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        let _shift = self.crew.begin(request);
        reply::data(reply, self.quietly(ino, |ino| self.vault.read_link(ino)));
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _shift = self.crew.begin(request);
        let node = Kind::of_mode(mode).map(|kind| NewNode { device, ..self.mounter.node(kind, mode, owner) });
        reply::entry(
            reply,
            self.shown(),
            node.ok_or(Errno::EINVAL).and_then(|node| self.make(request, parent, name, &node)),
        );
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _shift = self.crew.begin(request);
        reply::entry(
            reply,
            self.shown(),
            self.make(request, parent, name, &self.mounter.node(Kind::Directory, mode, owner)),
        );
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
        let _shift = self.crew.begin(request);
        let node = NewNode {
            target: target.as_os_str().as_bytes(),
            ..self.mounter.node(Kind::Symlink, 0o777, owner)
        };
        reply::entry(reply, self.shown(), self.make(request, parent, name, &node));
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _umask: u32,
        flags: i32,
        _drop_privileges: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _shift = self.crew.begin(request);
        match self.make(request, parent, name, &self.mounter.node(Kind::File, mode, owner)) {
            Ok(made) => reply.created(
                &caches::lifetime(&self.vault),
                &self.mounter.attr(&made),
                Generation(0),
                self.usage.open(made.ino),
                convert::open_flags(OpenFlags(flags), self.vault.is_shared()),
            ),
            // Another mount has just made it. This has the kernel look again, and open that file.
            Err(Errno::EEXIST) if !convert::has_flag(OpenFlags(flags), OFlags::EXCL) => {
                reply.error(Errno::ESTALE)
            }
            Err(errno) => reply.error(errno),
        }
    }

    fn link(&self, request: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _shift = self.crew.begin(request);
        let (ino, parent, name) = (Ino(ino.0), Ino(parent.0), name.as_bytes());
        let outcome = self.audit.run(request, audit::LINK, Subject::Inode(ino), |event| {
            self.audit.note_destination(event, parent, name);
            self.vault.link(ino, parent, name)
        });
        reply::entry(reply, self.shown(), outcome);
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _shift = self.crew.begin(request);
        reply::empty(reply, self.remove(request, parent, name, false));
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _shift = self.crew.begin(request);
        reply::empty(reply, self.remove(request, parent, name, true));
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
        let _shift = self.crew.begin(request);
        let Some(mode) = convert::rename_mode(flags) else { return reply.error(Errno::EINVAL) };
        let displaced = if flags == RenameFlags::RENAME_EXCHANGE { "exchanged" } else { "replaced" };
        let (from, to) = ((Ino(parent.0), name.as_bytes()), (Ino(new_parent.0), new_name.as_bytes()));
        let outcome = self.audit.run(request, audit::RENAME, Subject::Name(from.0, from.1), |event| {
            self.audit.note_destination(event, to.0, to.1);
            let (moved, other) = self.vault.rename(from, to, mode)?;
            event.file = Some(moved.0);
            other.inspect(|other| event.set(displaced, other.0));
            Ok(())
        });
        reply::empty(reply, outcome);
    }

    fn open(
        &self,
        request: &Request,
        ino: INodeNo,
        flags: OpenFlags,
        _drop_privileges: bool,
        reply: ReplyOpen,
    ) {
        let _shift = self.crew.begin(request);
        let ino = Ino(ino.0);
        let outcome = self.audit.run(request, audit::OPEN, Subject::Inode(ino), |event| {
            event.set("access", convert::access_name(flags));
            if self.vault.is_shared() {
                self.caches.drop_attributes(ino);
                // Another mount has removed or replaced it since the kernel looked up its name.
                self.vault.check_kept(ino)?;
            }
            Ok(())
        });
        match outcome {
            Ok(()) => reply.opened(self.usage.open(ino), convert::open_flags(flags, self.vault.is_shared())),
            Err(errno) => reply.error(errno),
        }
    }

    fn read(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let _shift = self.crew.begin(request);
        reply::data(reply, self.quietly(ino, |ino| self.vault.read(ino, offset, size)));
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
        let _shift = self.crew.begin(request);
        let (ino, drop_privileges) = (Ino(ino.0), flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID));
        let was_mapped = flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        let appends = !was_mapped && convert::has_flag(opened, OFlags::APPEND);
        match self.audit.write(request, ino, handle, was_mapped, || match appends {
            true => self.vault.append_as(ino, offset, data, drop_privileges),
            false => self.vault.write_as(ino, offset, data, drop_privileges),
        }) {
            Ok(()) => reply.written(u32::try_from(data.len()).unwrap_or(MAX_WRITE_BYTES)),
            Err(errno) => reply.error(errno),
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
        let _shift = self.crew.begin(request);
        let Some(Allocation { zero, extend }) = convert::allocation(mode) else {
            return reply.error(Errno::EOPNOTSUPP);
        };
        let ino = Ino(ino.0);
        reply::empty(
            reply,
            self.audit.write(request, ino, handle, false, || {
                self.vault.allocate(ino, offset, length, zero, extend)
            }),
        );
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
        let _shift = self.crew.begin(request);
        let found =
            self.quietly(ino, |ino| match (whence, u64::try_from(offset).map_err(|_| Error::PastEnd)?) {
                (SEEK_DATA, offset) => self.vault.next_data(ino, offset),
                (SEEK_HOLE, offset) => self.vault.next_hole(ino, offset),
                _ => Err(Error::Invalid),
            });
        match found {
            Ok(offset) => reply.offset(offset.cast_signed()),
            Err(errno) => reply.error(errno),
        }
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        // The kernel has passed on the file's pages by now, and this tells it to stop asking.
        reply.error(Errno::ENOSYS);
    }

    fn release(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _flush: bool,
        reply: ReplyEmpty,
    ) {
        let _shift = self.crew.begin(request);
        self.audit.close(handle);
        self.usage.close(handle);
        reply.ok();
    }

    fn fsync(&self, request: &Request, ino: INodeNo, _: FileHandle, _datasync: bool, reply: ReplyEmpty) {
        let _shift = self.crew.begin(request);
        reply::empty(reply, self.quietly(ino, |_| Ok(self.vault.sync()?)));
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
        mut reply: ReplyDirectoryPlus,
    ) {
        let _shift = self.crew.begin(request);
        if self.vault.is_shared() {
            self.caches.note_listing(Ino(ino.0));
        }
        match self.quietly(ino, |ino| listing::fill(&self.vault, self.mounter, ino, offset, &mut reply)) {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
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
        let _shift = self.crew.begin(request);
        reply.error(Errno::ENOTTY);
    }

    fn statfs(&self, request: &Request, ino: INodeNo, reply: ReplyStatfs) {
        let _shift = self.crew.begin(request);
        match self.quietly(ino, |_| self.vault.space()) {
            Ok(space) => {
                let whole =
                    space.quota.map_or([space.total, space.free], |quota| [quota.bytes, quota.left()]);
                let [total, unused, free] =
                    [whole[0], whole[1], space.free].map(|bytes| bytes / u64::from(BLOCK_BYTES));
                let name_limit = u32::try_from(MAX_NAME_BYTES).unwrap_or(u32::MAX);
                // There is no table of inodes to run out of, which zero says.
                reply.statfs(total, unused, free, 0, 0, BLOCK_BYTES, name_limit, BLOCK_BYTES);
            }
            Err(errno) => reply.error(errno),
        }
    }

    fn getxattr(&self, request: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let _shift = self.crew.begin(request);
        reply::xattr(
            reply,
            room,
            convert::user_xattr(name).and_then(|name| self.quietly(ino, |ino| self.vault.xattr(ino, name))),
        );
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let _shift = self.crew.begin(request);
        reply::xattr(reply, room, self.quietly(ino, |ino| self.vault.xattr_names(ino)));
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
        let _shift = self.crew.begin(request);
        let Some(mode) = convert::xattr_mode(flags) else { return reply.error(Errno::EINVAL) };
        reply::empty(
            reply,
            self.change_xattr(request, ino, name, |ino, name| self.vault.set_xattr(ino, name, value, mode)),
        );
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _shift = self.crew.begin(request);
        reply::empty(
            reply,
            self.change_xattr(request, ino, name, |ino, name| self.vault.remove_xattr(ino, name)),
        );
    }
}
