//! A site, a VM and its orders, for this crate's tests.

use std::collections::BTreeMap;
use std::time::Duration;

use strongroom_api::vm::Way;
use strongroom_api::vm::entry::VmEntry;
use strongroom_api::vm::host::{RunOrder, SeatOrder, Ticket};
use strongroom_client::Invited;
use strongroom_common::{Hash, RandomId, SiteId, Timestamp};
use strongroom_keys::{Identity, ImageCertificate, Signed};
use strongroom_test_site::TestSite;
use strongroom_vault_format::{Drive, SignedVmList, VmList};
use tempfile::TempDir;

use crate::config::{Accelerator, FirstSettings, Offer};
use crate::folder::Folder;
use crate::host::Host;
use crate::machine::Hardware;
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
        let (scratch, nowhere) = (tempfile::tempdir().unwrap(), || "./no.sock".parse().unwrap());
        let settings = FirstSettings {
            invited: Invited {
                site: self.made.site.clone(),
                main_service: nowhere(),
                audit_service: nowhere(),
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
}
