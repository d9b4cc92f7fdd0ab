//! Things in the log that an auditor should look at.

use serde::{Deserialize, Serialize};
use strongroom_common::{AccountName, Timestamp};

/// How soon an alert should be looked at.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    /// In the course of the day.
    Medium,
    /// Soon.
    High,
    /// Now.
    Critical,
}

impl Severity {
    /// The severity as text.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Medium => "medium",
            Self::High => "high",
            Self::Critical => "critical",
        }
    }
}

/// An alert. It names no file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Alert {
    /// The number of the record that raised it; 0 if the log could take none.
    pub id: u64,
    /// When.
    pub time: Timestamp,
    /// Its kind, such as `role-change`.
    pub kind: String,
    /// How urgent it is.
    pub severity: Severity,
    /// Whom or what it is about.
    pub subject: String,
    /// What happened.
    pub message: String,
    /// The number of the record that gave cause, if one did.
    pub record: Option<u64>,
    /// Who has dealt with it, if anyone has.
    pub acknowledged: Option<Acknowledgement>,
}

/// An auditor's word that they have dealt with an alert.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Acknowledgement {
    /// The auditor.
    pub by: AccountName,
    /// When.
    pub time: Timestamp,
    /// What they said of it.
    pub note: String,
}
