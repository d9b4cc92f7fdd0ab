//! What the rules know of an account.

use std::fmt;
use std::str::FromStr;

use serde::de::IntoDeserializer;
use serde::{Deserialize, Serialize};
use strongroom_common::{AccountName, Failure, FailureKind};

/// How far an account's actions reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Role {
    /// To what it owns.
    User,
    /// Everywhere, past every permission check. Never past cryptography or the audit.
    SuperAdmin,
}

/// Whether an account may be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum State {
    /// Registered, and not activated yet.
    New,
    /// In use.
    Active,
}

/// The account that asks.
#[derive(Clone, Debug)]
pub struct Actor {
    /// Its name.
    pub name: AccountName,
    /// Its role.
    pub role: Role,
    /// Its state.
    pub state: State,
}

/// Text, in a database or a terminal, is spelt as in JSON.
macro_rules! spelt_as_in_json {
    ($type:ty) => {
        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.serialize(f)
            }
        }

        impl FromStr for $type {
            type Err = Failure;

            fn from_str(text: &str) -> Result<Self, Failure> {
                Self::deserialize(text.into_deserializer())
                    .map_err(|error: serde::de::value::Error| FailureKind::Invalid.because(error.to_string()))
            }
        }
    };
}

spelt_as_in_json!(Role);
spelt_as_in_json!(State);
