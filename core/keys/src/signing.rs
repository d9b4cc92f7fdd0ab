//! Signature keys. As text, each is its algorithm's name, a colon and its bytes in base64url.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use p256::ecdsa::signature::Verifier;
use serde::{Deserialize, Serialize};
use strongroom_common::{Failure, FailureKind, Result};
use zeroize::Zeroizing;

/// A signature algorithm.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Algorithm {
    /// Ed25519, for issuers, users and services.
    Ed25519,
    /// ECDSA on P-256 with SHA-256, which every PIV token has.
    P256,
}

impl Algorithm {
    fn name(self) -> &'static str {
        match self {
            Self::Ed25519 => "ed25519",
            Self::P256 => "p256",
        }
    }

    fn split(text: &str) -> Option<(Self, Zeroizing<Vec<u8>>)> {
        let (name, encoded) = text.split_once(':')?;
        let algorithm = [Self::Ed25519, Self::P256].into_iter().find(|known| known.name() == name)?;
        Some((algorithm, Zeroizing::new(URL_SAFE_NO_PAD.decode(encoded).ok()?)))
    }
}

/// Something that holds a private signature key.
pub trait Signer {
    /// The key that checks its signatures.
    fn public_key(&self) -> PublicKey;

    /// Signs `message`. Use [`Signed`](crate::Signed), which says what a message means.
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>>;
}

/// A private signature key in memory. It is zeroized when dropped.
pub struct SigningKey(Secret);

enum Secret {
    Ed25519(Box<ed25519_dalek::SigningKey>),
    P256(Box<p256::ecdsa::SigningKey>),
}

impl SigningKey {
    /// A new key.
    pub fn generate(algorithm: Algorithm) -> Self {
        let mut seed = Zeroizing::new([0; 32]);
        loop {
            strongroom_common::fill_random(seed.as_mut());
            // About one seed in four billion is not a P-256 scalar.
            if let Some(key) = Self::from_bytes(algorithm, seed.as_ref()) {
                return key;
            }
        }
    }

    fn from_bytes(algorithm: Algorithm, bytes: &[u8]) -> Option<Self> {
        let bytes: &[u8; 32] = bytes.try_into().ok()?;
        Some(Self(match algorithm {
            Algorithm::Ed25519 => Secret::Ed25519(Box::new(ed25519_dalek::SigningKey::from_bytes(bytes))),
            Algorithm::P256 => Secret::P256(Box::new(p256::ecdsa::SigningKey::from_slice(bytes).ok()?)),
        }))
    }

    pub(crate) fn from_text(text: &str) -> Option<Self> {
        let (algorithm, bytes) = Algorithm::split(text)?;
        Self::from_bytes(algorithm, &bytes)
    }

    pub(crate) fn write_text(&self, text: &mut String) {
        let bytes: Zeroizing<[u8; 32]> = Zeroizing::new(match &self.0 {
            Secret::Ed25519(key) => key.to_bytes(),
            Secret::P256(key) => key.to_bytes().into(),
        });
        text.push_str(self.public_key().algorithm().name());
        text.push(':');
        text.push_str(&Zeroizing::new(URL_SAFE_NO_PAD.encode(bytes.as_slice())));
    }
}

impl Signer for SigningKey {
    fn public_key(&self) -> PublicKey {
        PublicKey(match &self.0 {
            Secret::Ed25519(key) => Public::Ed25519(key.verifying_key()),
            Secret::P256(key) => Public::P256(*key.verifying_key()),
        })
    }

    fn sign(&self, message: &[u8]) -> Result<Vec<u8>> {
        Ok(match &self.0 {
            Secret::Ed25519(key) => ed25519_dalek::Signer::sign(key.as_ref(), message).to_bytes().to_vec(),
            Secret::P256(key) => {
                let signature: p256::ecdsa::Signature =
                    p256::ecdsa::signature::Signer::sign(key.as_ref(), message);
                signature.to_bytes().to_vec()
            }
        })
    }
}

/// A key that checks signatures.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct PublicKey(Public);

#[derive(Clone, PartialEq, Eq)]
enum Public {
    Ed25519(ed25519_dalek::VerifyingKey),
    P256(p256::ecdsa::VerifyingKey),
}

impl PublicKey {
    /// The key's algorithm.
    pub fn algorithm(&self) -> Algorithm {
        match self.0 {
            Public::Ed25519(_) => Algorithm::Ed25519,
            Public::P256(_) => Algorithm::P256,
        }
    }

    /// Its bytes, if it is an Ed25519 key, for formats that are not envelopes.
    pub fn ed25519_bytes(&self) -> Option<[u8; 32]> {
        if let Public::Ed25519(key) = &self.0 { Some(key.to_bytes()) } else { None }
    }

    pub(crate) fn accepts(&self, message: &[u8], signature: &[u8]) -> bool {
        match &self.0 {
            Public::Ed25519(key) => ed25519_dalek::Signature::from_slice(signature)
                .is_ok_and(|signature| key.verify_strict(message, &signature).is_ok()),
            Public::P256(key) => p256::ecdsa::Signature::from_slice(signature)
                .is_ok_and(|signature| key.verify(message, &signature).is_ok()),
        }
    }
}

impl From<p256::PublicKey> for PublicKey {
    fn from(key: p256::PublicKey) -> Self {
        Self(Public::P256(key.into()))
    }
}

impl FromStr for PublicKey {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self> {
        let parse = || match Algorithm::split(text)? {
            (Algorithm::Ed25519, bytes) => {
                let key = ed25519_dalek::VerifyingKey::try_from(bytes.as_slice()).ok()?;
                (!key.is_weak()).then_some(Public::Ed25519(key))
            }
            (Algorithm::P256, bytes) => {
                p256::ecdsa::VerifyingKey::from_sec1_bytes(&bytes).ok().map(Public::P256)
            }
        };
        parse().map(Self).ok_or_else(|| {
            FailureKind::Invalid
                .because("not a public key: one starts with `ed25519:` or `p256:`; copy it whole")
        })
    }
}

impl TryFrom<String> for PublicKey {
    type Error = Failure;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl From<PublicKey> for String {
    fn from(key: PublicKey) -> Self {
        key.to_string()
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let encoded = match &self.0 {
            Public::Ed25519(key) => URL_SAFE_NO_PAD.encode(key.as_bytes()),
            Public::P256(key) => URL_SAFE_NO_PAD.encode(key.to_sec1_point(true)),
        };
        write!(f, "{}:{encoded}", self.algorithm().name())
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use strongroom_test_assertions::assert_fails_with;

    use super::*;

    #[test]
    fn each_algorithm_accepts_only_its_own_key_and_message() {
        for algorithm in [Algorithm::Ed25519, Algorithm::P256] {
            let key = SigningKey::generate(algorithm);
            let public: PublicKey = key.public_key().to_string().parse().unwrap();
            let signature = key.sign(b"yes").unwrap();
            assert!(public.accepts(b"yes", &signature));
            assert!(!public.accepts(b"no", &signature));
            assert!(!public.accepts(b"yes", &signature[1..]));
            assert!(!SigningKey::generate(algorithm).public_key().accepts(b"yes", &signature));
        }
    }

    #[test]
    fn a_key_that_would_accept_any_message_is_refused() {
        let mut neutral_point = [0; 32];
        neutral_point[0] = 1;
        assert_fails_with(
            format!("ed25519:{}", URL_SAFE_NO_PAD.encode(neutral_point)).parse::<PublicKey>(),
            "not a public key",
        );
    }
}
