//! Free text that one person writes for others.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{Failure, FailureKind};

const MAX_BYTES: usize = 2000;

/// A reason, a description or an announcement, of 1 to 2,000 bytes. It may hold any character.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Remark(String);

impl Remark {
    /// The text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Remark {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self, Failure> {
        match text.trim() {
            "" => Err(FailureKind::Invalid.because("the text is empty")),
            text if text.len() > MAX_BYTES => {
                Err(FailureKind::Invalid.because(format!("the text is longer than {MAX_BYTES} bytes")))
            }
            text => Ok(Self(text.to_owned())),
        }
    }
}

impl TryFrom<String> for Remark {
    type Error = Failure;

    fn try_from(text: String) -> Result<Self, Failure> {
        text.parse()
    }
}

impl fmt::Display for Remark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
