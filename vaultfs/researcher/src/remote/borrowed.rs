//! Packs whose descriptors the main service has lent, so that reading them takes no trip to it.

use std::fs::File;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;
use rustix::buffer::spare_capacity;
use rustix::process::{Resource, getrlimit};
use strongroom_vault_format::PackId;

/// The audit log counts a lent pack as fetched whole, so light use goes without.
const BYTES_BEFORE_BORROWING: usize = 4 << 20;
/// After this the service is asked again, and so looks at the rules and at the pack's name again.
const LOAN_DURATION: Duration = Duration::from_secs(30);
/// 32 GiB of full packs.
const MAX_FILES: u64 = 8192;

pub(super) struct Borrowed(Mutex<OpenPacks>);

struct OpenPacks {
    files: LruCache<PackId, (Arc<File>, Instant)>,
    fetched: usize,
}

impl Borrowed {
    /// It keeps up to a quarter of the files that the process may have open.
    pub(super) fn new() -> Self {
        let room = getrlimit(Resource::Nofile).current.map_or(MAX_FILES, |limit| MAX_FILES.min(limit / 4));
        let mut files = LruCache::unbounded();
        files.resize(usize::try_from(room).ok().and_then(NonZeroUsize::new).unwrap_or(NonZeroUsize::MIN));
        Self(Mutex::new(OpenPacks { files, fetched: 0 }))
    }

    /// Gives `None` for anything unusual, which the service then explains and records.
    pub(super) fn read(&self, pack: PackId, offset: u64, length: usize) -> Option<Vec<u8>> {
        let (file, since) = self.0.lock().files.get(&pack)?.clone();
        let read = || {
            let is_current = |found: &rustix::fs::Stat| found.st_nlink > 0 && since.elapsed() < LOAN_DURATION;
            let size = rustix::fs::fstat(&file).ok().filter(is_current)?.st_size;
            let length = length.min(usize::try_from(u64::try_from(size).ok()?.checked_sub(offset)?).ok()?);
            let mut bytes = Vec::with_capacity(NonZeroUsize::new(length)?.get());
            rustix::io::pread(&file, spare_capacity(&mut bytes), offset)
                .ok()
                .filter(|&read| read >= length)?;
            bytes.truncate(length);
            Some(bytes)
        };
        read().or_else(|| self.0.lock().files.pop(&pack).and(None))
    }

    /// Counts a read that the service must answer, and says whether to ask it for the file too.
    pub(super) fn wants_another(&self, length: usize) -> bool {
        let fetched = &mut self.0.lock().fetched;
        *fetched = fetched.saturating_add(length);
        *fetched > BYTES_BEFORE_BORROWING
    }

    pub(super) fn keep(&self, pack: PackId, file: File) {
        self.0.lock().files.put(pack, (Arc::new(file), Instant::now()));
    }

    pub(super) fn give_back(&self) {
        let mut packs = self.0.lock();
        packs.files.clear();
        packs.fetched = 0;
    }
}
