//! How a library deals with the person whom it works for, whether they sit at a terminal or at a page.

use std::fmt::Display;
use std::ops::RangeInclusive;

use secrecy::{ExposeSecret, SecretString};

use crate::{FailureKind, Reason, Result, Token};

/// The fewest characters in a new passphrase.
pub const MIN_PASSPHRASE_CHARACTERS: usize = 12;

/// How many bytes a YubiKey's PIN or PUK has.
pub const PIN_BYTES: RangeInclusive<usize> = 6..=8;
/// The PIN with which a YubiKey leaves the factory.
pub const FACTORY_PIN: &str = "123456";
/// The PUK with which it does.
pub const FACTORY_PUK: &str = "12345678";

/// What a command line or an app does for a library, which itself never prints or prompts.
pub trait Dialogue: Send + Sync {
    /// Gets a secret. Where a new one is typed, it is asked for twice, unless [`Secret::check`] refuses it.
    fn secret(&self, wanted: Secret<'_>) -> Result<SecretString>;

    /// Passes on one line that is news to the user, and does not stop the work.
    fn notice(&self, line: &dyn Display);

    /// Hears how far long work has come. An error ends that work.
    fn progress(&self, _progress: Progress<'_>) -> Result<()> {
        Ok(())
    }

    /// Gets a new passphrase, and refuses one that is too short.
    fn new_passphrase(&self, whose: &str) -> Result<SecretString> {
        let wanted = Secret::NewPassphrase { whose };
        let typed = self.secret(wanted)?;
        wanted.check(&typed).map(|()| typed)
    }

    /// Gets a one-time code.
    fn code(&self, from: Authenticator) -> Result<Token> {
        Ok(Token::presented(self.secret(Secret::Code(from))?.expose_secret().trim()))
    }
}

/// A secret that a library needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(
    missing_docs,
    reason = "`whose` completes \"passphrase for\", and `serial` and `tries` are a YubiKey's"
)]
pub enum Secret<'a> {
    Passphrase { whose: &'a str },
    NewPassphrase { whose: &'a str },
    Pin { serial: u32, tries: Option<u8> },
    NewPin { serial: u32, is_fips: bool },
    NewPuk { serial: u32, is_fips: bool },
    Code(Authenticator),
}

/// Which authenticator app a one-time code is to come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Authenticator {
    /// The one that the account has.
    Present,
    /// The one that is being replaced or removed.
    Outgoing,
    /// The one that is being enrolled.
    New,
}

impl Secret<'_> {
    /// Refuses a new secret that may not be chosen. The library that asked for it makes this check in any case.
    pub fn check(self, typed: &SecretString) -> Result<()> {
        let typed = typed.expose_secret();
        let (what, serial, is_fips) = match self {
            Self::NewPassphrase { .. } if typed.chars().count() < MIN_PASSPHRASE_CHARACTERS => {
                return Err(Reason::PassphraseTooShort.because(format!(
                    "a passphrase needs at least {MIN_PASSPHRASE_CHARACTERS} characters; several unrelated words work well"
                )));
            }
            Self::NewPin { serial, is_fips } => ("PIN", serial, is_fips),
            Self::NewPuk { serial, is_fips } => ("PUK", serial, is_fips),
            _ => return Ok(()),
        };
        Err(FailureKind::Invalid.because(match typed {
            _ if !PIN_BYTES.contains(&typed.len()) => format!("a YubiKey's {what} has 6 to 8 characters"),
            FACTORY_PIN | FACTORY_PUK => format!("everyone knows that {what}; choose another"),
            _ if is_fips && typed.chars().count() < 8 => {
                format!("YubiKey {serial} is a FIPS model, whose {what} has 8 characters")
            }
            _ => return Ok(()),
        }))
    }

    /// The words that ask for it.
    pub fn prompt(self) -> String {
        let new = |what, serial, is_fips| {
            format!("New {what} for YubiKey {serial}, of {} characters", if is_fips { "8" } else { "6 to 8" })
        };
        match self {
            Self::Passphrase { whose } => format!("Passphrase for {whose}"),
            Self::NewPassphrase { whose } => format!("New passphrase for {whose}"),
            Self::Pin { serial, .. } => format!("PIN for YubiKey {serial}"),
            Self::NewPin { serial, is_fips } => new("PIN", serial, is_fips),
            Self::NewPuk { serial, is_fips } => new("PUK", serial, is_fips),
            Self::Code(Authenticator::Present) => "One-time code from your authenticator".to_owned(),
            Self::Code(Authenticator::Outgoing) => {
                "One-time code from the authenticator that you have used so far".to_owned()
            }
            Self::Code(Authenticator::New) => "The code that the app shows now".to_owned(),
        }
    }
}

/// How far one piece of work has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress<'a> {
    /// What is being done, in a word or two.
    pub task: &'a str,
    /// How much is done.
    pub done: u64,
    /// How much there is, if that is known.
    pub total: Option<u64>,
    /// What those count.
    pub unit: Unit,
}

/// What [`Progress`] counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    /// Bytes.
    Bytes,
    /// Files, escrows or the like.
    Items,
}
