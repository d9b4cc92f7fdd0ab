//! Fills packs in memory, and encrypts and stores them in the background.

mod retention;
mod sealed;

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Condvar, Mutex, MutexGuard};
use strongroom_common::{Failure, FailureKind, Hash, RandomId, Result};
use strongroom_vault_format::{PackCounts, PackId, Series};

pub(crate) use self::retention::Uncommitted;
use self::sealed::Sealed;
use super::{BlobRef, CHUNK_BYTES, PACK_BYTES};
use crate::Budget;
use crate::codec::small;

/// A commit seals the open pack rather than carry more new bytes than this, which are written twice.
const MAX_TAIL_BYTES: usize = 1 << 20;
const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// Bytes of the open data pack that a commit carries, so that it need not seal the pack.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Tail {
    /// Where they start in the pack.
    pub(crate) offset: u32,
    pub(crate) bytes: Vec<u8>,
}

pub(crate) struct PackWriter {
    queue: Mutex<Queue>,
    /// Writers wait once this many sealed packs have not been stored.
    max_unstored: usize,
    /// Signalled when a pack is sealed.
    work: Condvar,
    /// Signalled when an upload ends, well or badly.
    progress: Condvar,
}

struct Queue {
    open: [OpenPack; 2],
    sealed: Sealed,
    /// How many uploads and commits have failed, and why the last one did.
    failures: (u64, Option<Failure>),
    /// How often it has started afresh. An upload from before that counts for nothing.
    restarts: u64,
    stopped: bool,
}

struct OpenPack {
    id: PackId,
    bytes: Vec<u8>,
    /// How many of the bytes earlier commits carry.
    carried: usize,
}

impl PackWriter {
    /// Continues after `sealed`, with the bytes that the journal holds of the next data pack.
    pub(crate) fn new(sealed: PackCounts, open_data: Tail, budget: Budget) -> Result<Self> {
        let open = [Series::Data, Series::Tree].map(|series| OpenPack {
            id: PackId { series, number: 0 },
            bytes: Vec::new(),
            carried: 0,
        });
        let queue =
            Queue { open, sealed: Sealed::default(), failures: (0, None), restarts: 0, stopped: false };
        let writer = Self {
            queue: Mutex::new(queue),
            max_unstored: budget.unstored_packs(),
            work: Condvar::new(),
            progress: Condvar::new(),
        };
        writer.follow(sealed, open_data).map(|()| writer)
    }

    /// Moves on to where another writer's commits leave off.
    pub(crate) fn follow(&self, sealed: PackCounts, Tail { offset, bytes }: Tail) -> Result<()> {
        if offset as usize + bytes.len() >= PACK_BYTES as usize {
            return Err(FailureKind::Integrity.because("the journal holds more than a pack of file data"));
        }
        let [data, tree] = &mut self.queue.lock().open;
        (data.id.number, tree.id.number) = (sealed.data, sealed.tree);
        data.bytes.truncate(offset as usize);
        data.bytes.extend(bytes);
        data.carried = data.bytes.len();
        Ok(())
    }

    /// The open data pack's number and length.
    pub(crate) fn open_data(&self) -> (u64, u32) {
        let open = &self.queue.lock().open[Series::Data as usize];
        (open.id.number, small(open.bytes.len()))
    }

    /// Whether it holds nothing that a commit which sealed `packs` has left out.
    pub(crate) fn is_at(&self, packs: PackCounts) -> bool {
        self.queue
            .lock()
            .open
            .iter()
            .all(|open| open.id.number == packs.of(open.id.series) && open.carried == open.bytes.len())
    }

    /// Appends file data, cut into blobs that each lie within one chunk.
    pub(crate) fn append_data(&self, data: &[u8]) -> Result<Vec<BlobRef>> {
        let queue = self.wait_until(|queue| queue.sealed.unstored(Series::Data) < self.max_unstored)?;
        Ok(self.append_to(queue, data))
    }

    fn append_to(&self, mut queue: MutexGuard<Queue>, data: &[u8]) -> Vec<BlobRef> {
        let (mut placed, mut rest) = (Vec::new(), data);
        while !rest.is_empty() {
            let used = queue.open[Series::Data as usize].bytes.len() % CHUNK_BYTES as usize;
            let (piece, later) = rest.split_at(rest.len().min(CHUNK_BYTES as usize - used));
            placed.push((self.place(&mut queue, Series::Data, piece), piece));
            rest = later;
        }
        drop(queue);
        placed.into_iter().map(|(place, piece)| blob_at(place, piece)).collect()
    }

    /// Appends a node of the tree as one blob.
    pub(crate) fn append_node(&self, node: &[u8]) -> Result<BlobRef> {
        let mut queue = self.wait_until(|queue| queue.sealed.unstored(Series::Tree) < self.max_unstored)?;
        if queue.open[Series::Tree as usize].bytes.len() + node.len() > PACK_BYTES as usize {
            self.seal_open(&mut queue, Series::Tree);
        }
        let place = self.place(&mut queue, Series::Tree, node);
        drop(queue);
        Ok(blob_at(place, node))
    }

    /// A range of a pack that is still in memory.
    pub(crate) fn in_memory(&self, pack: PackId, range: Range<u32>) -> Option<Bytes> {
        let (queue, range) = (self.queue.lock(), range.start as usize..range.end as usize);
        if let Some(open) = queue.open.iter().find(|open| open.id == pack) {
            return open.bytes.get(range).map(Bytes::copy_from_slice);
        }
        let plaintext = queue.sealed.plaintext(pack)?;
        (range.end <= plaintext.len()).then(|| plaintext.slice(range))
    }

    /// How much has been accepted that the storage does not have yet.
    pub(crate) fn unstored_bytes(&self) -> u64 {
        let queue = self.queue.lock();
        (queue.sealed.unstored_bytes() + queue.open.iter().map(|open| open.bytes.len()).sum::<usize>()) as u64
    }

    pub(super) fn is_stored(&self, pack: PackId) -> bool {
        let queue = self.queue.lock();
        pack.number < queue.open[pack.series as usize].id.number && !queue.sealed.includes(pack)
    }

    /// Seals the open pack of a series, unless it is empty, and returns how many are sealed.
    pub(crate) fn seal(&self, series: Series) -> u64 {
        let mut queue = self.queue.lock();
        self.seal_open(&mut queue, series);
        queue.open[series as usize].id.number
    }

    /// How many data packs a commit made now seals, and the bytes that it must carry besides.
    pub(crate) fn cut(&self, must_seal: bool) -> (u64, Tail) {
        let mut queue = self.queue.lock();
        let open = &queue.open[Series::Data as usize];
        if must_seal || open.bytes.len() - open.carried > MAX_TAIL_BYTES {
            self.seal_open(&mut queue, Series::Data);
        }
        let open = &mut queue.open[Series::Data as usize];
        let tail = Tail { offset: small(open.carried), bytes: open.bytes[open.carried..].to_vec() };
        open.carried = open.bytes.len();
        (open.id.number, tail)
    }

    /// Waits until the storage has every pack in `sealed`, or an upload fails.
    pub(crate) fn wait_stored(&self, sealed: PackCounts) -> Result<()> {
        self.wait_until(|queue| queue.sealed.has_stored(sealed)).map(drop)
    }

    /// Waits until the storage has every pack that is sealed by now, or an upload fails.
    pub(crate) fn wait_for_uploads(&self) -> Result<()> {
        let [data, tree] = self.queue.lock().open.each_ref().map(|open| open.id.number);
        self.wait_stored(PackCounts { data, tree })
    }

    /// Passes sealed packs to `upload` until stopped, retrying any that fails. Several threads may run it.
    ///
    /// A pack that has left the memory comes without its plaintext.
    pub(crate) fn run_uploads(
        &self,
        lease: impl Fn() -> Result<RandomId>,
        upload: impl Fn(RandomId, PackId, Option<Bytes>) -> Result<()>,
    ) {
        let mut queue = self.queue.lock();
        while !queue.stopped {
            let Some((pack, plaintext)) = queue.sealed.begin_upload() else {
                self.work.wait(&mut queue);
                continue;
            };
            // Under the lock, so that no pack from before a restart goes out under a later lease.
            let (lease, restarts) = (lease(), queue.restarts);
            let outcome = MutexGuard::unlocked(&mut queue, || upload(lease?, pack, plaintext));
            if let Err(failure) = &outcome
                && queue.restarts == restarts
            {
                self.fail_waiters_of(&mut queue, failure);
                self.work.wait_for(&mut queue, RETRY_PAUSE);
            }
            if queue.restarts == restarts {
                queue.sealed.end_upload(pack, outcome.is_ok());
                self.progress.notify_all();
            }
        }
    }

    /// Ends the waits that are under way, since no commit is about to make room.
    pub(crate) fn fail_waiters(&self, failure: &Failure) {
        self.fail_waiters_of(&mut self.queue.lock(), failure);
    }

    fn fail_waiters_of(&self, queue: &mut Queue, failure: &Failure) {
        queue.failures = (queue.failures.0 + 1, Some(failure.clone()));
        self.progress.notify_all();
    }

    pub(super) fn stop(&self) {
        self.queue.lock().stopped = true;
        self.work.notify_all();
        self.progress.notify_all();
    }

    /// Gives up at the first upload that fails while it waits, so that no caller waits for good.
    fn wait_until(&self, done: impl Fn(&Queue) -> bool) -> Result<MutexGuard<'_, Queue>> {
        let mut queue = self.queue.lock();
        let failures_before = queue.failures.0;
        while !done(&queue) {
            match &queue.failures {
                (count, Some(failure)) if *count > failures_before => return Err(failure.clone()),
                _ if queue.stopped => return Err(FailureKind::Failed.because("the vault is closed")),
                _ => self.progress.wait(&mut queue),
            }
        }
        Ok(queue)
    }

    fn place(&self, queue: &mut Queue, series: Series, blob: &[u8]) -> (PackId, u32) {
        let open = &mut queue.open[series as usize];
        let place = (open.id, small(open.bytes.len()));
        // Untouched pages cost nothing, and growing by steps would copy the pack again and again.
        open.bytes.reserve_exact(PACK_BYTES as usize - open.bytes.len());
        open.bytes.extend_from_slice(blob);
        if open.bytes.len() == PACK_BYTES as usize {
            self.seal_open(queue, series);
        }
        place
    }

    fn seal_open(&self, queue: &mut Queue, series: Series) {
        let open = &mut queue.open[series as usize];
        if !open.bytes.is_empty() {
            let next =
                OpenPack { id: PackId { series, number: open.id.number + 1 }, bytes: Vec::new(), carried: 0 };
            let sealed = std::mem::replace(open, next);
            queue.sealed.add(sealed.id, sealed.bytes.into());
            self.work.notify_one();
        }
    }
}

fn blob_at((pack, offset): (PackId, u32), bytes: &[u8]) -> BlobRef {
    BlobRef { pack, offset, length: small(bytes.len()), hash: Hash::of(bytes) }
}
