//! Retains data packs until they are committed, since whoever takes the lease over deletes the storage's copies.

use bytes::Bytes;
use strongroom_common::Result;
use strongroom_vault_format::{PackCounts, PackId, Series};

use super::{PackWriter, Queue, Tail};
use crate::packs::BlobRef;

/// Keeps some appended data from being forgotten until a change points to it.
pub(crate) struct Retained<'a>(&'a PackWriter, u64);

/// The file data that no commit has made durable.
pub(crate) struct Uncommitted {
    /// The number of the first such pack.
    pub(crate) first: u64,
    /// Those that are sealed and in memory.
    pub(crate) in_memory: Vec<(u64, Bytes)>,
    /// The open pack's number.
    pub(crate) open: u64,
    pub(crate) tail: Tail,
}

impl PackWriter {
    /// Like [`PackWriter::append_data`] for what a user writes, which must outlive the loss of the write lease.
    pub(crate) fn append_and_retain(&self, data: &[u8]) -> Result<(Vec<BlobRef>, Retained<'_>)> {
        let mut queue = self.wait_until(|Queue { sealed, .. }| {
            sealed.unstored(Series::Data) < self.max_unstored && sealed.in_memory() < self.max_in_memory()
        })?;
        let pack = queue.open[Series::Data as usize].id.number;
        queue.sealed.pin(pack);
        Ok((self.append_to(queue, data), Retained(self, pack)))
    }

    pub(crate) fn retain_until_committed(&self) {
        self.queue.lock().sealed.retain_until_committed();
    }

    /// No change that is not durable points into a data pack before `first`.
    pub(crate) fn forget_before(&self, first: u64) {
        if self.queue.lock().sealed.forget_before(first) {
            self.progress.notify_all();
        }
    }

    /// Whether writers will soon wait for a commit, or for the local journal.
    pub(crate) fn is_crowded(&self) -> bool {
        let sealed = &self.queue.lock().sealed;
        sealed.in_memory() > self.max_unstored
            || sealed.retains() && sealed.unstored(Series::Data) >= self.max_unstored
    }

    /// The open pack's bytes come from `known` on, which is a pack's number and an offset.
    pub(crate) fn uncommitted(&self, known: Option<(u64, u32)>) -> Uncommitted {
        let queue = self.queue.lock();
        let (open, bytes) =
            (queue.open[Series::Data as usize].id.number, &queue.open[Series::Data as usize].bytes);
        let offset = known.filter(|(number, _)| *number == open).map_or(0, |(_, offset)| offset);
        Uncommitted {
            first: queue.sealed.first_data().unwrap_or(open),
            in_memory: queue.sealed.data_in_memory(),
            open,
            tail: Tail { offset, bytes: bytes[offset as usize..].to_vec() },
        }
    }

    /// The number of the first data pack that it may still need.
    pub(crate) fn first_needed(&self) -> u64 {
        let queue = self.queue.lock();
        queue.sealed.first_data().unwrap_or(queue.open[Series::Data as usize].id.number)
    }

    /// Frees the memory of a data pack that the local journal has.
    pub(crate) fn unload(&self, number: u64) {
        self.queue.lock().sealed.unload(PackId { series: Series::Data, number });
        self.progress.notify_all();
    }

    /// Forgets the nodes of a checkpoint that will never be stored, whose packs' numbers another writer has used.
    pub(crate) fn abandon_tree_packs(&self) {
        let mut queue = self.queue.lock();
        queue.open[Series::Tree as usize].bytes = Vec::new();
        queue.sealed.forget_series(Series::Tree);
    }

    /// Forgets all that it holds, and goes on from where another writer's commits leave off.
    pub(crate) fn restart(&self, sealed: PackCounts, open_data: Tail) -> Result<()> {
        self.follow(sealed, open_data)?;
        let mut queue = self.queue.lock();
        queue.sealed.forget_series(Series::Data);
        queue.sealed.need_from(sealed.data);
        queue.restarts += 1;
        Ok(())
    }

    fn max_in_memory(&self) -> usize {
        2 * self.max_unstored + 2
    }
}

impl Retained<'_> {
    pub(crate) fn first_pack(&self) -> u64 {
        self.1
    }
}

impl Drop for Retained<'_> {
    fn drop(&mut self) {
        self.0.queue.lock().sealed.unpin(self.1);
    }
}
