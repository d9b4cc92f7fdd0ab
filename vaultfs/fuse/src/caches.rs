//! Keeps the kernel's caches right while other mounts change the vault.
//!
//! Names and attributes then last only briefly, and no file's pages outlive its next opening. That
//! leaves open files and listings, which are dropped here when they may be stale.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, SystemTime};

use fuser::{INodeNo, Notifier};
use parking_lot::Mutex;
use strongroom_access::AuditedVault;
use strongroom_engine::{Error, Frozen, Ino, Kind, Outside, Result, Vault};

use crate::shown_names::{Changed, Name, ShownNames};

/// While nothing changes the vault but the kernel that mounted it.
const ALONE: Duration = Duration::from_hours(24);
pub(crate) const SHARED: Duration = Duration::from_millis(500);
/// Between two rounds of looking for what is stale, since others may commit hundreds of times a second.
const LEAST_PAUSE: Duration = Duration::from_millis(100);

/// It cannot be called back, so it is short. Beside others, `mkdir -p` must see what made its `mkdir` fail.
pub(crate) fn lifetime_of_absence(vault: &AuditedVault) -> Duration {
    if vault.is_shared() { Duration::ZERO } else { 2 * SHARED }
}

pub(crate) fn lifetime(vault: &AuditedVault) -> Duration {
    if vault.is_shared() { SHARED } else { ALONE }
}

#[derive(Default)]
pub(crate) struct Caches {
    notifier: OnceLock<Notifier>,
    pub(crate) names: ShownNames,
    /// When each had last changed, as of the last time that stale pages were dropped.
    open_files: Mutex<HashMap<Ino, Option<SystemTime>>>,
    /// How often others have changed the vault, and for how many of those times the kernel has been told.
    outside_changes: (AtomicU64, AtomicU64),
    /// The directories that have been listed since others last changed anything.
    listed: Mutex<HashSet<Ino>>,
    /// The vault as the kernel was told to keep it for long, until it is told otherwise.
    long_lived: Mutex<Option<Frozen>>,
}

type Names = Vec<Name>;

/// All that the kernel may have cached.
fn gather(vault: &Vault, names_of: impl Fn(Ino) -> Result<Names>) -> Vec<(Ino, Names)> {
    [Ino::ROOT].into_iter().chain(vault.held()).map(|ino| (ino, names_of(ino).unwrap_or_default())).collect()
}

impl Caches {
    /// The kernel is told from a thread of its own, since it may wait for requests that wait for the lease.
    pub(crate) fn keep_right(self: &Arc<Self>, notifier: Notifier, audited: &Arc<AuditedVault>) {
        let vault = audited.unaudited();
        self.notifier.get_or_init(|| notifier);
        let (wake, wakes) = mpsc::sync_channel(1);
        let (caches, weak) = (self.clone(), Arc::downgrade(vault));
        vault.on_outside_change(move |what| {
            // Now, since another mount could rename things later. Reading the names here would hold up the lease.
            if let Some(vault) = weak.upgrade().filter(|_| what == Outside::Expected) {
                *caches.long_lived.lock() = Some(vault.freeze());
            }
            caches.outside_changes.0.fetch_add(1, Ordering::SeqCst);
            // If it is full, the thread is about to wake anyway.
            let _ = wake.try_send(());
        });
        let (caches, weak) = (self.clone(), Arc::downgrade(audited));
        std::thread::spawn(move || caches.run(&wakes, &weak));
    }

    pub(crate) fn note_listing(&self, directory: Ino) {
        self.listed.lock().insert(directory);
    }

    /// Has the kernel ask for a file's size before it next reads.
    pub(crate) fn drop_attributes(&self, ino: Ino) {
        self.drop_from(ino, -1);
    }

    /// Whether others have changed anything of which the kernel may not have been told.
    pub(crate) fn are_behind(&self) -> bool {
        self.outside_changes.1.load(Ordering::SeqCst) != self.outside_changes.0.load(Ordering::SeqCst)
    }

    /// Drops the pages of each open file that has changed. The kernel may need a worker for that, so none may call this.
    pub(crate) fn refresh_open_files(&self, audited: &AuditedVault) {
        let (mut told, vault) = (self.open_files.lock(), audited.unaudited());
        let now = audited
            .open_files()
            .into_iter()
            .map(|ino| (ino, vault.attributes(ino).ok().map(|inode| inode.changed)));
        let before = std::mem::replace(&mut *told, now.collect());
        told.iter()
            .filter(|(ino, time)| before.get(ino) != Some(time))
            .for_each(|(ino, _)| self.drop_from(*ino, 0));
    }

    fn run(&self, wakes: &Receiver<()>, audited: &Weak<AuditedVault>) {
        let mut directories = Changed::new();
        while let Some(audited) = wakes.recv().ok().and_then(|()| audited.upgrade()) {
            let (vault, changes) = (audited.unaudited(), self.outside_changes.0.load(Ordering::SeqCst));
            let long_lived = self.long_lived.lock().take();
            // Its names are read first, since it keeps space from being reclaimed.
            if let Some(long_lived) = long_lived.map(|before| gather(vault, |ino| before.names(ino))) {
                self.expire(&long_lived);
                for (ino, names) in &long_lived {
                    names.first().inspect(|(parent, name)| self.names.note(*ino, *parent, name));
                }
                // Again, for the answers that were on their way to the kernel.
                std::thread::sleep(SHARED);
                let since = gather(vault, |ino| vault.names(ino));
                [long_lived, since].iter().for_each(|inodes| self.expire(inodes));
            }
            let listed = std::mem::take(&mut *self.listed.lock());
            listed.into_iter().for_each(|directory| self.drop_from(directory, 0));
            self.refresh_open_files(&audited);
            self.names
                .newly_lost(vault, &mut directories)
                .iter()
                .for_each(|(ino, name)| self.withdraw(vault, *ino, name));
            self.outside_changes.1.store(changes, Ordering::SeqCst);
            drop(audited);
            std::thread::sleep(LEAST_PAUSE);
        }
    }

    /// Telling the kernel of a removal raises the one inotify event that FUSE can raise, `IN_DELETE_SELF`.
    fn withdraw(&self, vault: &Vault, ino: Ino, (parent, name): &Name) {
        let Some(kernel) = self.notifier.get() else { return };
        // That drops whatever the kernel has under the name, and a program may be working in a new directory there.
        let is_directory_now =
            || vault.kind_of(*parent, name).is_ok_and(|kind| kind == Some(Kind::Directory));
        let (parent, text) = (INodeNo(parent.0), OsStr::from_bytes(name));
        // Both fail if nothing is cached, which is the aim.
        let _ = match vault.check_kept(ino) {
            Err(Error::NotFound) if !is_directory_now() => kernel.delete(parent, INodeNo(ino.0), text),
            _ => kernel.expire_entry(parent, text),
        };
    }

    fn expire(&self, inodes: &[(Ino, Names)]) {
        let Some(kernel) = self.notifier.get() else { return };
        for (ino, names) in inodes {
            for (parent, name) in names {
                let (parent, name) = (INodeNo(parent.0), OsStr::from_bytes(name));
                // Before Linux 6.2 a name can only be dropped. Both fail if nothing is cached, which is the aim.
                let _ = kernel.expire_entry(parent, name).or_else(|_| kernel.inval_entry(parent, name));
            }
            self.drop_from(*ino, 0);
        }
    }

    /// Drops an inode's attributes, and its pages unless `offset` is negative.
    fn drop_from(&self, ino: Ino, offset: i64) {
        // It fails if the kernel has nothing cached, which is the aim.
        let _ = self.notifier.get().map(|kernel| kernel.inval_inode(INodeNo(ino.0), offset, 0));
    }
}
