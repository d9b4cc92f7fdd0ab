//! What a VM host reports each second, and the orders that it gets back.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use strongroom_common::{AccountName, FullVmName, Hash, HostName, RandomId};
use strongroom_keys::{ImageCertificate, Signed, SiteBundle, Statement};
use strongroom_vault_format::SignedVmList;

use super::Way;

/// How often a host reports.
pub const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// After this long without a report a host counts as lost, and after this long without orders it closes every stream.
pub const LONGEST_SILENCE: Duration = Duration::from_secs(30);
/// How long a ticket stays in the orders.
pub const TICKET_LIFETIME: Duration = Duration::from_secs(60);
/// The largest signed report.
pub const MAX_REPORT_BYTES: usize = 256 << 10;
/// The most runs on one host.
pub const MAX_RUNS_ON_HOST: usize = 200;

/// Signed by the host. It makes the next one only after it has taken in the orders that answer this one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HostReport {
    /// Who reports.
    pub host: HostName,
    /// From the last answer, so that no report counts twice.
    pub challenge: Option<RandomId>,
    /// Where users reach it, as `HOST:PORT`.
    pub address: String,
    /// How many CPUs it offers in all.
    pub cpus: u64,
    /// How many bytes of memory it offers in all.
    pub memory: u64,
    /// Whether it has KVM.
    pub accelerated: bool,
    /// The images that it has.
    pub images: BTreeSet<Hash>,
    /// The VMs that it is not running, and whose drives have left changes there that could not be saved.
    #[serde(default)]
    pub unsaved: BTreeSet<FullVmName>,
    /// Each run that it has, and each that has ended since the last report that got orders.
    pub runs: Vec<RunReport>,
}

impl Statement for HostReport {
    const KIND: &'static str = "host-report";
    const VERSION: u32 = 1;
}

/// One run, as its host sees it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RunReport {
    /// The run.
    pub run: RandomId,
    /// How far it is.
    pub phase: RunPhase,
}

/// How far a run is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum RunPhase {
    /// The guest's agent has not answered yet.
    Booting,
    /// It can be entered.
    Ready,
    /// The guest is shutting down, or its drives are being saved.
    Stopping,
    /// Nothing is left of it. The cause is in the host's own words, and has nothing that the guest said.
    Ended(String),
}

/// The answer to a [`HostReport`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HostOrders {
    /// For the next report.
    pub challenge: RandomId,
    /// The site's newest certificates.
    pub site: SiteBundle,
    /// The runs that the host is to have; it stops all others. There are none if the challenge was not the right one,
    /// and then the report has not counted.
    pub runs: Option<Vec<RunOrder>>,
}

/// One run that a host is to have.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RunOrder {
    /// Names this run of the VM. No run is booted twice.
    pub run: RandomId,
    /// The VM.
    pub vm: FullVmName,
    /// What it boots.
    pub image: Signed<ImageCertificate>,
    /// How many CPUs it has.
    pub cpus: u64,
    /// How many bytes of memory it has.
    pub memory: u64,
    /// Its newest list.
    pub list: SignedVmList,
    /// Those who have entered, and whom the rules still allow. Any other seat is closed at once.
    pub seats: Vec<SeatOrder>,
}

/// One user's place in a run.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SeatOrder {
    /// A user who is shut out and let in again gets another.
    pub id: RandomId,
    /// The user.
    pub account: AccountName,
    /// With which they can open streams now.
    pub tickets: Vec<Ticket>,
}

/// Leave to open streams of one kind.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Ticket {
    /// Known to the user, the main service and the host.
    pub id: RandomId,
    /// The kind.
    pub way: Way,
}
