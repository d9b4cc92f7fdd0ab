//! [`Storage`] on a [`Disk`].

mod inventory;
mod journal_file;
mod keyrings;
mod locking;
mod readers;
mod reading;
mod resting;
mod salvage;
mod sharing;
mod writing;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use strongroom_common::{Failure, FailureKind, RandomId, Result, SiteId, VaultId};
use strongroom_keys::Signed;
use strongroom_storage::{
    Duplicate, LeaseRequest, LockAnswer, LockRequest, News, NewsQuery, ReadLeaseRequest, Space, Storage,
};
use strongroom_vault_format::{
    Commit, Discard, Head, Journal, Keyring, MAX_COMMIT_BYTES, MAX_KEYRING_BYTES, MAX_PACK_BYTES, PackCounts,
    PackFile, PackId, PackSet, SoundKeyring,
};

pub use self::inventory::Inventory;
use self::journal_file::JournalFile;
pub use self::reading::unreadable;
pub use self::sharing::Writer;
use crate::disk::Disk;
use crate::layout::Layout;
use crate::locks::Locks;
use crate::read_leases::ReadLeases;
use crate::write_lease::WriteLease;

/// One vault's folder. A process keeps at most one of these for each vault.
pub struct VaultStore {
    layout: Layout,
    site: SiteId,
    vault: VaultId,
    /// Read from the disk on first use, and again whenever a client opens the vault.
    state: Mutex<Option<State>>,
    /// Used only under the lock on `state`.
    lease: WriteLease,
    read_leases: Mutex<Option<ReadLeases>>,
    locks: Mutex<Option<Locks>>,
}

struct State {
    /// Without its keys.
    keyring: SoundKeyring,
    head: Head,
    writer: Writer,
    packs: PackCounts,
    journal_first: u64,
    journal_length: usize,
    /// Whether bytes of an unfinished commit follow `journal_length`.
    torn: bool,
    /// Why a commit appended to the journal's file might not be read back. A new file ends that.
    unfit: Option<Failure>,
    /// The next commit, if it was refused for that reason. A checkpoint may follow it all the same.
    refused: Option<(Head, PackCounts)>,
    /// The folder known to exist for each series' next packs.
    pack_folders: [Option<PathBuf>; 3],
}

impl VaultStore {
    /// The folder of `vault`. Whoever gives it a keyring has checked that it is the owner's.
    pub fn new(disk: Arc<dyn Disk>, site: SiteId, vault: VaultId) -> Self {
        let layout = Layout::new(disk, vault);
        let lease = WriteLease::new(layout.clone());
        Self {
            layout,
            site,
            vault,
            state: Mutex::new(None),
            lease,
            read_leases: Mutex::new(None),
            locks: Mutex::new(None),
        }
    }

    /// Makes the vault from its keyring and first commit. One that has any history is kept as it is.
    pub fn create(&self, signed: &Signed<Keyring>, first_frame: &[u8]) -> Result<()> {
        let keyring = Keyring::verify(signed, self.site, self.vault)?;
        let first = Commit::verify(first_frame, self.site, &keyring)?;
        if keyring.membership().is_some_and(|group| group.mark().serial != 1) {
            return Err(FailureKind::Invalid.because("a group starts with its founder alone"));
        }
        if first.head.sequence != 1 || !first.header.checkpoint || first.header.packs != PackCounts::default()
        {
            return Err(
                FailureKind::Invalid.because("a vault starts with a checkpoint, numbered 1, of no packs")
            );
        }
        let (_held, layout) = (self.state.lock(), &self.layout);
        let has_history =
            !layout.journals()?.is_empty() || !layout.packs_beyond(PackCounts::default())?.is_empty();
        if has_history
            && self.soundest_keyring().is_ok_and(|(_, kept)| kept.group.is_some() != keyring.group.is_some())
        {
            return Err(FailureKind::Conflict.because(
                "the store has a vault of that name that the registry has forgotten; `strongroom group create` takes up a group, and `vault create` a personal vault",
            ));
        }
        if !has_history {
            self.publish_keyring(signed)?;
            layout.create_folders_for(&layout.journal(1))?;
            self.start_journal(1, first_frame, first_frame)?;
        }
        Ok(())
    }

    /// The newest commit.
    pub fn head(&self) -> Result<Head> {
        Ok(self.state()?.head)
    }

    /// A pack's file, open for reading. Only sealed ones are lent, since only a discard removes those, and it recalls them.
    pub fn lend_pack(&self, pack: PackId) -> Option<std::fs::File> {
        // A read does not wait for a commit's flush. The next one can borrow.
        let is_sealed = self.state.try_lock()?.as_ref()?.packs.includes(pack);
        is_sealed.then(|| self.layout.disk.lend(&self.layout.pack(pack)))?
    }

    fn state(&self) -> Result<MappedMutexGuard<'_, State>> {
        let mut slot = self.state.lock();
        let state = slot.take().map_or_else(|| self.load().inspect(|_| self.lease.load()), Ok)?;
        Ok(MutexGuard::map(slot, |slot| slot.insert(state)))
    }

    /// Drops what was read of the vault, so that its next use reads it again.
    fn unload(&self, slot: &mut Option<State>) {
        *slot = None;
        self.lease.unload();
    }

    /// The caller has the vault's state loaded and locked.
    fn is_being_written(&self) -> bool {
        self.lease.is_live(Instant::now())
    }

    fn load(&self) -> Result<State> {
        let keyring = Keyring::verify(&self.keyring()?, self.site, self.vault)?;
        let JournalFile { first: journal_first, bytes: file, fault } = self.newest_journal()?;
        let journal = Journal::verify(&file, self.site, &keyring)?;
        if journal.first().head.sequence != journal_first {
            return Err(FailureKind::Integrity.because("the newest journal file is an older one renamed"));
        }
        // A process that was killed may have written a commit without flushing it. It must be
        // durable before a retry is acknowledged.
        self.layout.disk.truncate(&self.layout.journal(journal_first), file.len() as u64)?;
        self.layout.flush_name(&self.layout.journal(journal_first))?;
        // If this fails, a check reports the copy.
        let _ = self.refresh_spare_checkpoint(&journal, &keyring);
        Ok(State {
            head: journal.last().head,
            writer: Writer::of(&journal.last().header),
            packs: journal.last().header.packs,
            journal_first,
            journal_length: journal.length(),
            torn: file.len() > journal.length(),
            unfit: fault,
            refused: None,
            keyring: keyring.without_keys(),
            pack_folders: Default::default(),
        })
    }
}

impl Storage for VaultStore {
    fn keyring(&self) -> Result<Signed<Keyring>> {
        Keyring::parse(&self.read(&self.layout.keyring(), 0, MAX_KEYRING_BYTES, "the vault's keyring")?)
    }

    fn journal(&self) -> Result<Vec<u8>> {
        // Loading afresh flushes what is about to be shown, and notices a store that was restored.
        let mut slot = self.state.lock();
        match (self.load(), slot.as_mut().filter(|_| self.is_being_written())) {
            // A writer at work has the whole vault in hand, and replaces a damaged journal with a
            // checkpoint once its next commit is refused.
            (Ok(fresh), Some(writing)) if fresh.head != writing.head => {
                let message = format!("the journal no longer ends at commit {}", writing.head.sequence);
                writing.unfit = Some(FailureKind::Integrity.because(message));
            }
            (Err(failure), Some(writing)) => {
                if failure.kind() == FailureKind::Integrity {
                    writing.unfit = Some(failure.clone());
                }
                return Err(failure);
            }
            (Ok(fresh), _) => {
                *slot = Some(fresh);
                self.lease.load();
            }
            (Err(failure), None) => {
                self.unload(&mut slot);
                return Err(failure);
            }
        }
        Ok(self.newest_journal()?.bytes)
    }

    fn journal_from(&self, first: u64, offset: usize) -> Result<Vec<u8>> {
        self.end_of_journal(first, offset)
    }

    fn news(&self, query: &NewsQuery) -> Result<News> {
        self.state().map(|state| self.lease.news(query, state.head, state.keyring.digest(), Instant::now()))
    }

    fn read_pack(&self, pack: PackId, offset: u64, length: usize) -> Result<Vec<u8>> {
        if length > MAX_PACK_BYTES {
            return Err(FailureKind::Invalid.because(format!("a read is at most {MAX_PACK_BYTES} bytes")));
        }
        self.read(&self.layout.pack(pack), offset, length, format_args!("pack {pack}"))
    }

    fn duplicate(&self, which: Duplicate) -> Result<Vec<u8>> {
        match which {
            Duplicate::SpareKeyring => {
                self.read(&self.layout.spare_keyring(), 0, MAX_KEYRING_BYTES, "the file")
            }
            Duplicate::Checkpoint => self.first_frame(),
            Duplicate::SpareCheckpoint => {
                self.read(&self.layout.spare_checkpoint(), 0, MAX_COMMIT_BYTES, "the file")
            }
        }
    }

    fn list_packs(&self, first: PackId) -> Result<Vec<PackFile>> {
        // One that cannot be measured is listed all the same: whoever reads it learns why.
        let measured =
            |pack| PackFile { pack, bytes: self.layout.disk.length(&self.layout.pack(pack)).unwrap_or(0) };
        Ok(self.layout.packs_from(first)?.into_iter().map(measured).collect())
    }

    fn take_read_lease(&self, reader: RandomId, request: &ReadLeaseRequest) -> Result<()> {
        self.with_read_leases(|read_leases| read_leases.put(reader, request))
    }

    fn end_read_lease(&self, reader: RandomId) -> Result<()> {
        self.with_read_leases(|read_leases| {
            read_leases.remove(reader);
            Ok(())
        })
    }

    fn leased_packs(&self, with_absent: bool) -> Result<PackSet> {
        self.with_read_leases(|leases| {
            Ok(if with_absent { leases.packs_with_absent() } else { leases.packs() })
        })
    }

    fn lock(&self, request: &LockRequest) -> Result<LockAnswer> {
        self.answer_lock_request(request)
    }

    fn space(&self) -> Result<Space> {
        Ok(self.layout.disk.space()?)
    }

    fn acquire(&self, request: &LeaseRequest) -> Result<()> {
        self.grant_lease(request)
    }

    fn renew(&self, lease: RandomId) -> Result<()> {
        self.leased(lease).map(drop)
    }

    fn release(&self, lease: RandomId) -> Result<()> {
        let _state = self.state()?;
        Ok(self.lease.release(lease)?)
    }

    fn write_pack(&self, lease: RandomId, pack: PackId, file: &[u8]) -> Result<()> {
        self.store_pack(lease, pack, file)
    }

    fn commit(&self, lease: RandomId, frame: &[u8]) -> Result<()> {
        self.store_commit(lease, frame)
    }

    fn discard(&self, order: &Signed<Discard>) -> Result<()> {
        self.discard_packs(order)
    }

    fn salvage(&self) -> Result<()> {
        self.salvage_files()
    }
}
