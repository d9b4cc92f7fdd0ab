//! What the VM hosts have said lately, where a VM goes, and the tickets that hosts are to take.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use strongroom_api::vm::host::{HostReport, LONGEST_SILENCE, MAX_RUNS_ON_HOST, TICKET_LIFETIME, Ticket};
use strongroom_api::vm::{VmState, Way};
use strongroom_common::{FullVmName, Hash, HostName, RandomId, Reason, Result, size};
use strongroom_keys::{HostCertificate, Signed, Site};
use strongroom_policy::Directory;
use strongroom_policy::records::{Compute, Host, HostState, Size};

use crate::registry::runs::{Phase, RunRow};

/// Beyond these, a seat's oldest ticket ends early.
const MAX_TICKETS_OF_SEAT: usize = 32;

/// After a restart, how long a request waits for a host that has not reported yet.
const FIRST_REPORTS: Duration = Duration::from_secs(10);

/// All of it is learnt again within a second of a restart.
pub(crate) struct Hosts {
    since: Instant,
    heard: Mutex<HashMap<HostName, Heard>>,
    /// By seat.
    tickets: Mutex<HashMap<RandomId, Vec<(Ticket, Instant)>>>,
}

struct Heard {
    challenge: RandomId,
    last: Option<(HostReport, Instant)>,
}

pub(crate) fn certificate_of(host: &Host) -> Result<Signed<HostCertificate>> {
    Signed::from_json(host.certificate.as_bytes())
}

/// Whether the present site key has certified it.
pub(crate) fn is_certified(site: &Site, host: &Host) -> bool {
    certificate_of(host).is_ok_and(|signed| site.verify_host(&signed).is_ok())
}

impl Hosts {
    pub(crate) fn new() -> Self {
        Self { since: Instant::now(), heard: Mutex::default(), tickets: Mutex::default() }
    }

    /// Returns the challenge for the host's next report, and whether this one had the right one.
    pub(crate) fn hear(&self, report: &HostReport) -> (RandomId, bool) {
        let mut all = self.heard.lock();
        let heard = all
            .entry(report.host.clone())
            .or_insert_with(|| Heard { challenge: RandomId::generate(), last: None });
        let is_fresh = report.challenge == Some(heard.challenge);
        if is_fresh {
            *heard = Heard { challenge: RandomId::generate(), last: Some((report.clone(), Instant::now())) };
        }
        (heard.challenge, is_fresh)
    }

    /// Just after a restart, no host would seem to be in service.
    pub(crate) async fn await_first_reports(&self, directory: &Directory) {
        let is_awaited = |(name, host): (&HostName, &Host)| {
            host.state != HostState::Refused && self.report_of(name).is_none()
        };
        while self.since.elapsed() < FIRST_REPORTS && directory.hosts().any(is_awaited) {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    /// The last report of a host that is not lost.
    pub(crate) fn report_of(&self, host: &HostName) -> Option<HostReport> {
        let all = self.heard.lock();
        let (report, when) = all.get(host)?.last.as_ref()?;
        (when.elapsed() < LONGEST_SILENCE).then(|| report.clone())
    }

    pub(crate) fn keeper_of_unsaved(&self, vm: &FullVmName) -> Option<HostName> {
        let all = self.heard.lock();
        let keeps =
            |heard: &Heard| heard.last.as_ref().is_some_and(|(report, _)| report.unsaved.contains(vm));
        all.iter().filter(|(_, heard)| keeps(heard)).map(|(host, _)| host.clone()).min()
    }

    pub(crate) fn is_lost(&self, host: &HostName) -> bool {
        let all = self.heard.lock();
        let last = all.get(host).and_then(|heard| heard.last.as_ref());
        last.map_or(self.since, |(_, when)| *when).elapsed() >= LONGEST_SILENCE
    }

    pub(crate) fn state_of(&self, run: Option<&RunRow>) -> VmState {
        match run {
            None => VmState::Stopped,
            Some(run) if self.is_lost(&run.host) => VmState::Lost,
            Some(RunRow { stop: Some(_), .. }) => VmState::Stopping,
            Some(RunRow { phase: Phase::Ready, .. }) => VmState::Running,
            Some(_) => VmState::Starting,
        }
    }

    /// Of the hosts in service that have the image and the room, one that has changes of the VM's to save,
    /// or else the one with the most free memory.
    pub(crate) fn choose(
        &self,
        site: &Site,
        directory: &Directory,
        runs: &[RunRow],
        vm: &FullVmName,
        image: Hash,
        wanted: Size,
    ) -> Result<HostName> {
        let in_service =
            directory.hosts().filter(|(_, host)| host.state == HostState::Active && is_certified(site, host));
        let reports: Vec<_> = in_service.filter_map(|(name, _)| self.report_of(name)).collect();
        let lacking =
            |what: &str| Reason::NoHostFree.because(format!("no VM host {what}; ask an admin, or try later"));
        if reports.is_empty() {
            return Err(lacking("is in service"));
        }
        if !reports.iter().any(|report| report.images.contains(&image)) {
            return Err(lacking("that is in service has the VM's image"));
        }
        let free = |report: HostReport| {
            let there = runs.iter().filter(|run| run.host == report.host).map(|run| run.amount);
            let needed: Compute = there.chain([wanted.into()]).sum();
            let fits = Compute::new(report.cpus, report.memory, MAX_RUNS_ON_HOST as u64).covers(needed);
            (fits && report.images.contains(&image))
                .then(|| (report.unsaved.contains(vm), report.memory - needed.memory, report.host))
        };
        let roomiest = reports.into_iter().filter_map(free).max().map(|(.., host)| host);
        roomiest.ok_or_else(|| {
            lacking(&format!("has room for {} CPUs and {}", wanted.cpus, size::show(wanted.memory)))
        })
    }

    pub(crate) fn issue_ticket(&self, seat: RandomId, way: Way) -> RandomId {
        let (ticket, mut all) = (Ticket { id: RandomId::generate(), way }, self.tickets.lock());
        all.retain(|_, tickets| tickets.last().is_some_and(|(_, issued)| issued.elapsed() < TICKET_LIFETIME));
        let tickets = all.entry(seat).or_default();
        tickets.push((ticket, Instant::now()));
        tickets.drain(..tickets.len().saturating_sub(MAX_TICKETS_OF_SEAT));
        ticket.id
    }

    pub(crate) fn tickets_of(&self, seat: RandomId) -> Vec<Ticket> {
        let all = self.tickets.lock();
        let fresh =
            all.get(&seat).into_iter().flatten().filter(|(_, issued)| issued.elapsed() < TICKET_LIFETIME);
        fresh.map(|(ticket, _)| *ticket).collect()
    }
}
