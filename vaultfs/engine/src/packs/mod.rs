//! Blobs in packs. Nothing leaves here unless it matches the hash that points to it.

pub(crate) mod cipher;
mod read_ahead;
mod reader;
mod writer;

use std::sync::Arc;

use bytes::Bytes;
use strongroom_common::{FailureKind, Hash, Result};
use strongroom_storage::Storage;
use strongroom_vault_format::{PackFile, PackId, Series};

pub(crate) use self::cipher::Encryptor;
use self::read_ahead::ReadAhead;
use self::reader::PackReader;
pub(crate) use self::writer::{PackWriter, Tail, Uncommitted};
use crate::Budget;
use crate::codec::Decoder;
use crate::epoch_keys::EpochKeys;
use crate::local_journal::LocalPacks;
use crate::read_lease::ReadLease;

/// The unit in which age encrypts, and so the least that a read decrypts.
pub(crate) const CHUNK_BYTES: u32 = 64 << 10;
/// The plaintext of a full pack.
pub(crate) const PACK_BYTES: u32 = 4 << 20;

/// Where a blob is, and what it must hash to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BlobRef {
    pub(crate) pack: PackId,
    /// In the pack's plaintext.
    pub(crate) offset: u32,
    pub(crate) length: u32,
    pub(crate) hash: Hash,
}

impl BlobRef {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.pack.to_bits().to_be_bytes());
        out.extend(self.offset.to_be_bytes());
        out.extend(self.length.to_be_bytes());
        out.extend(self.hash.as_bytes());
    }

    pub(crate) fn decode(from: &mut Decoder) -> Result<Self> {
        let pack = PackId::from_bits(from.u64()?).ok_or_else(|| from.malformed())?;
        let blob =
            Self { pack, offset: from.u32()?, length: from.u32()?, hash: Hash::from_bytes(from.array()?) };
        if blob.length == 0 || blob.offset.saturating_add(blob.length) > PACK_BYTES {
            return Err(from.malformed());
        }
        Ok(blob)
    }

    /// Where the second copy of a node is.
    pub(crate) fn mirrored(self) -> Self {
        Self { pack: PackId { series: Series::Mirror, ..self.pack }, ..self }
    }

    pub(crate) fn end(&self) -> u32 {
        self.offset + self.length
    }
}

/// A vault's packs: those stored, those on their way, and those still filling.
pub(crate) struct Packs {
    pub(crate) writer: PackWriter,
    reader: PackReader,
    read_ahead: ReadAhead,
}

impl Packs {
    pub(crate) fn new(
        storage: Arc<dyn Storage>,
        keys: Arc<EpochKeys>,
        writer: PackWriter,
        read_lease: Option<Arc<ReadLease>>,
        budget: Budget,
    ) -> Self {
        Self {
            writer,
            reader: PackReader::new(storage, keys, read_lease, budget),
            read_ahead: ReadAhead::default(),
        }
    }

    /// The packs that are in the local journal, which are read from there.
    pub(crate) fn local(&self) -> &LocalPacks {
        &self.reader.local
    }

    pub(crate) fn read(&self, blob: &BlobRef) -> Result<Bytes> {
        // The cache may have had a pack of this mount's own, whose number has gone to another writer's since.
        self.read_once(blob).or_else(|failure| match self.local().were_used() {
            true if failure.kind() == FailureKind::Integrity => self.read_once(blob),
            _ => Err(failure),
        })
    }

    fn read_once(&self, blob: &BlobRef) -> Result<Bytes> {
        let (bytes, hash) = match self.writer.in_memory(blob.pack, blob.offset..blob.end()) {
            Some(bytes) => (bytes.clone(), Hash::of(&bytes)),
            None => {
                if blob.pack.series == Series::Data {
                    self.read_ahead.note(blob.pack.number, blob.offset / CHUNK_BYTES);
                }
                self.reader.read(blob.pack, blob.offset..blob.end())?
            }
        };
        // A pointer can run past its pack, and have the hash of what is there.
        if hash != blob.hash || bytes.len() != blob.length as usize {
            // Forgotten, so that a pack restored from a backup is read afresh.
            self.reader.forget(blob.pack);
            return Err(FailureKind::Integrity.because(format!(
                "pack {} does not hold what was committed at offset {}",
                blob.pack, blob.offset
            )));
        }
        Ok(bytes)
    }

    /// All of a pack that is in the local journal.
    pub(crate) fn read_whole(&self, pack: PackId) -> Result<Bytes> {
        self.reader.read_whole(pack)
    }

    /// Says that all of a blob has gone to a caller who caches it. A chunk that holds nothing else is let go.
    pub(crate) fn passed_on(&self, blob: &BlobRef) {
        if blob.length == CHUNK_BYTES {
            self.reader.evict(blob.pack, blob.offset / CHUNK_BYTES);
        }
    }

    pub(crate) fn empty_caches(&self) {
        self.reader.empty_caches();
    }

    /// Decrypts every chunk of a pack but those whose bits are set in `except`.
    pub(crate) fn verify_chunks(&self, file: &PackFile, except: u64) -> Result<()> {
        let count = self.reader.count_chunks(file)?;
        let mut wanted = (0..count).filter(|&chunk| except.checked_shr(chunk).unwrap_or(0) & 1 == 0);
        wanted.try_for_each(|chunk| self.reader.chunk(file.pack, chunk).map(drop))
    }

    /// Whether a stored pack is one that the newest epoch's key does not open.
    pub(crate) fn is_of_an_earlier_epoch(&self, pack: PackId) -> Result<bool> {
        self.reader.is_of_an_earlier_epoch(pack)
    }

    /// Decrypts ahead of sequential readers until [`Packs::stop`]. Several threads may run it.
    pub(crate) fn run_read_ahead(&self) {
        while let Some((pack, chunks)) = self.read_ahead.next() {
            if self.writer.is_stored(pack) {
                self.reader.preload(pack, chunks);
            }
        }
    }

    pub(crate) fn stop(&self) {
        self.read_ahead.stop();
        self.writer.stop();
    }
}
