//! Fixed-size ids, hashes and bearer tokens, written as lower-case hex.

use std::fmt;
use std::fs::File;
use std::path::Path;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{Context, Failure, FailureKind};

fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    fill_random(&mut bytes);
    bytes
}

/// Fills `bytes` from the kernel's generator.
pub fn fill_random(bytes: &mut [u8]) {
    getrandom::fill(bytes).expect("the kernel supplies random bytes");
}

macro_rules! hex_id {
    ($(#[$doc:meta])* $name:ident, $length:literal, $what:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, std::hash::Hash, Serialize, Deserialize)]
        #[serde(try_from = "String", into = "String")]
        pub struct $name([u8; $length]);

        impl $name {
            /// Wraps raw bytes.
            pub const fn from_bytes(bytes: [u8; $length]) -> Self {
                Self(bytes)
            }

            /// The raw bytes.
            pub const fn as_bytes(&self) -> &[u8; $length] {
                &self.0
            }
        }

        impl FromStr for $name {
            type Err = Failure;

            fn from_str(text: &str) -> Result<Self, Failure> {
                let mut bytes = [0; $length];
                hex::decode_to_slice(text, &mut bytes).map_err(|_| {
                    FailureKind::Invalid.because(format!("{} is {} hex digits", $what, 2 * $length))
                })?;
                Ok(Self(bytes))
            }
        }

        impl TryFrom<String> for $name {
            type Error = Failure;

            fn try_from(text: String) -> Result<Self, Failure> {
                text.parse()
            }
        }

        impl From<$name> for String {
            fn from(id: $name) -> Self {
                hex::encode(id.0)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&hex::encode(self.0))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }
    };
}

hex_id!(
    /// A BLAKE3 hash.
    Hash, 32, "a hash"
);
hex_id!(
    /// Names one installation. Every signature is bound to it.
    SiteId, 16, "a site id"
);
hex_id!(
    /// Names one vault for good, whatever it is called.
    VaultId, 16, "a vault id"
);
hex_id!(
    /// A public value used once: an order's id, a challenge, a stream of audit events.
    RandomId, 16, "an id"
);

impl Hash {
    /// Stands where a chain has no earlier link.
    pub const ZERO: Self = Self([0; 32]);

    /// The hash of `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        blake3::hash(bytes).into()
    }

    /// The hash of a file of any size that holds no secret.
    pub fn of_file(path: &Path) -> crate::Result<Self> {
        let hash =
            File::open(path).and_then(|file| Ok(blake3::Hasher::new().update_reader(file)?.finalize()));
        hash.map(Into::into).context(|| format!("cannot read {}", path.display()))
    }
}

impl From<blake3::Hash> for Hash {
    fn from(hash: blake3::Hash) -> Self {
        Self(hash.into())
    }
}

impl SiteId {
    /// A new id.
    pub fn generate() -> Self {
        Self(random())
    }
}

impl RandomId {
    /// A new id.
    pub fn generate() -> Self {
        Self(random())
    }
}

/// A secret that admits whoever shows it: a session, an invitation or a one-time code.
#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Token(Zeroizing<String>);

impl Token {
    /// A new token of 256 random bits.
    pub fn generate() -> Self {
        Self(Zeroizing::new(hex::encode(Zeroizing::new(random::<32>()).as_slice())))
    }

    /// A token as a client presented it.
    pub fn presented(text: &str) -> Self {
        Self(Zeroizing::new(text.to_owned()))
    }

    /// The secret itself.
    pub fn expose(&self) -> &str {
        &self.0
    }

    /// What a service stores, so that a copy of its database admits nobody.
    pub fn digest(&self) -> Hash {
        Hash::of(self.0.as_bytes())
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(hidden)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_survives_text_and_a_wrong_length_is_named() {
        let id = SiteId::generate();
        assert_eq!(id.to_string().parse::<SiteId>().unwrap(), id);
        assert_eq!("abcd".parse::<SiteId>().unwrap_err().to_string(), "a site id is 32 hex digits");
    }

    #[test]
    fn a_token_stays_out_of_debug_output() {
        let token = Token::generate();
        assert!(!format!("{token:?}").contains(token.expose()));
    }
}
