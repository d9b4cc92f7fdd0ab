//! Where private keys are kept, and using them wherever that is.

use std::fmt;

use serde::{Deserialize, Serialize};
use strongroom_common::Result;
use zeroize::Zeroizing;

use crate::{Identity, PublicIdentity, PublicKey, Signer, base64_text};

/// Where a private key is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub enum Custody {
    /// In a file under a passphrase.
    File,
    /// On a YubiKey.
    Token {
        /// Its serial number.
        serial: u32,
        /// Whether its maker's certificates show that the key was made on it. Otherwise that is its holder's word.
        attested: bool,
    },
}

impl fmt::Display for Custody {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File => f.write_str("in a file"),
            Self::Token { serial, attested: true } => write!(f, "on YubiKey {serial}, which attests that"),
            Self::Token { serial, attested: false } => write!(f, "on YubiKey {serial}, by its holder's word"),
        }
    }
}

/// A token's evidence that it made its keys itself: X.509 certificates in DER.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Attestation {
    /// The token's own, from its maker.
    #[serde(with = "base64_text")]
    pub token: Vec<u8>,
    /// The token's, of the signature key.
    #[serde(with = "base64_text")]
    pub signing: Vec<u8>,
    /// The token's, of the decryption key.
    #[serde(with = "base64_text")]
    pub decryption: Vec<u8>,
}

/// Something that holds both private keys of an identity: a file that has been unlocked, or a token.
pub trait Keyholder: Signer {
    /// The public keys.
    fn public_identity(&self) -> PublicIdentity;

    /// Decrypts a whole age file. It fails with `Integrity` only if the file itself is at fault.
    fn decrypt(&self, file: &[u8]) -> Result<Zeroizing<Vec<u8>>>;
}

impl Signer for Identity {
    fn public_key(&self) -> PublicKey {
        self.signing.public_key()
    }

    fn sign(&self, message: &[u8]) -> Result<Vec<u8>> {
        self.signing.sign(message)
    }
}

impl Keyholder for Identity {
    fn public_identity(&self) -> PublicIdentity {
        self.public()
    }

    fn decrypt(&self, file: &[u8]) -> Result<Zeroizing<Vec<u8>>> {
        self.decryption.decrypt(file)
    }
}
