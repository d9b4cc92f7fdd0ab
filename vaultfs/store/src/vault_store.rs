//! [`Storage`] on a [`Disk`].

use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use strongroom_common::versioned::Format;
use strongroom_common::{Context, FailureKind, RandomId, Result, SiteId, VaultId};
use strongroom_keys::{PublicKey, Signed, Verified};

use crate::layout::Layout;
use crate::lease::Lease;
use crate::{
    Commit, Disk, Head, Journal, Keyring, LeaseRequest, MAX_JOURNAL_BYTES, MAX_PACK_BYTES, PackCounts,
    PackId, Series, Space, Storage,
};

const MAX_JSON_BYTES: usize = 1 << 20;
/// The newest journal and the one before, which ends in the state that the newest starts from.
const JOURNALS_KEPT: usize = 2;

/// One vault's folder. A process keeps at most one of these for each vault.
pub struct VaultStore {
    layout: Layout,
    site: SiteId,
    vault: VaultId,
    owner: PublicKey,
    /// Read from the disk on first use, and again whenever a client opens the vault.
    state: Mutex<Option<State>>,
}

struct State {
    keyring: Verified<Keyring>,
    head: Head,
    packs: PackCounts,
    journal_first: u64,
    journal_length: usize,
    /// Whether bytes of an unfinished commit follow `journal_length`.
    torn: bool,
    lease: Option<Lease>,
    /// The folder known to exist for each series' next packs.
    pack_folders: [Option<PathBuf>; 2],
}

impl VaultStore {
    /// The folder of `vault`, whose keyring and commits `owner` must have signed.
    pub fn new(disk: Arc<dyn Disk>, site: SiteId, vault: VaultId, owner: PublicKey) -> Self {
        Self { layout: Layout::new(disk, vault), site, vault, owner, state: Mutex::new(None) }
    }

    /// Makes the vault from its keyring and first commit. One that has any history is kept as it is.
    pub fn create(&self, signed: &Signed<Keyring>, first_frame: &[u8]) -> Result<()> {
        let keyring = Keyring::verify(signed, self.site, self.vault, &self.owner)?;
        let first = Commit::verify(first_frame, self.site, &keyring)?;
        if first.head.sequence != 1 || !first.header.checkpoint || first.header.packs != PackCounts::default()
        {
            return Err(
                FailureKind::Invalid.because("a vault starts with a checkpoint, numbered 1, of no packs")
            );
        }
        let (_held, layout) = (self.state.lock(), &self.layout);
        if layout.journals()?.is_empty() && layout.packs_beyond(PackCounts::default())?.is_empty() {
            layout.prepare_staging()?;
            layout.stage(signed.to_json().as_bytes())?.publish(&layout.keyring())?;
            layout.create_folders_for(&layout.journal(1))?;
            layout.stage(first_frame)?.publish(&layout.journal(1))?;
        }
        Ok(())
    }

    /// The newest commit.
    pub fn head(&self) -> Result<Head> {
        Ok(self.state()?.head)
    }

    fn state(&self) -> Result<MappedMutexGuard<'_, State>> {
        let mut slot = self.state.lock();
        let state = slot.take().map_or_else(|| self.load(), Ok)?;
        Ok(MutexGuard::map(slot, |slot| slot.insert(state)))
    }

    fn load(&self) -> Result<State> {
        let keyring = Keyring::verify(&self.keyring()?, self.site, self.vault, &self.owner)?;
        let (journal_first, file) = self.newest_journal()?;
        let journal = Journal::verify(&file, self.site, &keyring)?;
        if journal.commits()[0].head.sequence != journal_first {
            return Err(FailureKind::Integrity.because("the newest journal file is an older one renamed"));
        }
        // A process that was killed may have written a commit without flushing it. It must be
        // durable before a retry is acknowledged.
        self.layout.disk.truncate(&self.layout.journal(journal_first), file.len() as u64)?;
        self.layout.flush_name(&self.layout.journal(journal_first))?;
        let lease = match self.layout.disk.read(&self.layout.lease(), 0, MAX_JSON_BYTES) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            // An unreadable lease admits nobody, which is safe, and must not lock the vault.
            found => Lease::from_json(&found?).ok(),
        };
        Ok(State {
            head: journal.last().head,
            packs: journal.last().header.packs,
            journal_first,
            journal_length: journal.length(),
            torn: file.len() > journal.length(),
            keyring,
            lease,
            pack_folders: [None, None],
        })
    }

    fn newest_journal(&self) -> Result<(u64, Vec<u8>)> {
        let first = self.layout.journals()?.pop();
        let first = first.ok_or_else(|| FailureKind::Integrity.because("the vault's journal is missing"))?;
        Ok((first, self.layout.disk.read(&self.layout.journal(first), 0, MAX_JOURNAL_BYTES)?))
    }

    fn leased(&self, id: RandomId) -> Result<MappedMutexGuard<'_, State>> {
        let mut state = self.state()?;
        let lease = state.lease.as_mut().filter(|lease| lease.is(id));
        lease
            .ok_or_else(|| FailureKind::Conflict.because("another mount has taken over writing this vault"))?
            .renew();
        Ok(state)
    }

    fn check_packs_arrived(&self, before: PackCounts, after: PackCounts) -> Result<()> {
        for series in Series::ALL {
            for number in before.of(series)..after.of(series) {
                self.read_pack(PackId { series, number }, 0, 0)?;
            }
        }
        Ok(())
    }

    fn append(&self, state: &mut State, frame: &[u8]) -> Result<()> {
        if state.journal_length + frame.len() > MAX_JOURNAL_BYTES {
            return Err(
                FailureKind::Invalid.because("the journal is full; the next commit must be a checkpoint")
            );
        }
        let (file, end) = (self.layout.journal(state.journal_first), state.journal_length as u64);
        if state.torn {
            self.layout.disk.truncate(&file, end)?;
        }
        if let Err(error) = self.layout.disk.write(&file, end, frame) {
            // After a failed flush the kernel may show bytes that the disk lacks, so they are cut
            // off rather than read back.
            state.torn = self.layout.disk.truncate(&file, end).is_err();
            return Err(error.into());
        }
        state.torn = false;
        state.journal_length += frame.len();
        Ok(())
    }

    fn start_journal(&self, state: &mut State, first: u64, frame: &[u8]) -> Result<()> {
        self.layout.stage(frame)?.publish(&self.layout.journal(first))?;
        (state.journal_first, state.journal_length, state.torn) = (first, frame.len(), false);
        // The commit is durable. A journal that cannot be removed now goes at the next checkpoint.
        for old in self.layout.journals().unwrap_or_default().into_iter().rev().skip(JOURNALS_KEPT) {
            let _ = self.layout.disk.remove(&self.layout.journal(old));
        }
        Ok(())
    }
}

impl Storage for VaultStore {
    fn keyring(&self) -> Result<Signed<Keyring>> {
        match self.layout.disk.read(&self.layout.keyring(), 0, MAX_JSON_BYTES) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                Err(FailureKind::Integrity.because("the vault's keyring is missing"))
            }
            json => Signed::from_json(&json?).map_err(|failure| failure.with_kind(FailureKind::Integrity)),
        }
    }

    fn journal(&self) -> Result<Vec<u8>> {
        // Loading afresh flushes what is about to be shown, and notices a store that was restored.
        let mut slot = self.state.lock();
        let lease = slot.take().and_then(|state| state.lease);
        let state = slot.insert(self.load()?);
        state.lease = lease.or(state.lease.take());
        Ok(self.newest_journal()?.1)
    }

    fn read_pack(&self, pack: PackId, offset: u64, length: usize) -> Result<Vec<u8>> {
        if length > MAX_PACK_BYTES {
            return Err(FailureKind::Invalid.because(format!("a read is at most {MAX_PACK_BYTES} bytes")));
        }
        match self.layout.disk.read(&self.layout.pack(pack), offset, length) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                Err(FailureKind::Integrity.because(format!("pack {pack} is missing")))
            }
            other => other.context(|| format!("cannot read pack {pack}")),
        }
    }

    fn space(&self) -> Result<Space> {
        Ok(self.layout.disk.space()?)
    }

    fn acquire(&self, request: &LeaseRequest) -> Result<()> {
        let mut state = self.state()?;
        match &state.lease {
            Some(held) if held.is(request.lease) => return Ok(()),
            Some(held) => held.check_yields_to(request, Instant::now())?,
            None => {}
        }
        if request.head != state.head {
            return Err(
                FailureKind::Conflict.because("the vault changed while it was being opened; try again")
            );
        }
        // The old holder is shut out, durably, before anything of its is discarded.
        state.lease = None;
        self.layout.remove_if_present(&self.layout.lease())?;
        self.layout.flush_name(&self.layout.lease())?;
        self.layout.prepare_staging()?;
        for pack in self.layout.packs_beyond(state.packs)? {
            self.layout.remove_if_present(&self.layout.pack(pack))?;
        }
        let lease = Lease::granted(request);
        self.layout.stage(&lease.to_json())?.publish(&self.layout.lease())?;
        state.lease = Some(lease);
        Ok(())
    }

    fn renew(&self, lease: RandomId) -> Result<()> {
        self.leased(lease).map(drop)
    }

    fn release(&self, lease: RandomId) -> Result<()> {
        let mut state = self.state()?;
        if state.lease.take_if(|held| held.is(lease)).is_some() {
            self.layout.remove_if_present(&self.layout.lease())?;
        }
        Ok(())
    }

    fn write_pack(&self, lease: RandomId, pack: PackId, file: &[u8]) -> Result<()> {
        if file.len() > MAX_PACK_BYTES {
            return Err(FailureKind::Invalid.because(format!("a pack is at most {MAX_PACK_BYTES} bytes")));
        }
        let path = self.layout.pack(pack);
        let write = || {
            self.renew(lease)?;
            let staged = self.layout.stage(file)?;
            // The slow write took no lock, so the lease is checked again together with the rename.
            let mut state = self.leased(lease)?;
            if state.packs.includes(pack) {
                return Err(FailureKind::Invalid.because("it is sealed"));
            }
            let known_folder = &mut state.pack_folders[pack.series as usize];
            if known_folder.as_deref() != path.parent() {
                self.layout.create_folders_for(&path)?;
                *known_folder = path.parent().map(PathBuf::from);
            }
            staged.rename(&path)?;
            drop(state);
            Ok(self.layout.flush_name(&path)?)
        };
        write().context(|| format!("cannot store pack {pack}"))
    }

    fn commit(&self, lease: RandomId, frame: &[u8]) -> Result<()> {
        let mut state = self.leased(lease)?;
        let commit = Commit::verify(frame, self.site, &state.keyring)?;
        if commit.head == state.head {
            return Ok(());
        }
        commit.header.check_follows(state.head, state.packs)?;
        self.check_packs_arrived(state.packs, commit.header.packs)?;
        let sequence = commit.head.sequence;
        let stored = match commit.header.checkpoint {
            true => self.start_journal(&mut state, sequence, frame),
            false => self.append(&mut state, frame),
        };
        stored.context(|| format!("cannot store commit {sequence}"))?;
        (state.head, state.packs) = (commit.head, commit.header.packs);
        Ok(())
    }
}
