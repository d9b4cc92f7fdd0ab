//! Finding, making and reading vaults.

use serde::{Deserialize, Serialize};
use strongroom_common::{ProjectName, TeamName, Timestamp, VaultId};
use strongroom_keys::{Signed, base64_text};
use strongroom_policy::records::FileNames;
use strongroom_store::Keyring;

/// A new vault.
#[derive(Debug, Serialize, Deserialize)]
pub struct VaultCreation {
    /// Its keys.
    pub keyring: Signed<Keyring>,
    /// The frame of its first commit.
    #[serde(with = "base64_text")]
    pub first_commit: Vec<u8>,
    /// Its tag.
    pub project: Option<ProjectName>,
    /// The team to charge it to; otherwise its owner's first.
    pub team: Option<TeamName>,
}

/// The query that says what a vault is wanted for.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Intent {
    /// Whether to change it.
    pub write: bool,
}

/// A vault that the caller may use.
#[derive(Debug, Serialize, Deserialize)]
pub struct FoundVault {
    /// Its id; none for a home vault that has not been made yet.
    pub id: Option<VaultId>,
    /// On what terms.
    pub terms: Terms,
}

/// What a client must keep to while it has a vault open.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Terms {
    /// When a certification that it needs expires.
    pub until: Option<Timestamp>,
    /// How to name its files to the audit service.
    pub audit_files: FileNames,
}

/// The query of a read from a pack.
#[derive(Debug, Serialize, Deserialize)]
pub struct PackRange {
    /// Where to start in the pack's file.
    pub offset: u64,
    /// The most bytes wanted.
    pub length: usize,
}
