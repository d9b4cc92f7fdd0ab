//! Notices reads that move forward through the data packs, and says what to fetch next.
//!
//! It follows packs, not files, so reading many small files in the order that they were written
//! gains as much as reading one large file.

use std::collections::VecDeque;
use std::ops::Range;

use parking_lot::{Condvar, Mutex};
use strongroom_vault_format::{PackId, Series};

use super::{CHUNK_BYTES, PACK_BYTES};
use crate::codec::small;

const CHUNKS_PER_PACK: u64 = (PACK_BYTES / CHUNK_BYTES) as u64;
/// Chunks fetched in one request. It divides a pack evenly.
const SEGMENT: u64 = 16;
/// The kernel's requests arrive slightly out of order.
const SLACK: u64 = 6;
const STREAMS: usize = 16;
const MAX_WINDOW: u64 = 128;
const MAX_QUEUED: usize = 64;

#[derive(Default)]
pub(super) struct ReadAhead {
    plan: Mutex<Plan>,
    queued: Condvar,
}

#[derive(Default)]
struct Plan {
    /// Most recently used last.
    streams: VecDeque<Stream>,
    /// Each is a range of chunks, counted across all data packs.
    queue: VecDeque<Range<u64>>,
    stopped: bool,
}

struct Stream {
    position: u64,
    steps: u64,
    queued_until: u64,
}

impl ReadAhead {
    pub(super) fn note(&self, pack: u64, chunk: u32) {
        if self.plan.lock().note(pack * CHUNKS_PER_PACK + u64::from(chunk)) {
            self.queued.notify_all();
        }
    }

    /// Waits for chunks worth fetching. Gives `None` once stopped.
    pub(super) fn next(&self) -> Option<(PackId, Range<u32>)> {
        let mut plan = self.plan.lock();
        while !plan.stopped {
            if let Some(chunks) = plan.queue.pop_front() {
                let pack = PackId { series: Series::Data, number: chunks.start / CHUNKS_PER_PACK };
                let base = pack.number * CHUNKS_PER_PACK;
                return Some((pack, small(chunks.start - base)..small(chunks.end - base)));
            }
            self.queued.wait(&mut plan);
        }
        None
    }

    pub(super) fn stop(&self) {
        self.plan.lock().stopped = true;
        self.queued.notify_all();
    }
}

impl Plan {
    /// Returns whether it queued anything.
    fn note(&mut self, chunk: u64) -> bool {
        let near = self.streams.iter().rposition(|stream| stream.position.abs_diff(chunk) <= SLACK);
        let mut stream = near.and_then(|index| self.streams.remove(index)).unwrap_or(Stream {
            position: chunk,
            steps: 0,
            queued_until: 0,
        });
        if chunk > stream.position {
            (stream.position, stream.steps) = (chunk, stream.steps + 1);
        }
        let before = self.queue.len();
        if stream.steps >= 3 {
            let wanted_until = stream.position + (4 * stream.steps).min(MAX_WINDOW);
            stream.queued_until = stream.queued_until.max(stream.position + 1);
            while stream.queued_until < wanted_until && self.queue.len() < MAX_QUEUED {
                let end = (stream.queued_until + 1).next_multiple_of(SEGMENT);
                self.queue.push_back(stream.queued_until..end);
                stream.queued_until = end;
            }
        }
        if self.streams.len() == STREAMS {
            self.streams.pop_front();
        }
        self.streams.push_back(stream);
        self.queue.len() > before
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn interleaved_sequential_readers_are_each_followed_and_nothing_is_queued_twice() {
        let mut plan = Plan::default();
        for step in 0..40 {
            plan.note(step);
            plan.note(10_000 + step);
        }
        let queued: Vec<u64> = plan.queue.iter().cloned().flatten().collect();
        assert!(queued.contains(&100) && queued.contains(&10_100));
        assert_eq!(queued.iter().collect::<std::collections::BTreeSet<_>>().len(), queued.len());
        assert!(plan.queue.iter().all(|run| run.start / CHUNKS_PER_PACK == (run.end - 1) / CHUNKS_PER_PACK));
    }

    #[test]
    fn scattered_reads_queue_nothing() {
        let mut plan = Plan::default();
        assert!(!(0..1000_u64).any(|step| plan.note(step * 7919 % 16_384)));
    }
}
