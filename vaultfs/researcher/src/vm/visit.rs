//! Enters a running VM: gets a ticket, proves the user's key to the certified host, and opens streams.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use strongroom_api::routes;
use strongroom_api::vm::entry::{
    DriveKeys, DrivePlace, EXPORTER_LABEL, Lobby, MAX_MESSAGE_BYTES, Seated, VmEntry,
};
use strongroom_api::vm::host::TICKET_LIFETIME;
use strongroom_api::vm::{Admission, Way};
use strongroom_channel::{Opening, receive, send};
use strongroom_client::Method;
use strongroom_common::{Context, Failure, FailureKind, FullVmName, Hash, RandomId, Reason, Result, VmRef};
use strongroom_transport::certificate;
use strongroom_vault_format::SoundVmList;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::drives::Receiver;
use super::list::path;
use crate::Researcher;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(20);
/// A host may have many drives to mount, or a desktop to start.
const ANSWER_TIMEOUT: Duration = Duration::from_mins(3);

/// A page opens many connections, and not each is to try a drive that has just failed.
const RETRY_AFTER: Duration = Duration::from_mins(1);

/// A connection to a guest, which carries what [`Opening`] says.
pub type VmStream = tokio_rustls::client::TlsStream<TcpStream>;

/// The user's way into one VM. It has their keys. Its clones share all.
#[derive(Clone)]
pub struct VmVisit(Arc<Visit>);

struct Visit {
    researcher: Researcher,
    list: SoundVmList,
    tickets: Mutex<Vec<(Way, Admission, Instant)>>,
    /// The drives that could not be supplied, with the run and the time. The lock has one connection at a time offer any.
    passed_over: tokio::sync::Mutex<BTreeMap<DrivePlace, (RandomId, Instant)>>,
}

impl Researcher {
    /// Checks the VM's list, and unlocks the user's keys.
    pub fn visit_vm(&self, vm: &VmRef) -> Result<VmVisit> {
        let (vm, client) = (self.vm(vm)?, self.client()?);
        let user = &client.profile().account;
        if vm.list.users.get(user) != Some(&client.identity()?.public()) {
            let name = &vm.list.vm;
            return Err(Reason::NotVmUser.because(format!(
                "the list of {name} lacks your present key; ask {} to add you again",
                name.owner
            )));
        }
        vm.warnings().into_iter().for_each(|warning| self.notice(warning));
        let (tickets, passed_over) = Default::default();
        Ok(VmVisit(Arc::new(Visit { researcher: self.clone(), list: vm.list, tickets, passed_over })))
    }
}

impl VmVisit {
    /// The VM.
    pub fn vm(&self) -> &FullVmName {
        &self.0.list.vm
    }

    /// Has the host mount those of the user's drives that it lacks, and fails if one in `/vaults` cannot be.
    /// It blocks, so it is not for a thread that runs async tasks.
    pub fn supply_drives(&self) -> Result<()> {
        let faults = self.enter_for_drives()?;
        let (home, others): (Vec<_>, Vec<_>) =
            faults.into_iter().partition(|(place, _)| *place == DrivePlace::Home);
        let mut others = others.into_iter();
        let first = others.next();
        home.into_iter().chain(others).for_each(|fault| self.tell_of(fault));
        first.map_or(Ok(()), |(place, failure)| Err(failure).context(|| self.lack_of(&place)))
    }

    /// The same, but a drive that cannot be mounted is only told of.
    pub fn check_entry(&self) -> Result<()> {
        self.enter_for_drives().map(|faults| faults.into_iter().for_each(|fault| self.tell_of(fault)))
    }

    fn enter_for_drives(&self) -> Result<Vec<(DrivePlace, Failure)>> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        runtime.block_on(self.enter(Way::Drives)).map(|(_, faults)| faults)
    }

    /// Opens a stream. A drive that cannot be mounted is only told of.
    pub async fn open(&self, opening: Opening) -> Result<VmStream> {
        let way = match opening {
            Opening::Exec { .. } => Way::Exec,
            Opening::Screen => Way::Screen,
            Opening::Port { port } => Way::Port(port),
        };
        let (mut stream, faults) = self.enter(way).await?;
        faults.into_iter().for_each(|fault| self.tell_of(fault));
        self.ask(&mut stream, &opening).await.map(|()| stream)
    }

    fn lack_of(&self, place: &DrivePlace) -> String {
        match place {
            DrivePlace::Home => {
                format!("your home folder in {} is in its memory alone, and is not kept", self.vm())
            }
            DrivePlace::Vaults(folder) => format!("{} runs without /vaults/{folder}", self.vm()),
        }
    }

    fn tell_of(&self, (place, failure): (DrivePlace, Failure)) {
        self.0.researcher.notice(format_args!("Note that {}: {failure}.", self.lack_of(&place)));
    }

    async fn enter(&self, way: Way) -> Result<(VmStream, Vec<(DrivePlace, Failure)>)> {
        let lifetime = TICKET_LIFETIME * 2 / 3;
        let kept = self
            .0
            .tickets
            .lock()
            .iter()
            .find(|(kept, _, got)| *kept == way && got.elapsed() < lifetime)
            .cloned();
        // The VM may have been restarted, or the main service.
        if let Some((_, admission, _)) = kept
            && let Ok(entered) = self.enter_with(admission).await
        {
            return Ok(entered);
        }
        match self.enter_with(self.new_ticket(way).await?).await {
            // The list may have changed just now. A host learns of that together with a new ticket.
            Err(failure) if failure.reason() == Reason::RolledBack => {
                self.enter_with(self.new_ticket(way).await?).await
            }
            entered => entered,
        }
    }

    async fn new_ticket(&self, way: Way) -> Result<Admission> {
        let ask = move |visit: &Visit| {
            let route = path(routes::VM_TICKETS, &visit.list.vm);
            visit.researcher.client()?.call(Method::POST, &route, |call| call.json(&way).receive_json())
        };
        let (admission, tickets): (Admission, _) = (self.blocking(ask).await?, &self.0.tickets);
        tickets.lock().retain(|(kept, ..)| *kept != way);
        tickets.lock().push((way, admission.clone(), Instant::now()));
        Ok(admission)
    }

    async fn enter_with(&self, admission: Admission) -> Result<(VmStream, Vec<(DrivePlace, Failure)>)> {
        let (Admission { run, ticket, host, site, address }, Visit { researcher, list, .. }) =
            (admission, &*self.0);
        let client = researcher.client()?;
        let site = researcher.home.follow_site(&client.profile().site, &site)?;
        let host = site.verify_host(&host)?;
        let (config, name) = certificate::client(&site, &host)?;
        let connect = async {
            let stream = TcpStream::connect(&address).await?;
            stream.set_nodelay(true)?;
            TlsConnector::from(config).connect(name, stream).await
        };
        let mut stream = timeout(CONNECT_TIMEOUT, connect)
            .await
            .unwrap_or_else(|late| Err(late.into()))
            .map_err(|cause| {
                Reason::ServiceUnreachable
                    .because(format!("the VM host {} does not answer at {address}: {cause}", host.name))
            })?;
        let exported = stream.get_ref().1.export_keying_material([0; 32], EXPORTER_LABEL, None);
        let channel = Hash::from_bytes(exported.map_err(std::io::Error::other)?);
        let entry =
            client.sign(&VmEntry { run, account: client.profile().account.clone(), ticket, channel })?;

        let mut passed_over = self.0.passed_over.lock().await;
        let lobby: Lobby = self.ask(&mut stream, &entry).await?;
        let in_force = lobby.list.verify(site.id(), &list.vm, &list.signed().claimed_owner()?.signing_key)?;
        researcher.check_is_newest(&in_force, site.id())?;
        passed_over.retain(|_, (of_run, when)| *of_run == run && when.elapsed() < RETRY_AFTER);
        let settled = BTreeSet::from_iter(lobby.mounted.iter().chain(passed_over.keys()).cloned());
        let places = in_force.drives.keys().cloned().map(DrivePlace::Vaults).chain([DrivePlace::Home]);
        let mut unmounted: BTreeSet<_> = places.filter(|place| !settled.contains(place)).collect();
        let (keys, mut faults) = self
            .blocking(move |Visit { researcher, .. }| {
                let (to, mut keys, mut faults) =
                    (Receiver { list: &in_force, run, key: &lobby.receiver }, Vec::new(), Vec::new());
                for (place, drive) in researcher.wanted_drives(&in_force, &settled)? {
                    match researcher.drive_key(&to, place.clone(), drive) {
                        Ok(key) => keys.push(key),
                        Err(failure) => faults.push((place, failure)),
                    }
                }
                Ok((keys, faults))
            })
            .await?;
        unmounted.retain(|place| !keys.iter().any(|key| key.place == *place));
        let seated: Seated = self.ask(&mut stream, &DriveKeys(keys)).await?;
        faults.extend(
            seated.faults.into_iter().map(|(place, cause)| (place, FailureKind::Failed.because(cause))),
        );
        unmounted.extend(faults.iter().map(|(place, _)| place.clone()));
        passed_over.extend(unmounted.into_iter().map(|place| (place, (run, Instant::now()))));
        Ok((stream, faults))
    }

    async fn ask<A: DeserializeOwned>(&self, stream: &mut VmStream, message: &impl Serialize) -> Result<A> {
        let exchange = async {
            send(stream, message).await?;
            receive::<Result<A>>(stream, MAX_MESSAGE_BYTES).await
        };
        timeout(ANSWER_TIMEOUT, exchange).await.unwrap_or_else(|late| Err(late.into())).map_err(|cause| {
            FailureKind::Unavailable.because(format!("the host of {} gave no answer: {cause}", self.vm()))
        })?
    }

    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Visit) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let visit = self.0.clone();
        tokio::task::spawn_blocking(move || work(&visit)).await.map_err(std::io::Error::other)?
    }
}
