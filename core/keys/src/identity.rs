//! The pair of keys that a user or a service is known by.

use serde::{Deserialize, Serialize};
use strongroom_common::Hash;
use strongroom_local::files::Readers;
use strongroom_local::versioned::Format;

use crate::{Algorithm, DecryptionKey, PublicKey, Recipient, Signer, SigningKey};

/// A private signature key and a private age key.
pub struct Identity {
    /// Signs logins, commits and audit batches.
    pub signing: SigningKey,
    /// Opens what is encrypted to this identity.
    pub decryption: DecryptionKey,
}

impl Identity {
    /// A new Ed25519 and X25519 identity.
    pub fn generate() -> Self {
        Self { signing: SigningKey::generate(Algorithm::Ed25519), decryption: DecryptionKey::generate() }
    }

    /// Its public half.
    pub fn public(&self) -> PublicIdentity {
        PublicIdentity { signing_key: self.signing.public_key(), recipient: self.decryption.recipient() }
    }
}

/// The public half of an [`Identity`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PublicIdentity {
    /// Checks its signatures.
    pub signing_key: PublicKey,
    /// Encrypts to it.
    pub recipient: Recipient,
}

impl PublicIdentity {
    /// 128 bits that two people can compare aloud, in groups of four hex digits.
    pub fn fingerprint(&self) -> String {
        let digits = self.digest().to_string();
        (0..8).map(|group| &digits[4 * group..4 * group + 4]).collect::<Vec<_>>().join("-")
    }

    /// The same 128 bits as twelve words of BIP 39's English list, which are easier by phone.
    pub fn words(&self) -> String {
        words_of_fingerprint(&self.fingerprint()).expect("it is a fingerprint")
    }

    fn digest(&self) -> Hash {
        Hash::of(format!("strongroom identity 1 {} {}", self.signing_key, self.recipient).as_bytes())
    }
}

/// The twelve words of the keys that have this fingerprint.
pub fn words_of_fingerprint(fingerprint: &str) -> strongroom_common::Result<String> {
    let bits: strongroom_common::RandomId = fingerprint.replace('-', "").parse()?;
    Ok(bip39::Mnemonic::from_entropy(bits.as_bytes()).expect("16 bytes make twelve words").to_string())
}

impl Format for PublicIdentity {
    const NAME: &'static str = "strongroom-public-identity";
    const VERSION: u32 = 1;
    const READERS: Readers = Readers::Everyone;
}
