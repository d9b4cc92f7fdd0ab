//! age keys, and small messages encrypted to them.

#![expect(deprecated, reason = "X25519 is not post-quantum, but it is what the packaged `age` command reads")]

use std::fmt;
use std::io::{Read, Write};
use std::str::FromStr;

use secrecy::SecretString;
use serde::{Deserialize, Serialize};
use strongroom_common::{Failure, FailureKind, Result};
use zeroize::Zeroizing;

use crate::piv::{self, PivRecipient};

const MAX_HEADER_BYTES: usize = 4096;

/// A public age key. Its text form names its algorithm, as every age recipient's does.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Recipient(Kind);

#[derive(Clone)]
enum Kind {
    X25519(age::x25519::Recipient),
    Piv(PivRecipient),
}

impl Recipient {
    /// Encrypts `plaintext` as a standard age file.
    pub fn encrypt(&self, plaintext: &[u8]) -> Result<Vec<u8>> {
        self.encrypt_beside(None, plaintext)
    }

    /// Whether its private half is a [`DecryptionKey`], and not on a token.
    pub fn is_x25519(&self) -> bool {
        matches!(self.0, Kind::X25519(_))
    }

    /// The key as the `age` crate takes it, for writing a large file.
    pub fn as_age_recipient(&self) -> &dyn age::Recipient {
        match &self.0 {
            Kind::X25519(key) => key,
            Kind::Piv(key) => key,
        }
    }

    /// Encrypts, with the stanzas of `other` in the header too.
    pub(crate) fn encrypt_beside(
        &self,
        other: Option<&dyn age::Recipient>,
        plaintext: &[u8],
    ) -> Result<Vec<u8>> {
        let own = self.as_age_recipient();
        let encrypt = || -> Result<_, age::EncryptError> {
            let encryptor = age::Encryptor::with_recipients(std::iter::once(own).chain(other))?;
            let mut writer = encryptor.wrap_output(Vec::new())?;
            writer.write_all(plaintext)?;
            Ok(writer.finish()?)
        };
        encrypt().map_err(|error| FailureKind::Failed.because(format!("cannot encrypt to {self}: {error}")))
    }
}

impl FromStr for Recipient {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self> {
        let parsed = match text.rsplit_once('1') {
            Some((piv::PREFIX, _)) => PivRecipient::parse(text).map(Kind::Piv),
            _ => text.parse().map(Kind::X25519),
        };
        parsed.map(Self).map_err(|cause| {
            FailureKind::Invalid.because(format!("not an X25519 or YubiKey age recipient: {cause}"))
        })
    }
}

impl From<PivRecipient> for Recipient {
    fn from(key: PivRecipient) -> Self {
        Self(Kind::Piv(key))
    }
}

impl TryFrom<String> for Recipient {
    type Error = Failure;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl From<Recipient> for String {
    fn from(recipient: Recipient) -> Self {
        recipient.to_string()
    }
}

impl PartialEq for Recipient {
    fn eq(&self, other: &Self) -> bool {
        self.to_string() == other.to_string()
    }
}

impl Eq for Recipient {}

impl fmt::Display for Recipient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Kind::X25519(key) => fmt::Display::fmt(key, f),
            Kind::Piv(key) => fmt::Display::fmt(key, f),
        }
    }
}

impl fmt::Debug for Recipient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// A private age key. It is zeroized when dropped.
pub struct DecryptionKey(age::x25519::Identity);

impl DecryptionKey {
    /// A new key.
    pub fn generate() -> Self {
        Self(age::x25519::Identity::generate())
    }

    /// Reads the `AGE-SECRET-KEY-1…` form.
    pub fn from_age_text(text: &str) -> Result<Self> {
        text.parse().map(Self).map_err(|_| FailureKind::Invalid.because("not an X25519 age identity"))
    }

    /// The `AGE-SECRET-KEY-1…` form.
    pub fn to_age_text(&self) -> SecretString {
        self.0.to_string()
    }

    /// The key that encrypts to this one.
    pub fn recipient(&self) -> Recipient {
        Recipient(Kind::X25519(self.0.to_public()))
    }

    /// The key as the `age` crate takes it, for reading part of a large file.
    pub fn as_age_identity(&self) -> &(dyn age::Identity + Send + Sync) {
        &self.0
    }

    /// Decrypts a whole age file.
    pub fn decrypt(&self, file: &[u8]) -> Result<Zeroizing<Vec<u8>>> {
        decrypt_with(&self.0, file)
            .map_err(|error| FailureKind::Integrity.because(format!("it does not decrypt: {error}")))
    }
}

pub(crate) fn decrypt_with(
    identity: &dyn age::Identity,
    file: &[u8],
) -> Result<Zeroizing<Vec<u8>>, age::DecryptError> {
    // `age` sets no limit on a header, and its parser starts again for every line.
    if !file.windows(5).take(MAX_HEADER_BYTES).any(|found| found == b"\n--- ") {
        let message = format!("it is not an age file with a header of at most {MAX_HEADER_BYTES} bytes");
        return Err(std::io::Error::other(message).into());
    }
    let mut reader = age::Decryptor::new_buffered(file)?.decrypt(std::iter::once(identity))?;
    // Plaintext is shorter than its file, so this never grows and leaves no copy behind.
    let mut plaintext = Zeroizing::new(Vec::with_capacity(file.len()));
    reader.read_to_end(&mut plaintext)?;
    Ok(plaintext)
}

#[cfg(test)]
mod tests {
    use strongroom_test_assertions::assert_fails_with;

    use super::*;

    #[test]
    fn only_the_recipient_reads_an_unchanged_message() {
        let key = DecryptionKey::generate();
        let mut file = key.recipient().encrypt(b"hello").unwrap();
        assert_eq!(*key.decrypt(&file).unwrap(), b"hello");
        assert_fails_with(DecryptionKey::generate().decrypt(&file), "No matching keys");
        *file.last_mut().unwrap() ^= 1;
        assert_eq!(key.decrypt(&file).unwrap_err().kind(), FailureKind::Integrity);
    }
}
