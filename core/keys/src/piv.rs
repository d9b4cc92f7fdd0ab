//! age's `piv-p256` stanza, as age-plugin-yubikey defines it, for a P-256 key on a token.

use std::cell::Cell;
use std::collections::HashSet;
use std::fmt;

use age::DecryptError;
use age_core::format::{FILE_KEY_BYTES, FileKey, Stanza};
use age_core::primitives::{aead_decrypt, aead_encrypt, bech32_decode, bech32_encode_to_fmt, hkdf_into};
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use bech32::Hrp;
use p256::ecdh::EphemeralSecret;
use p256::elliptic_curve::Generate;
use p256::elliptic_curve::sec1::ToSec1Point;
use secrecy::ExposeSecret;
use sha2::{Digest, Sha256};
use strongroom_common::{Failure, FailureKind, Result};
use zeroize::Zeroizing;

use crate::encryption::decrypt_with;

pub(crate) const PREFIX: &str = "age1yubikey";
/// The stanza's name, and the label of its key.
const STANZA: &str = "piv-p256";
const COMPRESSED_POINT_BYTES: usize = 33;
const WRAPPED_KEY_BYTES: usize = 32;

/// The public half of a token's decryption key.
#[derive(Clone, Copy)]
pub struct PivRecipient(p256::PublicKey);

/// ECDH on the token: from the other side's point, uncompressed, to the x coordinate of the product.
type Agree<'a> = &'a dyn Fn(&[u8]) -> Result<Zeroizing<Vec<u8>>>;

impl PivRecipient {
    /// Decrypts a whole age file, with `agree` as the token's part. A failure of `agree` is returned
    /// as it is, and any other is `Integrity`.
    pub fn decrypt(&self, file: &[u8], agree: Agree<'_>) -> Result<Zeroizing<Vec<u8>>> {
        let identity = PivIdentity { recipient: self, agree, fault: Cell::new(None) };
        decrypt_with(&identity, file).map_err(|error| {
            let cause = match error {
                DecryptError::NoMatchingKeys => "it is encrypted to another key".to_owned(),
                other => format!("it does not decrypt: {other}"),
            };
            identity.fault.take().unwrap_or_else(|| FailureKind::Integrity.because(cause))
        })
    }

    /// Reads text that starts with [`PREFIX`].
    pub(crate) fn parse(text: &str) -> Result<Self, &'static str> {
        let point = bech32_decode(
            text,
            |_| "invalid Bech32 encoding",
            |_| Ok(()),
            |_, bytes| Ok(Vec::from_iter(bytes)),
        )?;
        decompress(&point).map(Self).ok_or("not a compressed P-256 point")
    }

    /// Lets a token tell its own stanzas from others without using its key.
    fn tag(&self) -> String {
        STANDARD_NO_PAD.encode(&Sha256::digest(self.0.to_sec1_point(true))[..4])
    }

    fn wrapping_key(&self, ephemeral: &p256::PublicKey, shared: &[u8]) -> Zeroizing<[u8; 32]> {
        let salt = [ephemeral.to_sec1_point(true).as_bytes(), self.0.to_sec1_point(true).as_bytes()].concat();
        let mut key = Zeroizing::new([0; 32]);
        hkdf_into(&salt, STANZA.as_bytes(), shared, &mut key);
        key
    }
}

impl From<p256::PublicKey> for PivRecipient {
    fn from(key: p256::PublicKey) -> Self {
        Self(key)
    }
}

impl fmt::Display for PivRecipient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        bech32_encode_to_fmt(f, Hrp::parse_unchecked(PREFIX), self.0.to_sec1_point(true).as_bytes())
    }
}

impl age::Recipient for PivRecipient {
    fn wrap_file_key(&self, file_key: &FileKey) -> Result<(Vec<Stanza>, HashSet<String>), age::EncryptError> {
        let secret = EphemeralSecret::generate();
        let ephemeral = secret.public_key();
        let key = self.wrapping_key(&ephemeral, secret.diffie_hellman(&self.0).raw_secret_bytes());
        let stanza = Stanza {
            tag: STANZA.into(),
            args: vec![self.tag(), STANDARD_NO_PAD.encode(ephemeral.to_sec1_point(true))],
            body: aead_encrypt(&key, file_key.expose_secret()),
        };
        Ok((vec![stanza], HashSet::new()))
    }
}

struct PivIdentity<'a> {
    recipient: &'a PivRecipient,
    agree: Agree<'a>,
    /// Why `agree` failed, which age's errors have no room for.
    fault: Cell<Option<Failure>>,
}

impl PivIdentity<'_> {
    fn unwrap_own(&self, stanza: &Stanza) -> Result<FileKey, DecryptError> {
        // Only a point that is on the curve may reach the token.
        let ephemeral = match &stanza.args[..] {
            [_, point] if stanza.body.len() == WRAPPED_KEY_BYTES => {
                STANDARD_NO_PAD.decode(point).ok().and_then(|point| decompress(&point))
            }
            _ => None,
        };
        let ephemeral = ephemeral.ok_or(DecryptError::InvalidHeader)?;
        let shared = (self.agree)(ephemeral.to_sec1_point(false).as_bytes()).map_err(|fault| {
            self.fault.set(Some(fault));
            DecryptError::KeyDecryptionFailed
        })?;
        let key = self.recipient.wrapping_key(&ephemeral, &shared);
        let opened =
            aead_decrypt(&key, FILE_KEY_BYTES, &stanza.body).map_err(|_| DecryptError::DecryptionFailed)?;
        Ok(FileKey::init_with_mut(|file_key| file_key.copy_from_slice(opened.expose_secret())))
    }
}

impl age::Identity for PivIdentity<'_> {
    fn unwrap_stanza(&self, stanza: &Stanza) -> Option<Result<FileKey, DecryptError>> {
        (stanza.tag == STANZA && stanza.args.first() == Some(&self.recipient.tag()))
            .then(|| self.unwrap_own(stanza))
    }
}

fn decompress(point: &[u8]) -> Option<p256::PublicKey> {
    let is_compressed = point.len() == COMPRESSED_POINT_BYTES && matches!(point[0], 2 | 3);
    p256::PublicKey::from_sec1_bytes(point).ok().filter(|_| is_compressed)
}

#[cfg(test)]
mod tests {
    use strongroom_test_assertions::assert_fails_with;

    use super::*;
    use crate::Recipient;

    fn encrypted_to(secret: &EphemeralSecret) -> (PivRecipient, Vec<u8>) {
        let key = PivRecipient::from(secret.public_key());
        (key, key.to_string().parse::<Recipient>().unwrap().encrypt(b"hello").unwrap())
    }

    fn agree(secret: &EphemeralSecret, point: &[u8]) -> Result<Zeroizing<Vec<u8>>> {
        let shared = secret.diffie_hellman(&p256::PublicKey::from_sec1_bytes(point).unwrap());
        Ok(shared.raw_secret_bytes().to_vec().into())
    }

    #[test]
    fn only_the_private_key_reads_an_unchanged_message() {
        let (secret, other) = (EphemeralSecret::generate(), EphemeralSecret::generate());
        let (key, mut file) = encrypted_to(&secret);
        assert_eq!(*key.decrypt(&file, &|point| agree(&secret, point)).unwrap(), b"hello");
        assert_fails_with(key.decrypt(&file, &|point| agree(&other, point)), "Decryption failed");
        *file.last_mut().unwrap() ^= 1;
        assert_eq!(
            key.decrypt(&file, &|point| agree(&secret, point)).unwrap_err().kind(),
            FailureKind::Integrity
        );
    }

    #[test]
    fn a_fault_of_the_token_is_not_blamed_on_the_file() {
        let (key, file) = encrypted_to(&EphemeralSecret::generate());
        let pulled = FailureKind::Unavailable.because("pulled");
        assert_eq!(key.decrypt(&file, &|_| Err(pulled.clone())).unwrap_err(), pulled);
    }

    #[test]
    fn the_token_sees_neither_a_foreign_stanza_nor_a_point_off_the_curve() {
        let (key, mut own) = encrypted_to(&EphemeralSecret::generate());
        let (_, foreign) = encrypted_to(&EphemeralSecret::generate());
        let mut off_the_curve = [0; COMPRESSED_POINT_BYTES];
        (off_the_curve[0], off_the_curve[32]) = (2, 1);
        let start = format!("age-encryption.org/v1\n-> {STANZA} {} ", key.tag()).len();
        own[start..start + 44].copy_from_slice(STANDARD_NO_PAD.encode(off_the_curve).as_bytes());
        for (file, cause) in [(foreign, "another key"), (own, "Header is invalid")] {
            let failure = key.decrypt(&file, &|_| panic!("the token was used")).unwrap_err();
            assert!(
                failure.kind() == FailureKind::Integrity && failure.to_string().contains(cause),
                "{failure}"
            );
        }
    }

    #[test]
    fn a_mistyped_or_uncompressed_recipient_is_refused() {
        let key = EphemeralSecret::generate().public_key();
        let text = PivRecipient::from(key).to_string();
        assert_eq!(text.parse::<Recipient>().unwrap().to_string(), text);
        assert_fails_with(text[..text.len() - 1].parse::<Recipient>(), "invalid Bech32");
        let long = age_core::primitives::bech32_encode(
            Hrp::parse_unchecked(PREFIX),
            key.to_sec1_point(false).as_bytes(),
        );
        assert_fails_with(long.parse::<Recipient>(), "not a compressed P-256 point");
    }
}
