//! A site that is set up for VMs, and hosts that only sign reports.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde_json::{Value, json};
use strongroom_api::vm::host::{HostOrders, HostReport, RunOrder, RunPhase, RunReport};
use strongroom_api::vm::{Admission, FoundVm, VmChoices, VmListChange, Way};
use strongroom_api::{AdminAction, Report, routes};
use strongroom_common::{FullVmName, Hash, RandomId, Result, Timestamp, Token};
use strongroom_daemon::Running;
use strongroom_keys::{HostCertificate, Identity, ImageCertificate, Signed, Signer, Statement};
use strongroom_transport::Method;
use strongroom_vault_format::{SignedVmList, VmList};

use crate::Fixture;

pub(crate) const GIB: u64 = 1 << 30;
pub(crate) const IMAGE: Hash = Hash::from_bytes([7; 32]);

/// `root` is the super-admin. `ann`, `bob` and `cy` are in the team `lab` and the project `study`.
pub(crate) struct Lab {
    _service: Running,
    pub(crate) fixture: Fixture,
    people: BTreeMap<&'static str, (Identity, Token)>,
}

pub(crate) struct MockHost<'a> {
    lab: &'a Lab,
    pub(crate) identity: Identity,
    /// What it says next.
    pub(crate) report: HostReport,
}

impl Lab {
    pub(crate) fn new() -> Self {
        let fixture = Fixture::new();
        let mut lab = Self { _service: fixture.start(), fixture, people: BTreeMap::new() };
        lab.log_in("root", lab.fixture.add_super_admin("root"));
        let image = ImageCertificate { name: "base".parse().unwrap(), hash: IMAGE, issued: Timestamp::now() };
        lab.set(json!({ "change": "publish-image", "image": "base", "certificate": lab.certified(&image) }));
        lab.set(json!({ "change": "define-size", "size": "small", "cpus": 1, "memory": 2 * GIB }));
        lab.set(json!({ "change": "create-team", "team": "lab" }));
        lab.set(json!({ "change": "create-project", "project": "study" }));
        lab.allow_vms(10);
        for account in ["ann", "bob", "cy"] {
            let identity = Identity::generate();
            lab.fixture.register(account, &identity).unwrap();
            lab.set(json!({ "change": "team-member", "account": account, "team": "lab", "member": true }));
            lab.set(json!({ "change": "activate", "account": account }));
            lab.set(
                json!({ "change": "project-member", "account": account, "project": "study", "member": true }),
            );
            lab.log_in(account, identity);
        }
        lab
    }

    fn log_in(&mut self, name: &'static str, identity: Identity) {
        let token = self.fixture.log_in(name, &identity).unwrap();
        self.people.insert(name, (identity, token));
    }

    pub(crate) fn identity(&self, who: &str) -> &Identity {
        &self.people[who].0
    }

    pub(crate) fn sign<T: Statement>(&self, statement: &T, key: &dyn Signer) -> Signed<T> {
        Signed::sign(statement, self.fixture.keys.site.id(), key).unwrap()
    }

    /// The site key's envelope, as a change carries it.
    pub(crate) fn certified<T: Statement>(&self, statement: &T) -> String {
        self.sign(statement, &self.fixture.keys.site_key).to_json()
    }

    /// Has `root` make a change. Returns its effects, each as `NAME FIELD AFTER`.
    pub(crate) fn change(&self, change: Value) -> Result<Vec<String>> {
        let ((identity, token), expires) =
            (&self.people["root"], Timestamp::now().plus(Duration::from_mins(1)));
        let changes = vec![serde_json::from_value(change).unwrap()];
        let action = AdminAction { id: RandomId::generate(), expires, dry_run: false, changes };
        let signed = self.sign(&action, &identity.signing);
        let mut report: Report = self
            .fixture
            .endpoint()
            .call(Method::POST, routes::ADMIN_ACTIONS)
            .bearer(token)
            .json(&signed)
            .receive_json()?;
        let effects = report.effects.iter().map(|effect| &effect.difference);
        let effects = effects.map(|one| format!("{} {} {}", one.name, one.field, one.after)).collect();
        report.refusals.pop().map_or(Ok(effects), |refused| Err(refused.failure))
    }

    #[track_caller]
    pub(crate) fn set(&self, change: Value) {
        self.change(change).unwrap();
    }

    pub(crate) fn allow_vms(&self, vms: u64) {
        self.set(json!({ "change": "set-compute", "team": "lab", "compute": { "cpus": 64, "memory": 64 * GIB, "vms": vms } }));
    }

    /// One that has the image, and that no admin has added.
    pub(crate) fn stranger(&self, name: &str, gib: u64) -> MockHost<'_> {
        let report = HostReport {
            host: name.parse().unwrap(),
            challenge: None,
            address: format!("{name}.invalid:7000"),
            cpus: 8,
            memory: gib * GIB,
            accelerated: false,
            images: [IMAGE].into(),
            unsaved: [].into(),
            runs: Vec::new(),
        };
        MockHost { lab: self, identity: Identity::generate(), report }
    }

    /// One that has been added, and has reported.
    pub(crate) fn host(&self, name: &str, gib: u64) -> MockHost<'_> {
        let mut host = self.stranger(name, gib);
        self.set(
            json!({ "change": "add-host", "host": name, "certificate": self.certified(&host.certificate()) }),
        );
        host.orders().unwrap();
        host
    }

    /// The first list of `vm`, with these users beside its owner.
    pub(crate) fn list(&self, vm: &str, others: &[&str]) -> VmList {
        let vm: FullVmName = vm.parse().unwrap();
        let users = others.iter().copied().chain([vm.owner.as_str()]);
        let users = users.map(|user| (user.parse().unwrap(), self.identity(user).public())).collect();
        VmList {
            vm,
            serial: Timestamp::now(),
            project: None,
            users,
            managers: BTreeSet::new(),
            drives: BTreeMap::new(),
        }
    }

    #[track_caller]
    pub(crate) fn create(&self, list: &VmList) -> SignedVmList {
        let owner = list.vm.owner.as_str();
        let signed =
            SignedVmList { by_owner: self.sign(list, &self.identity(owner).signing), by_manager: None };
        self.keep(owner, &list.vm.to_string(), &signed, None).map(|()| signed).unwrap()
    }

    pub(crate) fn keep(
        &self,
        who: &str,
        vm: &str,
        list: &SignedVmList,
        replaces: Option<Timestamp>,
    ) -> Result<()> {
        let change = VmListChange { list: list.clone(), replaces, choices: VmChoices::default() };
        self.fixture
            .endpoint()
            .call(Method::PUT, &path(routes::VM, vm))
            .bearer(&self.people[who].1)
            .json(&change)
            .receive_json()
    }

    /// As `ann`, who owns every VM here, sees it.
    #[track_caller]
    pub(crate) fn find(&self, vm: &str) -> FoundVm {
        self.fixture
            .endpoint()
            .call(Method::GET, &path(routes::VM, vm))
            .bearer(&self.people["ann"].1)
            .receive_json()
            .unwrap()
    }

    /// Returns the host that it is on.
    pub(crate) fn start(&self, vm: &str) -> Result<String> {
        let endpoint = self.fixture.endpoint();
        endpoint
            .call(Method::POST, &path(routes::VM_START, vm))
            .bearer(&self.people["ann"].1)
            .receive_json::<()>()?;
        Ok(self.find(vm).host.unwrap().to_string())
    }

    pub(crate) fn enter(&self, who: &str, vm: &str) -> Result<Admission> {
        let endpoint = self.fixture.endpoint();
        endpoint
            .call(Method::POST, &path(routes::VM_TICKETS, vm))
            .bearer(&self.people[who].1)
            .json(&Way::Exec)
            .receive_json()
    }
}

fn path(route: &str, vm: &str) -> String {
    let FullVmName { owner, name } = vm.parse().unwrap();
    routes::fill(route, &[&owner, &name])
}

impl MockHost<'_> {
    pub(crate) fn certificate(&self) -> HostCertificate {
        HostCertificate {
            name: self.report.host.clone(),
            identity: self.identity.public(),
            issued: Timestamp::now(),
        }
    }

    pub(crate) fn signed_report(&self) -> Signed<HostReport> {
        self.lab.sign(&self.report, &self.identity.signing)
    }

    pub(crate) fn send(&self, report: &Signed<HostReport>) -> Result<HostOrders> {
        self.lab.fixture.endpoint().call(Method::POST, routes::HOST_REPORTS).json(report).receive_json()
    }

    /// Reports, and does so again if it had to learn the challenge first.
    pub(crate) fn orders(&mut self) -> Result<Vec<RunOrder>> {
        let mut report = || {
            let answer = self.send(&self.signed_report())?;
            self.report.challenge = Some(answer.challenge);
            Result::Ok(answer.runs)
        };
        report()?.map_or_else(|| report().map(Option::unwrap), Ok)
    }

    /// Takes its orders, and reports that all those VMs are ready. Returns their names.
    #[track_caller]
    pub(crate) fn boot(&mut self) -> BTreeSet<String> {
        let ready = |order: RunOrder| RunReport { run: order.run, phase: RunPhase::Ready };
        self.report.runs = self.orders().unwrap().into_iter().map(ready).collect();
        self.orders().unwrap().iter().map(|order| order.vm.to_string()).collect()
    }
}
