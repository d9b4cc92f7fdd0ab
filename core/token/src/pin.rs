//! PINs and PUKs, checked for their form before they can cost a try.

use secrecy::{ExposeSecret, SecretString};
use strongroom_common::passphrase::PassphraseSource;
use strongroom_common::{FailureKind, Result};

const FACTORY_PIN: &str = "123456";
const FACTORY_PUK: &str = "12345678";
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

    pub(crate) fn existing(source: &PassphraseSource, serial: u32) -> Result<Self> {
        Self::checked(source.secret(&format!("PIN for YubiKey {serial}: "))?, "PIN")
    }

    /// Asks twice at a prompt. `what` is "PIN" or "PUK".
    pub(crate) fn fresh(source: &PassphraseSource, what: &str, serial: u32) -> Result<Self> {
        let prompt = format!("New {what} for YubiKey {serial}, of 6 to 8 characters: ");
        let new = Self::checked(source.secret(&prompt)?, what)?;
        if new == Self::factory_pin() || new == Self::factory_puk() {
            return Err(FailureKind::Invalid.because(format!("everyone knows that {what}; choose another")));
        }
        if source.asks() && Self::checked(source.secret("The same again: ")?, what)? != new {
            return Err(FailureKind::Invalid.because(format!("the two {what}s differ")));
        }
        Ok(new)
    }

    pub(crate) fn expose(&self) -> &[u8] {
        self.0.expose_secret().as_bytes()
    }

    fn checked(typed: SecretString, what: &str) -> Result<Self> {
        let text = typed.expose_secret();
        // Part of the PIN may have been typed before the touch.
        let letters = text.chars().rev().take_while(|&c| ONE_TIME_PASSWORD_LETTERS.contains(c)).count();
        if letters >= ONE_TIME_PASSWORD_LENGTH {
            return Err(FailureKind::Invalid.because(format!(
                "that was a one-time password, which a YubiKey types when it is touched too early; no try was \
                 used: type the {what} first, and touch only when asked"
            )));
        }
        match text.len() {
            6..=8 => Ok(Self(typed)),
            _ => Err(FailureKind::Invalid
                .because(format!("a YubiKey's {what} has 6 to 8 characters; no try was used"))),
        }
    }
}

impl PartialEq for Pin {
    fn eq(&self, other: &Self) -> bool {
        self.expose() == other.expose()
    }
}
