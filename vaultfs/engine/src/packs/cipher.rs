//! Writes age files, and decrypts any chunk of one.
//!
//! The `age` crate makes and checks the header. The payload, as <https://c2sp.org/age> gives it, goes
//! through AWS-LC's ChaCha20-Poly1305, which is faster and needs no copies.

use std::cell::RefCell;
use std::collections::HashSet;
use std::ops::Range;

use age::{DecryptError, EncryptError};
use age_core::format::{FileKey, Stanza};
use aws_lc_rs::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::error::Unspecified;
use bytes::Bytes;
use secrecy::ExposeSecret;
use strongroom_common::{Failure, FailureKind};
use strongroom_keys::Recipient;
use zeroize::Zeroizing;

use super::{CHUNK_BYTES, PACK_BYTES};
use crate::epoch_keys::EpochKeys;

/// The most that a pack's age header and nonce take.
pub(super) const MAX_HEADER_BYTES: usize = 4096;
const TAG_BYTES: usize = 16;
const FILE_NONCE_BYTES: usize = 16;
const SEALED_CHUNK_BYTES: usize = CHUNK_BYTES as usize + TAG_BYTES;

struct PayloadKey(Zeroizing<[u8; 32]>);

impl PayloadKey {
    /// `header` ends with the file's nonce.
    fn derive(file_key: &FileKey, header: &[u8]) -> Option<Self> {
        let (nonce, mut key) = (header.last_chunk::<FILE_NONCE_BYTES>()?, Zeroizing::new([0; 32]));
        age_core::primitives::hkdf_into(nonce, b"payload", file_key.expose_secret(), &mut key);
        Some(Self(key))
    }

    fn aead(&self) -> Result<LessSafeKey, Unspecified> {
        UnboundKey::new(&CHACHA20_POLY1305, &*self.0).map(LessSafeKey::new)
    }
}

/// An 11-byte counter, and a byte that marks the last chunk.
fn nonce(chunk: u32, is_last: bool) -> Nonce {
    let mut bytes = [0; 12];
    bytes[7..11].copy_from_slice(&chunk.to_be_bytes());
    bytes[11] = is_last.into();
    Nonce::assume_unique_for_key(bytes)
}

/// The header and fresh key of one age file. Encrypting uses it up, so no nonce repeats.
pub(crate) struct Encryptor {
    header: Vec<u8>,
    key: PayloadKey,
}

fn cannot_encrypt(cause: impl std::fmt::Display) -> Failure {
    FailureKind::Failed.because(format!("cannot encrypt: {cause}"))
}

impl Encryptor {
    pub(crate) fn new(to: &Recipient) -> Result<Self, Failure> {
        let (wrapper, mut header) = (Wrapper { to, found: RefCell::new(None) }, Vec::new());
        let encryptor =
            age::Encryptor::with_recipients([&wrapper as _].into_iter()).map_err(cannot_encrypt)?;
        // That writes the header and the nonce. Its writer is dropped before it encrypts anything.
        drop(encryptor.wrap_output(&mut header).map_err(cannot_encrypt)?);
        let key = wrapper.found.into_inner().and_then(|file_key| PayloadKey::derive(&file_key, &header));
        Ok(Self { header, key: key.ok_or_else(|| cannot_encrypt("age made no file key"))? })
    }

    pub(crate) fn encrypt(self, plaintext: &[u8]) -> Result<Vec<u8>, Failure> {
        let (Self { header: mut file, key }, mut rest) = (self, plaintext);
        let aead = key.aead().map_err(cannot_encrypt)?;
        file.reserve_exact(plaintext.len() + (plaintext.len() / CHUNK_BYTES as usize + 1) * TAG_BYTES);
        for index in 0.. {
            let (chunk, later) = rest.split_at(rest.len().min(CHUNK_BYTES as usize));
            aead.seal_out_of_place_append(
                nonce(index, later.is_empty()),
                Aad::empty(),
                chunk,
                &[],
                &mut file,
            )
            .map_err(cannot_encrypt)?;
            if later.is_empty() {
                break;
            }
            rest = later;
        }
        Ok(file)
    }
}

/// What a read needs of a pack's header, kept so that it takes no key agreement.
pub(crate) struct PackCipher {
    header_bytes: u64,
    key: PayloadKey,
}

impl PackCipher {
    /// Opens the header that `start`, the first bytes of a pack, begins with.
    pub(crate) fn open(start: &[u8], keys: &EpochKeys) -> Result<Self, DecryptError> {
        let mut rest = start;
        let unwrapper = Unwrapper { keys, found: RefCell::new(None) };
        // This checks the header's MAC.
        age::Decryptor::new_buffered(&mut rest)?.decrypt([&unwrapper as _].into_iter())?;
        let header = &start[..start.len() - rest.len()];
        let key = unwrapper.found.into_inner().and_then(|file_key| PayloadKey::derive(&file_key, header));
        Ok(Self { header_bytes: header.len() as u64, key: key.ok_or(DecryptError::NoMatchingKeys)? })
    }

    /// The offset and length in the pack's file of these chunks.
    pub(crate) fn file_range(&self, chunks: &Range<u32>) -> (u64, usize) {
        let offset = self.header_bytes + u64::from(chunks.start) * SEALED_CHUNK_BYTES as u64;
        (offset, chunks.len() * SEALED_CHUNK_BYTES)
    }

    /// Decrypts `sealed`, which starts at chunk `first`, up to the first chunk that is damaged.
    pub(crate) fn decrypt(&self, first: u32, sealed: &[u8]) -> Vec<Bytes> {
        let Ok(aead) = self.key.aead() else { return Vec::new() };
        let open = |(index, sealed): (u32, &[u8])| {
            let (ciphertext, tag) =
                sealed.split_last_chunk::<TAG_BYTES>().filter(|(text, _)| !text.is_empty())?;
            let mut chunk = vec![0; ciphertext.len()];
            // Only a full chunk may have others after it. The likelier case is tried first.
            let places: &[bool] = match sealed.len() == SEALED_CHUNK_BYTES {
                false => &[true],
                true if index + 1 == PACK_BYTES / CHUNK_BYTES => &[true, false],
                true => &[false, true],
            };
            let opens = |&is_last: &bool| {
                aead.open_separate_gather(nonce(index, is_last), Aad::empty(), ciphertext, tag, &mut chunk)
                    .is_ok()
            };
            places.iter().any(opens).then(|| chunk.into())
        };
        (first..).zip(sealed.chunks(SEALED_CHUNK_BYTES)).map_while(open).collect()
    }
}

fn copy(key: &FileKey) -> FileKey {
    FileKey::init_with_mut(|copy| copy.copy_from_slice(key.expose_secret()))
}

/// Keeps the file key that `age` draws.
struct Wrapper<'a> {
    to: &'a Recipient,
    found: RefCell<Option<FileKey>>,
}

impl age::Recipient for Wrapper<'_> {
    fn wrap_file_key(&self, key: &FileKey) -> Result<(Vec<Stanza>, HashSet<String>), EncryptError> {
        self.found.replace(Some(copy(key)));
        self.to.as_age_recipient().wrap_file_key(key)
    }
}

/// Tries each epoch's key, and keeps the file key that one of them unwraps.
struct Unwrapper<'a> {
    keys: &'a EpochKeys,
    found: RefCell<Option<FileKey>>,
}

impl age::Identity for Unwrapper<'_> {
    fn unwrap_stanza(&self, stanza: &Stanza) -> Option<Result<FileKey, DecryptError>> {
        let unwrapped =
            self.keys.newest_first().find_map(|key| key.as_age_identity().unwrap_stanza(stanza))?;
        Some(unwrapped.inspect(|key| *self.found.borrow_mut() = Some(copy(key))))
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
    fn the_age_crate_reads_what_is_written_here_and_no_key_is_used_twice() {
        let (keys, chunk) = (EpochKeys::generate(), CHUNK_BYTES as usize);
        // The last has more chunks than one byte of the counter can number.
        for length in [0, 1, chunk - 1, chunk, chunk + 1, PACK_BYTES as usize, 257 * chunk + 9] {
            let plaintext: Vec<u8> = (0..=250).cycle().take(length).collect();
            let [file, again] =
                [(); 2].map(|()| Encryptor::new(&keys.current()).unwrap().encrypt(&plaintext).unwrap());
            assert!(*keys.of_epoch(1).unwrap().decrypt(&file).unwrap() == plaintext, "{length}");
            assert_ne!(file.last_chunk::<TAG_BYTES>(), again.last_chunk());
        }
    }

    #[test]
    fn a_chunk_does_not_decrypt_in_the_place_of_another() {
        let keys = EpochKeys::generate();
        let file = keys.current().encrypt(&vec![7; 3 * CHUNK_BYTES as usize]).unwrap();
        let cipher = PackCipher::open(&file, &keys).unwrap();
        let last = &file[file.len() - SEALED_CHUNK_BYTES..];
        assert_eq!([1, 2, 3].map(|place| cipher.decrypt(place, last).len()), [0, 1, 0]);
    }

    #[test]
    fn a_damaged_chunk_costs_only_itself() {
        let keys = EpochKeys::generate();
        let mut file = keys.current().encrypt(&vec![7; 3 * CHUNK_BYTES as usize]).unwrap();
        file[100_000] ^= 1;
        assert_eq!(chunks_of(&file, &keys, 0..3).len(), 1);
        assert_eq!(chunks_of(&file, &keys, 1..2).len(), 0);
        assert_eq!(chunks_of(&file, &keys, 2..3).len(), 1);
        assert!(matches!(PackCipher::open(&file, &EpochKeys::generate()), Err(DecryptError::NoMatchingKeys)));
    }
}
