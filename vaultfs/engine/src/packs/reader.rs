//! Fetches and decrypts chunks of stored packs, and keeps the recent ones in memory.

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::{Condvar, Mutex};
use strongroom_common::{FailureKind, Hash, Result};
use strongroom_storage::Storage;
use strongroom_vault_format::{MAX_PACK_BYTES, PackFile, PackId};

use super::cipher::{MAX_HEADER_BYTES, PackCipher};
use super::{CHUNK_BYTES, PACK_BYTES};
use crate::Budget;
use crate::epoch_keys::EpochKeys;
use crate::local_journal::LocalPacks;
use crate::read_lease::ReadLease;

/// The headers of 64 GiB of packs, in about 2 MiB.
const CACHED_CIPHERS: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();

type ChunkId = (PackId, u32);

pub(super) struct PackReader {
    storage: Arc<dyn Storage>,
    pub(super) local: LocalPacks,
    keys: Arc<EpochKeys>,
    /// Unless the vault is open for writing.
    read_lease: Option<Arc<ReadLease>>,
    ciphers: Mutex<LruCache<PackId, Arc<PackCipher>>>,
    chunks: Mutex<Chunks>,
    loaded: Condvar,
}

pub(super) struct Chunk {
    bytes: Bytes,
    /// Of all the bytes, which in a large file are one blob.
    hash: OnceLock<Hash>,
}

impl Chunk {
    fn hash(&self) -> Hash {
        *self.hash.get_or_init(|| Hash::of(&self.bytes))
    }
}

/// Unlike `LruCache::new`, it takes no memory until it is used.
fn cache_of<K: std::hash::Hash + Eq, V>(entries: NonZeroUsize) -> LruCache<K, V> {
    let mut cache = LruCache::unbounded();
    cache.resize(entries);
    cache
}

struct Chunks {
    ready: LruCache<ChunkId, Arc<Chunk>>,
    /// Being fetched by some thread, which the others wait for.
    loading: HashSet<ChunkId>,
}

impl PackReader {
    pub(super) fn new(
        storage: Arc<dyn Storage>,
        keys: Arc<EpochKeys>,
        read_lease: Option<Arc<ReadLease>>,
        budget: Budget,
    ) -> Self {
        let ready = cache_of(NonZeroUsize::MIN.saturating_add(budget.for_chunks() / CHUNK_BYTES as usize));
        let chunks = Mutex::new(Chunks { ready, loading: HashSet::new() });
        Self {
            storage,
            local: LocalPacks::default(),
            keys,
            read_lease,
            ciphers: Mutex::new(cache_of(CACHED_CIPHERS)),
            chunks,
            loaded: Condvar::new(),
        }
    }

    /// A range of a pack's plaintext and its hash, which the caller must check.
    pub(super) fn read(&self, pack: PackId, range: Range<u32>) -> Result<(Bytes, Hash)> {
        if range.start.is_multiple_of(CHUNK_BYTES) && range.len() == CHUNK_BYTES as usize {
            return self
                .chunk(pack, range.start / CHUNK_BYTES)
                .map(|chunk| (chunk.bytes.clone(), chunk.hash()));
        }
        let mut parts = (range.start / CHUNK_BYTES..range.end.div_ceil(CHUNK_BYTES)).map(|index| {
            let (chunk, start) = (self.chunk(pack, index)?, index * CHUNK_BYTES);
            let end = ((range.end - start) as usize).min(chunk.bytes.len());
            Ok(chunk.bytes.slice((range.start.saturating_sub(start) as usize).min(end)..end))
        });
        let bytes = match parts.len() {
            1 => parts.next().unwrap_or_else(|| Ok(Bytes::new()))?,
            _ => parts.collect::<Result<Vec<_>>>()?.concat().into(),
        };
        Ok((bytes.clone(), Hash::of(&bytes)))
    }

    pub(super) fn read_whole(&self, pack: PackId) -> Result<Bytes> {
        let file = self.read_file(pack, 0, MAX_PACK_BYTES)?;
        let plaintext = self.keys.newest_first().find_map(|key| key.decrypt(&file).ok());
        plaintext.map(Bytes::from_owner).ok_or_else(|| {
            FailureKind::Integrity.because(format!("pack {pack} is damaged in the local journal"))
        })
    }

    pub(super) fn evict(&self, pack: PackId, index: u32) {
        self.chunks.lock().ready.pop(&(pack, index));
    }

    pub(super) fn empty_caches(&self) {
        *self.ciphers.lock() = cache_of(CACHED_CIPHERS);
        let ready = &mut self.chunks.lock().ready;
        *ready = cache_of(ready.cap());
    }

    /// Brings chunks into the cache. An error is left for a real read to meet.
    pub(super) fn preload(&self, pack: PackId, wanted: Range<u32>) {
        if self.read_lease.as_ref().is_some_and(|read_lease| !read_lease.holds(pack)) {
            return;
        }
        let mut chunks = self.chunks.lock();
        let lacks = |index: &u32| {
            !chunks.ready.contains(&(pack, *index)) && !chunks.loading.contains(&(pack, *index))
        };
        let Some(first) = wanted.clone().find(lacks) else { return };
        let end = (first..wanted.end).find(|index| !lacks(index)).unwrap_or(wanted.end);
        chunks.loading.extend((first..end).map(|index| (pack, index)));
        drop(chunks);
        for chunk in self.load(pack, first..end).unwrap_or_default() {
            chunk.hash();
        }
        self.preload(pack, end..wanted.end);
    }

    pub(super) fn forget(&self, pack: PackId) {
        self.ciphers.lock().pop(&pack);
        let mut chunks = self.chunks.lock();
        for index in 0..PACK_BYTES / CHUNK_BYTES {
            chunks.ready.pop(&(pack, index));
        }
    }

    /// How many chunks a file of this size holds.
    pub(super) fn count_chunks(&self, file: &PackFile) -> Result<u32> {
        let known = self.ciphers.lock().get(&file.pack).cloned();
        let (header, chunk) = known.map_or_else(|| self.open(file.pack), Ok)?.file_range(&(0..1));
        let count = u32::try_from(file.bytes.saturating_sub(header).div_ceil(chunk as u64)).ok();
        count.filter(|count| (1..=PACK_BYTES / CHUNK_BYTES).contains(count)).ok_or_else(|| {
            FailureKind::Integrity.because(format!("pack {} is cut short, or has been added to", file.pack))
        })
    }

    pub(super) fn chunk(&self, pack: PackId, index: u32) -> Result<Arc<Chunk>> {
        let mut chunks = self.chunks.lock();
        loop {
            if let Some(chunk) = chunks.ready.get(&(pack, index)) {
                return Ok(chunk.clone());
            }
            if chunks.loading.insert((pack, index)) {
                break;
            }
            self.loaded.wait(&mut chunks);
        }
        drop(chunks);
        self.load(pack, index..index + 1)?.pop().ok_or_else(|| {
            FailureKind::Integrity.because(format!("pack {pack} is damaged or cut short in chunk {index}"))
        })
    }

    /// Fetches chunks that the caller has marked as loading.
    fn load(&self, pack: PackId, indexes: Range<u32>) -> Result<Vec<Arc<Chunk>>> {
        let unhashed = |bytes| Arc::new(Chunk { bytes, hash: OnceLock::new() });
        let fetched: Result<Vec<_>> =
            self.fetch(pack, &indexes).map(|chunks| chunks.into_iter().map(unhashed).collect());
        let mut chunks = self.chunks.lock();
        for (index, chunk) in indexes.clone().zip(fetched.iter().flatten()) {
            chunks.ready.put((pack, index), chunk.clone());
        }
        for index in indexes {
            chunks.loading.remove(&(pack, index));
        }
        self.loaded.notify_all();
        fetched
    }

    fn fetch(&self, pack: PackId, indexes: &Range<u32>) -> Result<Vec<Bytes>> {
        let with = |cipher: &PackCipher| -> Result<Vec<Bytes>> {
            let (offset, length) = cipher.file_range(indexes);
            let sealed = self.read_file(pack, offset, length)?;
            Ok(cipher.decrypt(indexes.start, &sealed[..length.min(sealed.len())]))
        };
        let known = self.ciphers.lock().get(&pack).cloned();
        // A pack that was uploaded twice has the same plaintext under another header.
        if let Some(chunks) = known.as_deref().map(with).transpose()?.filter(|chunks| !chunks.is_empty()) {
            return Ok(chunks);
        }
        with(&*self.open(pack)?)
    }

    fn read_file(&self, pack: PackId, offset: u64, length: usize) -> Result<Vec<u8>> {
        let read = self
            .local
            .read(pack, offset, length)
            .unwrap_or_else(|| self.storage.read_pack(pack, offset, length));
        read.map_err(|failure| {
            self.read_lease.iter().fold(failure, |failure, read_lease| read_lease.explain(failure))
        })
    }

    pub(super) fn is_of_an_earlier_epoch(&self, pack: PackId) -> Result<bool> {
        Ok(PackCipher::open(&self.read_file(pack, 0, MAX_HEADER_BYTES)?, &self.keys.only_newest()).is_err())
    }

    fn open(&self, pack: PackId) -> Result<Arc<PackCipher>> {
        let start = self.read_file(pack, 0, MAX_HEADER_BYTES)?;
        let cipher = PackCipher::open(&start, &self.keys).map(Arc::new).map_err(|_| {
            FailureKind::Integrity
                .because(format!("pack {pack} has a damaged header, or is not this vault's"))
        })?;
        self.ciphers.lock().put(pack, cipher.clone());
        Ok(cipher)
    }
}
