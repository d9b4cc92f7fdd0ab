//! Finding, making and reading vaults.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use strongroom_common::{AccountName, FullVaultName, ProjectName, TeamName, Timestamp, VaultId};
use strongroom_keys::{Order, PublicIdentity, Signed, SiteBundle, base64_text};
use strongroom_policy::records::{FileNames, Member};
use strongroom_vault_format::{Delegation, Keyring};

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
    /// What it is for, if it is a group that is to hold a shared copy.
    #[serde(default)]
    pub share: Option<Sharing>,
}

/// The purpose of a shared copy.
#[derive(Debug, Serialize, Deserialize)]
pub struct Sharing {
    /// The vault that it is copied from, whose tag it gets.
    pub source: FullVaultName,
    /// Whom it is for.
    pub recipient: AccountName,
}

/// An account's public keys, as the main service has them. Nothing but a pin shows that they are right.
#[derive(Debug, Serialize, Deserialize)]
pub struct AccountKeys {
    /// The present ones.
    pub identity: PublicIdentity,
    /// The orders by which it has had others, oldest first.
    pub orders: Vec<Signed<Order>>,
    /// The certificates that those lead to.
    pub site: SiteBundle,
}

/// The query for the packs that are under a read lease.
#[derive(Debug, Serialize, Deserialize)]
pub struct Leaseholders {
    /// Whether to add those that an absent writer may need.
    #[serde(default)]
    pub absent: bool,
}

/// The query for the end of a journal.
#[derive(Debug, Serialize, Deserialize)]
pub struct JournalPlace {
    /// The commit that the asker's journal starts with.
    pub first: u64,
    /// How many bytes of it the asker has.
    pub offset: usize,
}

/// What the registry says of a group.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FoundGroup {
    /// Who made it. Its vault's id is derived from that name.
    pub founder: AccountName,
    /// Its present owner.
    pub owner: AccountName,
    /// Whom the service lets fetch it.
    pub members: BTreeMap<AccountName, Member>,
}

/// The query that says what a vault is wanted for.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Intent {
    /// Whether to change it.
    pub write: bool,
    /// Whether a group's reader, who may not, gets it for reading instead.
    pub or_read: bool,
}

/// A vault that the caller may use.
#[derive(Debug, Serialize, Deserialize)]
pub struct FoundVault {
    /// Its id; none for a home vault that has not been made yet.
    pub id: Option<VaultId>,
    /// The conditions of access to it.
    pub terms: AccessConditions,
    /// If it is a group's.
    #[serde(default)]
    pub group: Option<FoundGroup>,
}

/// What a client must keep to while it has a vault open.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct AccessConditions {
    /// When a certification or a membership that it needs expires.
    pub until: Option<Timestamp>,
    /// How to name its files to the audit service.
    pub audit_files: FileNames,
    /// For a group's owner: whether someone who has left, or passed their date, is still in its member list.
    #[serde(default)]
    pub unsettled: bool,
    /// For its owner: whether a delegate who has been revoked still has its newest key.
    #[serde(default)]
    pub needs_new_epoch: bool,
}

/// What is left to do once the main service refuses a delegation.
#[derive(Debug, Serialize, Deserialize)]
pub struct RevokedDelegation {
    /// Its vault.
    pub vault: FullVaultName,
    /// That vault's present owner, who alone can start an epoch.
    pub owner: AccountName,
    /// Whether the delegate still has the newest epoch's key.
    pub has_key: bool,
    /// The delegation, unless a restore has lost it.
    pub signed: Option<Signed<Delegation>>,
}

/// The query of a read from a pack.
#[derive(Debug, Serialize, Deserialize)]
pub struct PackRange {
    /// Where to start in the pack's file.
    pub offset: u64,
    /// The most bytes wanted.
    pub length: usize,
    /// Whether to pass a descriptor of the whole file, where that is possible.
    #[serde(default)]
    pub lend: bool,
}
