//! Records as auditors see them, and how they are chosen.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use strongroom_common::{AccountName, Failure, FailureKind, Hash, Result, Timestamp, VaultId};

use crate::{Action, Outcome};

/// On whose word a record stands.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Origin {
    /// The main service's.
    MainService,
    /// The audit service's own. An actor in such a record is an auditor.
    AuditService,
    /// A user's mount or client.
    User(AccountName),
}

impl Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::MainService => f.write_str("main-service"),
            Self::AuditService => f.write_str("audit-service"),
            Self::User(account) => write!(f, "user:{account}"),
        }
    }
}

impl FromStr for Origin {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self> {
        match (text, text.strip_prefix("user:")) {
            ("main-service", _) => Ok(Self::MainService),
            ("audit-service", _) => Ok(Self::AuditService),
            (_, Some(account)) => account.parse().map(Self::User),
            _ => Err(FailureKind::Invalid.because("a sender is main-service, audit-service or user:NAME")),
        }
    }
}

impl TryFrom<String> for Origin {
    type Error = Failure;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl From<Origin> for String {
    fn from(origin: Origin) -> Self {
        origin.to_string()
    }
}

/// An [`Event`](crate::Event) in its place in the log. In JSON every field is present.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    /// Its number. The log counts from 1.
    pub seq: u64,
    /// When it happened, by the sender's clock.
    pub time: Timestamp,
    /// When it was stored, by the audit service's clock.
    pub received: Timestamp,
    /// Who reported it.
    pub sender: Origin,
    /// Who did it.
    pub actor: Option<AccountName>,
    /// What was done.
    pub action: Action,
    /// How it ended.
    pub outcome: Outcome,
    /// What it was done to.
    pub object: Option<String>,
    /// The vault concerned.
    pub vault: Option<VaultId>,
    /// The file's inode number.
    pub file: Option<u64>,
    /// The file's path in its vault.
    pub path: Option<String>,
    /// Whatever else the action has to tell.
    pub details: BTreeMap<String, String>,
    /// The hash of this record and, through the one before, of all earlier ones.
    pub hash: Hash,
}
