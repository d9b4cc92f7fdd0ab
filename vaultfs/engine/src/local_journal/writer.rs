//! Writes a mount's unsaved changes to its local journal, and removes them once they are saved.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Mutex, MutexGuard};
use strongroom_common::bell::Bell;
use strongroom_common::{Context, Failure, FailureKind, RandomId, Result, size};
use strongroom_vault_format::Head;

use super::format::Chain;
use super::packs::file_name;
use super::{CHANGES_FILE, LocalJournal, MERGED, Unsaved};
use crate::codec::small;
use crate::epoch_keys::EpochKeys;
use crate::layers::Layers;
use crate::packs::{Encryptor, Uncommitted};
use crate::state::State;

pub(crate) struct JournalWriter {
    state: Arc<State>,
    keys: Arc<EpochKeys>,
    /// Without one, unsaved changes are in memory alone.
    place: Option<LocalJournal>,
    /// Held while the files change, and taken before any other lock.
    written: Mutex<Written>,
    /// The length of the file of changes.
    length: AtomicU64,
    /// Why the last attempt to write failed, if it did.
    trouble: Mutex<Option<Failure>>,
    pub(crate) bell: Bell,
}

pub(crate) struct Written {
    id: RandomId,
    generation: u64,
    has_files: bool,
    /// Unless the next record must begin a generation.
    end: Option<End>,
}

/// Where the generation on the disk leaves off.
struct End {
    base: Head,
    chain: Chain,
    /// The open data pack, and how many of its bytes the file has.
    open_pack: (u64, u32),
}

/// What is to be written next.
enum Record {
    Start(Unsaved),
    More(End, Vec<u8>),
}

impl Default for Written {
    fn default() -> Self {
        Self { id: RandomId::generate(), generation: 0, has_files: false, end: None }
    }
}

impl JournalWriter {
    pub(crate) fn new(state: Arc<State>, keys: Arc<EpochKeys>, place: Option<LocalJournal>) -> Self {
        let (written, length, trouble, bell) = Default::default();
        Self { state, keys, place, written, length, trouble, bell }
    }

    pub(crate) fn exists(&self) -> bool {
        self.place.is_some()
    }

    /// Fails with why no more changes should be accepted on its strength.
    pub(crate) fn check_has_room(&self) -> Result<()> {
        let full =
            |why: String| Err(FailureKind::NoSpace.because(format!("the local journal is full: {why}")));
        self.trouble.lock().clone().map_or(Ok(()), Err)?;
        let limit = self.place.as_ref().map_or(0, |place| place.limit);
        let packs = self.state.packs.local().bytes().max(self.state.packs.writer.unstored_bytes());
        if self.length.load(Ordering::SeqCst) + packs >= limit {
            return full(format!("it has reached local_journal_limit, which is {}", size::show(limit)));
        }
        let weight: usize = self.state.layers.read().unsaved().iter().map(|batch| batch.weight()).sum();
        match weight < 2 * self.state.budget.for_changes() {
            true => Ok(()),
            false => full("it has as many changes as the mount's memory allows".to_owned()),
        }
    }

    /// Whether the disk has a generation, and nothing has kept it from following.
    pub(crate) fn is_in_use(&self) -> bool {
        self.length.load(Ordering::SeqCst) > 0 && self.trouble.lock().is_none()
    }

    /// Returns once it has every change so far. `base` gives the last commit that was acknowledged.
    ///
    /// With `unloads`, the packs leave the memory, which lets writers go on.
    pub(crate) fn keep(&self, term: RandomId, base: impl Fn() -> Head, unloads: bool) -> Result<()> {
        let place =
            self.place.as_ref().ok_or_else(|| FailureKind::Failed.because("it has no local journal"))?;
        let mut written = self.written.lock();
        let mut layers = self.state.layers.write();
        if layers.is_saved() {
            return Ok(());
        }
        // A commit that begins takes the mark, and one that ends moves the base.
        let end = written.end.take().filter(|end| layers.journalled.is_some() && end.base == base());
        let data = self.state.packs.writer.uncommitted(end.as_ref().map(|end| end.open_pack));
        let record = match end {
            Some(end) => {
                let mut encoded = Vec::new();
                if !layers.fresh.is_empty() {
                    layers.fresh.encode(&mut encoded);
                }
                layers.keep_fresh();
                Record::More(end, encoded)
            }
            None => {
                written.generation += 1;
                layers.journalled = Some((written.id, written.generation));
                Record::Start(capture(&mut layers, &written, term, base(), data.first))
            }
        };
        let next_inode = layers.totals.next_inode;
        drop(layers);

        written.has_files = true;
        let end = self
            .write_packs(place, &data, matches!(record, Record::Start(_)), unloads)
            .and_then(|()| self.write_record(place, record, next_inode, &data));
        let end = end.context(|| "cannot write the local journal");
        *self.trouble.lock() = end.as_ref().err().cloned();
        written.end = Some(end?);
        Ok(())
    }

    fn write_packs(
        &self,
        place: &LocalJournal,
        data: &Uncommitted,
        is_start: bool,
        unloads: bool,
    ) -> Result<()> {
        let packs = &self.state.packs;
        for (number, plaintext) in &data.in_memory {
            // Someone may have removed the file, which a new generation is the time to find out.
            if !packs.local().has(*number) || is_start && place.files.read(&file_name(*number), 0, 0).is_err()
            {
                let file = Encryptor::new(&self.keys.current())?.encrypt(plaintext)?;
                place.files.replace(&file_name(*number), &file)?;
                packs.local().add(&place.files, *number, file.len() as u64);
            }
            if unloads {
                packs.writer.unload(*number);
            }
        }
        Ok(())
    }

    fn write_record(
        &self,
        place: &LocalJournal,
        record: Record,
        next_inode: u64,
        data: &Uncommitted,
    ) -> Result<End> {
        let open_pack = (data.open, data.tail.offset + small(data.tail.bytes.len()));
        match record {
            Record::More(end, encoded) if encoded.is_empty() => Ok(end),
            Record::More(mut end, encoded) => {
                let sealed = end.chain.seal(&self.keys, encoded, next_inode, data)?;
                place.files.append(CHANGES_FILE, &sealed)?;
                self.length.fetch_add(sealed.len() as u64, Ordering::SeqCst);
                Ok(End { open_pack, ..end })
            }
            Record::Start(unsaved) => {
                let (chain, file) = Chain::begin(&self.keys, &unsaved, data)?;
                place.files.replace(CHANGES_FILE, &file)?;
                self.length.store(file.len() as u64, Ordering::SeqCst);
                let outdated = self.state.packs.local().forget_before(data.first);
                outdated.into_iter().try_for_each(|number| place.files.remove(&file_name(number)))?;
                Ok(End { base: unsaved.base, chain, open_pack })
            }
        }
    }

    /// Removes the files, if all that they hold is saved.
    pub(crate) fn tidy(&self) {
        let mut written = self.written.lock();
        let is_spent = || {
            let layers = self.state.layers.read();
            let packs = &self.state.packs;
            layers.sent.is_empty()
                && layers.kept.is_empty()
                && !packs.local().has_from(packs.writer.first_needed())
        };
        if written.has_files && is_spent() {
            self.clear(&mut written);
        }
    }

    /// Keeps the files as they are until the result is dropped.
    pub(crate) fn lock(&self) -> MutexGuard<'_, Written> {
        self.written.lock()
    }

    /// What a merge must save. The mount's changes must be standing still.
    pub(crate) fn capture_for_merge(&self, written: &Written, term: RandomId, base: Head) -> Unsaved {
        let mut layers = self.state.layers.write();
        // The next record could not tell what has moved to the kept changes here.
        layers.journalled = None;
        Unsaved {
            generation: MERGED,
            ..capture(&mut layers, written, term, base, self.state.packs.writer.first_needed())
        }
    }

    /// Everything is saved for good, so later changes belong to another journal.
    pub(crate) fn finish(&self, written: &mut Written) {
        self.clear(written);
        written.id = RandomId::generate();
    }

    fn clear(&self, written: &mut Written) {
        self.state.packs.local().forget_before(u64::MAX);
        self.length.store(0, Ordering::SeqCst);
        (written.end, *self.trouble.lock()) = (None, None);
        // Files that stay do no harm, since the vault says that they are saved.
        written.has_files =
            written.has_files && self.place.as_ref().is_some_and(|place| place.files.clear().is_err());
    }
}

fn capture(
    layers: &mut Layers,
    written: &Written,
    term: RandomId,
    base: Head,
    first_own_pack: u64,
) -> Unsaved {
    layers.keep_fresh();
    Unsaved {
        journal: written.id,
        generation: written.generation,
        term,
        base,
        root: layers.root,
        settled: layers.settled.clone(),
        sent: layers.sent.clone(),
        later: layers.kept.clone(),
        next_inode: layers.totals.next_inode,
        first_own_pack,
    }
}
