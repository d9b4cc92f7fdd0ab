//! The YubiKeys that a card can pass for, as Yubico's manuals and tools describe them.

use std::str::FromStr;

#[derive(Clone, Copy, PartialEq)]
pub enum Model {
    /// It cannot describe its secrets and slots.
    Firmware52,
    Firmware54,
    /// From here on the management key is AES-192.
    Firmware57,
    /// It takes only a long PIN or PUK that is not too simple. While either, or the management key, is the
    /// factory's, it makes no key and withholds the object that the PIN protects.
    Fips,
    /// The Multi-protocol Edition, which has no PUK.
    Bio,
}

impl Model {
    pub fn version(self) -> [u8; 3] {
        match self {
            Self::Firmware52 => [5, 2, 7],
            Self::Firmware54 => [5, 4, 3],
            Self::Firmware57 | Self::Bio => [5, 7, 1],
            Self::Fips => [5, 7, 4],
        }
    }

    /// Whether it takes this as its new PIN or PUK, padded to eight bytes.
    pub fn allows(self, secret: &[u8]) -> bool {
        self != Self::Fips || !(secret.contains(&0xff) || secret.iter().all(|byte| *byte == secret[0]))
    }
}

impl FromStr for Model {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        Ok(match name {
            "Firmware52" => Self::Firmware52,
            "Firmware54" => Self::Firmware54,
            "Firmware57" => Self::Firmware57,
            "Fips" => Self::Fips,
            "Bio" => Self::Bio,
            _ => return Err(format!("there is no model {name:?}")),
        })
    }
}
