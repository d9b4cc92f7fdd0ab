//! PINs and PUKs, checked for their form before they can cost a try.

use secrecy::{ExposeSecret, SecretString};
use strongroom_common::dialogue::{Dialogue, FACTORY_PIN, FACTORY_PUK, PIN_BYTES, Secret};
use strongroom_common::{FailureKind, Result};

/// What a YubiKey types when it is touched: at least 32 letters of this alphabet.
const ONE_TIME_PASSWORD_LETTERS: &str = "cbdefghijklnrtuv";
const ONE_TIME_PASSWORD_LENGTH: usize = 32;

/// A PIN or a PUK, of 6 to 8 bytes.
#[derive(Clone)]
pub(crate) struct Pin(SecretString);

impl Pin {
    pub(crate) fn factory_pin() -> Self {
        Self(FACTORY_PIN.into())
    }

    pub(crate) fn factory_puk() -> Self {
        Self(FACTORY_PUK.into())
    }

    pub(crate) fn existing(dialogue: &dyn Dialogue, serial: u32, tries: Option<u8>) -> Result<Self> {
        Self::checked(dialogue.secret(Secret::Pin { serial, tries })?, "PIN")
    }

    /// `what` is "PIN" or "PUK".
    pub(crate) fn fresh(dialogue: &dyn Dialogue, what: &str, serial: u32, is_fips: bool) -> Result<Self> {
        let wanted = if what == "PUK" {
            Secret::NewPuk { serial, is_fips }
        } else {
            Secret::NewPin { serial, is_fips }
        };
        let new = Self::checked(dialogue.secret(wanted)?, what)?;
        wanted.check(&new.0).map(|()| new)
    }

    pub(crate) fn expose(&self) -> &[u8] {
        self.0.expose_secret().as_bytes()
    }

    pub(crate) fn checked(typed: SecretString, what: &str) -> Result<Self> {
        let text = typed.expose_secret();
        // Part of the PIN may have been typed before the touch.
        let letters = text.chars().rev().take_while(|&c| ONE_TIME_PASSWORD_LETTERS.contains(c)).count();
        if letters >= ONE_TIME_PASSWORD_LENGTH {
            return Err(FailureKind::Invalid.because(format!(
                "that was a one-time password, which a YubiKey types when it is touched too early; no try was \
                 used: type the {what} first, and touch only when asked"
            )));
        }
        match PIN_BYTES.contains(&text.len()) {
            true => Ok(Self(typed)),
            false => Err(FailureKind::Invalid
                .because(format!("a YubiKey's {what} has 6 to 8 characters; no try was used"))),
        }
    }
}

impl PartialEq for Pin {
    fn eq(&self, other: &Self) -> bool {
        self.expose() == other.expose()
    }
}
