//! How a user's program enters a VM, over one TLS connection to its host for each stream.
//!
//! The user sends a [`VmEntry`] and gets a [`Lobby`], sends [`DriveKeys`] and gets [`Seated`], and then says what to
//! open and gets `()`. Each answer is a `Result` whose error is a `Failure`, after which the host hangs up.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use strongroom_common::{AccountName, FullVaultName, Hash, RandomId, VaultName};
use strongroom_keys::{Recipient, Statement};
use strongroom_vault_format::SignedVmList;

/// The label of the 32 bytes of TLS keying material, exported with no context, that a [`VmEntry`] signs.
pub const EXPORTER_LABEL: &[u8] = b"EXPORTER-strongroom-vm-entry";
/// The largest signed [`VmEntry`].
pub const MAX_ENTRY_BYTES: usize = 4 << 10;
/// The largest of the other messages.
pub const MAX_MESSAGE_BYTES: usize = 4 << 20;

/// Signed with the key that the VM's list has for the user.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct VmEntry {
    /// The run.
    pub run: RandomId,
    /// The user.
    pub account: AccountName,
    /// From the main service.
    pub ticket: RandomId,
    /// The exported keying material, so that it is good on this connection alone.
    pub channel: Hash,
}

impl Statement for VmEntry {
    const KIND: &'static str = "vm-entry";
    const VERSION: u32 = 1;
}

/// What the host tells a user who has proved their key.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lobby {
    /// The list that it keeps to. For the whole run it takes only later ones, under the same owner's key.
    pub list: SignedVmList,
    /// To which this run's delegations are sealed. It is kept in memory alone.
    pub receiver: Recipient,
    /// What it has mounted for this user.
    pub mounted: BTreeSet<DrivePlace>,
}

/// Where a vault is in a guest.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum DrivePlace {
    /// The user's home folder. It counts only if it comes before the user's first stream.
    Home,
    /// This folder in `/vaults`.
    Vaults(VaultName),
}

/// The delegations for drives that are not mounted yet.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct DriveKeys(pub Vec<DriveKey>);

/// One drive's delegation.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DriveKey {
    /// Where it goes.
    pub place: DrivePlace,
    /// The vault.
    pub vault: FullVaultName,
    /// The text of a delegation file.
    pub file: String,
}

/// What came of [`DriveKeys`].
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Seated {
    /// Each drive that could not be mounted, and why.
    pub faults: Vec<(DrivePlace, String)>,
}
