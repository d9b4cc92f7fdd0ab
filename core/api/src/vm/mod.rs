//! VMs: what their users ask of the main service, what it tells their hosts, and how a user enters one.

pub mod entry;
pub mod host;

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};
use strongroom_common::{
    AccountName, FullVaultName, HostName, ImageName, RandomId, SizeName, TeamName, Timestamp,
};
use strongroom_keys::{HostCertificate, Signed, SiteBundle};
use strongroom_vault_format::SignedVmList;

/// A VM's next list, or its first.
#[derive(Debug, Serialize, Deserialize)]
pub struct VmListChange {
    /// The list.
    pub list: SignedVmList,
    /// The serial of the one that it replaces. A new VM has none.
    pub replaces: Option<Timestamp>,
    /// For a new VM.
    #[serde(default)]
    pub choices: VmChoices,
}

/// What a new VM's owner may choose. The site chooses the rest.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct VmChoices {
    /// The team that it counts against.
    pub team: Option<TeamName>,
    /// What it boots.
    pub image: Option<ImageName>,
    /// Its CPUs and memory.
    pub size: Option<SizeName>,
}

/// A VM, as one of its users sees it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FoundVm {
    /// Its users and drives.
    pub list: SignedVmList,
    /// What of that the rules have.
    pub registered: Registered,
    /// Whether it runs.
    pub state: VmState,
    /// Where, unless it is stopped.
    pub host: Option<HostName>,
    /// Why it stopped last.
    pub last_stop: Option<String>,
    /// When the first of the caller's drives in it will close, since its delegation expires.
    pub drives_until: Option<Timestamp>,
    /// A host that keeps changes which an earlier run of it could not save.
    pub unsaved_on: Option<HostName>,
}

/// A VM's users and drives in the registry. After a restore, its list may have others that had been removed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Registered {
    /// Its users.
    pub users: BTreeSet<AccountName>,
    /// Its managers.
    pub managers: BTreeSet<AccountName>,
    /// Its drives.
    pub drives: BTreeSet<FullVaultName>,
}

/// Whether a VM runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum VmState {
    /// It is on no host.
    Stopped,
    /// It has a host, and is booting.
    Starting,
    /// It can be entered.
    Running,
    /// Its host is saving its drives.
    Stopping,
    /// Its host has fallen silent. It counts against no quota, and can be started elsewhere.
    Lost,
}

impl fmt::Display for VmState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// What a ticket is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Way {
    /// Only to hand over the keys of drives.
    Drives,
    /// Commands, and a shell.
    Exec,
    /// The desktop.
    Screen,
    /// A port in the guest.
    Port(u16),
}

impl fmt::Display for Way {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Port(port) => write!(f, "port {port}"),
            named => named.serialize(f),
        }
    }
}

/// The main service's leave to enter a running VM.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Admission {
    /// Names this run of the VM.
    pub run: RandomId,
    /// The host takes it, with the user's key, for [`host::TICKET_LIFETIME`].
    pub ticket: RandomId,
    /// The host's certificate.
    pub host: Signed<HostCertificate>,
    /// The certificates that it leads to.
    pub site: SiteBundle,
    /// Where the host says that it is, as `HOST:PORT`.
    pub address: String,
}

/// The query with which a delegation is given.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct DelegationPurpose {
    /// The run of the VM that it is a drive of, and with which it ends.
    pub run: Option<RandomId>,
}
