//! A site, a VM and its orders, for this crate's tests.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use strongroom_api::routes;
use strongroom_api::vm::Way;
use strongroom_api::vm::entry::VmEntry;
use strongroom_api::vm::host::{HostOrders, HostReport, RunOrder, SeatOrder, Ticket};
use strongroom_client::Invited;
use strongroom_common::{Failure, Hash, RandomId, SiteId, Timestamp};
use strongroom_daemon::Refusal;
use strongroom_keys::{HostCertificate, Identity, ImageCertificate, Signed};
use strongroom_test_site::TestSite;
use strongroom_vault_format::{Drive, SignedVmList, VmList};
use tempfile::TempDir;
use tokio::net::UnixListener;

use crate::config::{Accelerator, FirstSettings, Offer};
use crate::folder::{Credentials, Folder};
use crate::host::Host;
use crate::machine::Hardware;
use crate::reporter::Reporter;
use crate::run::Ground;
use crate::tools::Tools;

pub(crate) const CHANNEL: Hash = Hash::from_bytes([7; 32]);
const PEOPLE: [&str; 3] = ["ada", "bob", "eve"];

/// Ada's VM has Bob on its list. The main service gives each of them a seat and a ticket, and Eve too.
pub(crate) struct Lab {
    pub(crate) made: TestSite,
    pub(crate) keys: BTreeMap<&'static str, Identity>,
    pub(crate) seats: Vec<SeatOrder>,
    list: VmList,
    run: RandomId,
}

impl Lab {
    pub(crate) fn new() -> Self {
        let keys = BTreeMap::from(PEOPLE.map(|name| (name, Identity::generate())));
        let list = VmList {
            vm: "ada/work".parse().unwrap(),
            serial: Timestamp::now(),
            project: None,
            users: ["ada", "bob"].map(|name| (name.parse().unwrap(), keys[name].public())).into(),
            managers: [].into(),
            drives: [("data".parse().unwrap(), Drive { vault: "ada/study".parse().unwrap(), write: false })]
                .into(),
        };
        let seat = |name: &str| SeatOrder {
            id: RandomId::generate(),
            account: name.parse().unwrap(),
            tickets: vec![Ticket { id: RandomId::generate(), way: Way::Exec }],
        };
        Self {
            made: TestSite::generate(),
            keys,
            seats: PEOPLE.map(seat).into(),
            list,
            run: RandomId::generate(),
        }
    }

    pub(crate) fn site(&self) -> SiteId {
        self.made.site.id()
    }

    pub(crate) fn later_list(&mut self) -> &mut VmList {
        self.list.serial = self.list.serial.plus(Duration::from_secs(1));
        &mut self.list
    }

    pub(crate) fn order(&self) -> RunOrder {
        self.order_signed_by("ada")
    }

    pub(crate) fn order_signed_by(&self, signer: &str) -> RunOrder {
        let image =
            ImageCertificate { name: "base".parse().unwrap(), hash: Hash::ZERO, issued: Timestamp::now() };
        let by_owner = Signed::sign(&self.list, self.site(), &self.keys[signer].signing).unwrap();
        RunOrder {
            run: self.run,
            vm: self.list.vm.clone(),
            image: Signed::sign(&image, self.site(), &self.made.site_key).unwrap(),
            cpus: 1,
            memory: 1 << 30,
            list: SignedVmList { by_owner, by_manager: None },
            seats: self.seats.clone(),
        }
    }

    pub(crate) fn entry(
        &self,
        name: &str,
        signer: &str,
        change: impl FnOnce(&mut VmEntry),
    ) -> Signed<VmEntry> {
        let seat = self.seats.iter().find(|seat| seat.account.as_str() == name).unwrap();
        let mut entry = VmEntry {
            run: self.run,
            account: seat.account.clone(),
            ticket: seat.tickets[0].id,
            channel: CHANNEL,
        };
        change(&mut entry);
        Signed::sign(&entry, self.site(), &self.keys[signer].signing).unwrap()
    }

    /// A host's folder with room for two CPUs, and no image.
    pub(crate) fn folder(&self) -> (TempDir, Folder) {
        let (scratch, socket) = (tempfile::tempdir().unwrap(), || "./main.sock".parse().unwrap());
        let settings = FirstSettings {
            invited: Invited {
                site: self.made.site.clone(),
                main_service: socket(),
                audit_service: socket(),
            },
            listen: "127.0.0.1:0".parse().unwrap(),
            address: None,
            offer: Offer { cpus: 2, memory: 8 << 30 },
            idle_after: Duration::ZERO,
            mirror: None,
            accelerator: Accelerator::Software,
            monitor: None,
        };
        let folder = Folder::at(scratch.path()).unwrap();
        folder.create(&settings).unwrap();
        (scratch, folder)
    }

    pub(crate) fn host(&self) -> (TempDir, Host) {
        let ((scratch, folder), (strongroom, agent, virtiofsd)) = (self.folder(), Default::default());
        let hardware = Hardware {
            tools: Tools { strongroom, agent, virtiofsd, passes_locks: false },
            is_accelerated: false,
            mirror: None,
            private_mount_point: folder.private_mount_point(),
        };
        let (config, site) = (folder.config().unwrap(), self.made.site.clone().into());
        (scratch, Host::new(Ground { folder, config, hardware, site, news: Default::default() }))
    }

    /// A certified host that keeps reporting to the socket in its folder.
    pub(crate) fn reporter(&self) -> (TempDir, Arc<Reporter>) {
        let ((scratch, host), identity) = (self.host(), Identity::generate());
        let said = HostCertificate {
            name: "rack1".parse().unwrap(),
            identity: identity.public(),
            issued: Timestamp::now(),
        };
        let signed = Signed::sign(&said, self.site(), &self.made.site_key).unwrap();
        let certificate = self.made.site.verify_host(&signed).unwrap();
        let reporter =
            Arc::new(Reporter::new(host, Credentials { identity, signed, certificate }, String::new()));
        let reporting = reporter.clone();
        tokio::spawn(async move { reporting.keep_reporting().await });
        (scratch, reporter)
    }

    /// A main service on that socket. It orders this VM of a report that has its challenge, unless it has a `refusal`.
    pub(crate) fn serve_orders(&self, folder: &Path, refusal: Option<Failure>) {
        let (order, site, challenge) = (self.order(), self.made.site.bundle().clone(), RandomId::generate());
        let answer = async move |Json(report): Json<Signed<HostReport>>| {
            let runs = (report.unverified().unwrap().challenge == Some(challenge)).then(|| vec![order]);
            refusal
                .map_or(Ok(Json(HostOrders { challenge, site, runs })), |failure| Err(Refusal::from(failure)))
        };
        let routes = axum::Router::new().route(routes::HOST_REPORTS, axum::routing::post(answer));
        tokio::spawn(
            axum::serve(UnixListener::bind(folder.join("main.sock")).unwrap(), routes).into_future(),
        );
    }
}
