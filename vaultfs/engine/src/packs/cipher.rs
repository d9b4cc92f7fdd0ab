//! Decrypts part of a pack, given its header and just that part.

use std::cell::RefCell;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;

use age::DecryptError;
use age_core::format::{FileKey, Stanza};
use bytes::Bytes;
use secrecy::ExposeSecret;

use super::CHUNK_BYTES;
use crate::epoch_keys::EpochKeys;

/// The most that a pack's age header and nonce take.
pub(super) const MAX_HEADER_BYTES: usize = 4096;
const SEALED_CHUNK_BYTES: u64 = CHUNK_BYTES as u64 + 16;

/// A pack's header and file key, kept so that a read needs no key agreement.
pub(super) struct PackCipher {
    header: Vec<u8>,
    file_key: KnownFileKey,
}

impl PackCipher {
    /// Opens the header that `start`, the first bytes of a pack, begins with.
    pub(super) fn open(start: &[u8], keys: &EpochKeys) -> Result<Self, DecryptError> {
        let mut rest = start;
        let unwrapper = Unwrapper { keys, found: RefCell::new(None) };
        age::Decryptor::new_buffered(&mut rest)?.decrypt([&unwrapper as _].into_iter())?;
        let file_key = unwrapper.found.into_inner().ok_or(DecryptError::NoMatchingKeys)?;
        Ok(Self { header: start[..start.len() - rest.len()].to_vec(), file_key })
    }

    /// The offset and length in the pack's file of these chunks.
    pub(super) fn file_range(&self, chunks: &Range<u32>) -> (u64, usize) {
        let offset = self.header.len() as u64 + u64::from(chunks.start) * SEALED_CHUNK_BYTES;
        (offset, chunks.len() * (CHUNK_BYTES as usize + 16))
    }

    /// Decrypts `sealed`, which starts at chunk `first`, up to the first chunk that is damaged.
    pub(super) fn decrypt(&self, first: u32, sealed: &[u8]) -> Vec<Bytes> {
        let mut chunks = Vec::new();
        // The caller sees that a chunk is lacking, which is all that an error here could tell it.
        let _ = self.decrypt_into(first, sealed, &mut chunks);
        chunks
    }

    fn decrypt_into(&self, first: u32, sealed: &[u8], chunks: &mut Vec<Bytes>) -> Result<(), DecryptError> {
        let window_start = self.file_range(&(first..first)).0;
        let file = PartialFile { header: &self.header, window: sealed, window_start, position: 0 };
        let mut stream = age::Decryptor::new_buffered(file)?.decrypt([&self.file_key as _].into_iter())?;
        // A seek to a chunk's very start makes age look for the end of the file. A seek one byte
        // further loads the chunk, and going back within it is free.
        let start = u64::from(first) * u64::from(CHUNK_BYTES);
        stream.seek(SeekFrom::Start(start + 1))?;
        stream.seek(SeekFrom::Start(start))?;
        for sealed_chunk in sealed.chunks(CHUNK_BYTES as usize + 16) {
            let mut chunk = vec![0; sealed_chunk.len().saturating_sub(16)];
            stream.read_exact(&mut chunk)?;
            chunks.push(chunk.into());
        }
        Ok(())
    }
}

struct KnownFileKey(FileKey);

impl KnownFileKey {
    fn copy(key: &FileKey) -> FileKey {
        FileKey::init_with_mut(|copy| copy.copy_from_slice(key.expose_secret()))
    }
}

/// age still checks the header's MAC against the key that this returns.
impl age::Identity for KnownFileKey {
    fn unwrap_stanza(&self, _: &Stanza) -> Option<Result<FileKey, DecryptError>> {
        Some(Ok(Self::copy(&self.0)))
    }
}

/// Tries each epoch's key, and keeps the file key that one of them unwraps.
struct Unwrapper<'a> {
    keys: &'a EpochKeys,
    found: RefCell<Option<KnownFileKey>>,
}

impl age::Identity for Unwrapper<'_> {
    fn unwrap_stanza(&self, stanza: &Stanza) -> Option<Result<FileKey, DecryptError>> {
        let unwrapped =
            self.keys.newest_first().find_map(|key| key.as_age_identity().unwrap_stanza(stanza))?;
        Some(unwrapped.inspect(|key| *self.found.borrow_mut() = Some(KnownFileKey(KnownFileKey::copy(key)))))
    }
}

/// A pack's file, of which only the header and one window are at hand.
struct PartialFile<'a> {
    header: &'a [u8],
    window: &'a [u8],
    window_start: u64,
    position: u64,
}

impl io::BufRead for PartialFile<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        let (part, offset) = match self.position.checked_sub(self.window_start) {
            Some(offset) => (self.window, offset),
            None => (self.header, self.position),
        };
        Ok(usize::try_from(offset).ok().and_then(|offset| part.get(offset..)).unwrap_or_default())
    }

    fn consume(&mut self, amount: usize) {
        self.position += amount as u64;
    }
}

impl Read for PartialFile<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let amount = io::BufRead::fill_buf(self)?.read(buffer)?;
        self.position += amount as u64;
        Ok(amount)
    }
}

impl Seek for PartialFile<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        match to {
            SeekFrom::Start(position) => self.position = position,
            SeekFrom::Current(0) => {}
            _ => return Err(io::ErrorKind::Unsupported.into()),
        }
        Ok(self.position)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chunks_of(file: &[u8], keys: &EpochKeys, chunks: Range<u32>) -> Vec<Bytes> {
        let cipher = PackCipher::open(&file[..file.len().min(MAX_HEADER_BYTES)], keys).unwrap();
        let (offset, length) = cipher.file_range(&chunks);
        let window = file.get(usize::try_from(offset).unwrap()..).unwrap_or_default();
        cipher.decrypt(chunks.start, &window[..length.min(window.len())])
    }

    #[test]
    fn any_run_of_chunks_decrypts_alone() {
        let (keys, chunk) = (EpochKeys::generate(), CHUNK_BYTES as usize);
        for length in [1, chunk, chunk + 1, 3 * chunk, 3 * chunk + 5] {
            let plaintext: Vec<u8> = (0..=250).cycle().take(length).collect();
            let file = keys.current().encrypt(&plaintext).unwrap();
            for (first, count) in [(0, 1), (0, 9), (1, 1), (1, 2), (2, 2), (3, 1), (7, 1)] {
                let expected: Vec<_> =
                    plaintext.chunks(chunk).skip(first as usize).take(count as usize).collect();
                assert_eq!(
                    chunks_of(&file, &keys, first..first + count),
                    expected,
                    "{length} {first} {count}"
                );
            }
        }
    }

    #[test]
    fn a_damaged_chunk_costs_only_itself() {
        let keys = EpochKeys::generate();
        let mut file = keys.current().encrypt(&vec![7; 3 * CHUNK_BYTES as usize]).unwrap();
        file[100_000] ^= 1;
        assert_eq!(chunks_of(&file, &keys, 0..3).len(), 1);
        assert_eq!(chunks_of(&file, &keys, 1..2).len(), 0);
        assert_eq!(chunks_of(&file, &keys, 2..3).len(), 1);
        assert!(PackCipher::open(&file, &EpochKeys::generate()).is_err());
    }
}
