//! Fetches a VM's list, and checks it against its owner's pinned key and the newest that has been seen here.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use strongroom_api::routes;
use strongroom_api::vm::{FoundVm, Registered, VmChoices, VmListChange, VmState};
use strongroom_client::{Call, Method};
use strongroom_common::{Failure, FullVmName, HostName, Reason, Result, SiteId, Timestamp, VmRef};
use strongroom_local::files::{self, Readers};
use strongroom_local::versioned::Format;
use strongroom_vault_format::{SignedVmList, SoundVmList, VmList};

use super::warnings;
use crate::Researcher;
use crate::colleague::Colleagues;

/// The least by which one serial follows another.
const STEP: Duration = Duration::from_millis(1);

/// A VM of which the user is a user.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Vm {
    /// Its name, tag, users and drives.
    pub list: SoundVmList,
    /// Whether it runs.
    pub state: VmState,
    /// Where, unless it is stopped.
    pub host: Option<HostName>,
    /// Why it stopped last, in the main service's words.
    pub last_stop: Option<String>,
    /// When the first of the user's drives in it will close.
    pub drives_until: Option<Timestamp>,
    /// A host that keeps changes which an earlier run could not save.
    pub unsaved_on: Option<HostName>,
    pub(super) registered: Registered,
}

impl Vm {
    /// What the user should be told of it.
    pub fn warnings(&self) -> Vec<String> {
        warnings::of(&self.list.vm, self.drives_until, self.unsaved_on.as_ref())
    }
}

/// Leaves out of the owner's `list` what the registry lacks, since a restore brings back what had been removed.
pub(super) fn narrow(list: &mut VmList, Registered { users, managers, drives }: &Registered) {
    list.users.retain(|user, _| users.contains(user) || *user == list.vm.owner);
    list.managers.retain(|manager| managers.contains(manager) && list.users.contains_key(manager));
    list.drives.retain(|_, drive| drives.contains(&drive.vault));
}

/// The newest list that this Strongroom folder has seen.
#[derive(Serialize, Deserialize)]
struct Seen {
    list: SignedVmList,
}

impl Format for Seen {
    const NAME: &'static str = "strongroom-vm-list";
    const VERSION: u32 = 1;
    const READERS: Readers = Readers::Owner;
}

pub(super) fn path(route: &str, vm: &FullVmName) -> String {
    routes::fill(route, &[&vm.owner, &vm.name])
}

/// Later than `serial`, whatever this machine's clock says.
pub(super) fn after(serial: Timestamp) -> Timestamp {
    Timestamp::now().max(serial.plus(STEP))
}

impl Researcher {
    /// Fetches a VM. For its owner, a list that a restore or a recovery has outdated is signed afresh.
    pub fn vm(&self, vm: &VmRef) -> Result<Vm> {
        let (client, name) = (self.client()?, self.vm_name(vm)?);
        let found = self.find_vm(&name)?;
        let colleagues = Colleagues::of(&self.home, &client);
        let sound = |signed: &SignedVmList| {
            let owner = signed.claimed_owner()?;
            let list = signed.verify(client.profile().site.id(), &name, &owner.signing_key)?;
            colleagues.check(&name.owner, &owner, true)?;
            Ok::<_, Failure>((list, colleagues.is_retired(&name.owner, &owner)?))
        };
        let offered = sound(&found.list)?;
        let seen = files::optional(Seen::load(&self.seen_file(&name)))?;
        // One whose owner's pin has been dropped proves nothing any more.
        let seen = seen.and_then(|seen| sound(&seen.list).ok());
        let later = seen.filter(|(seen, _)| seen.is_later_than(&offered.0));
        if later.as_ref().is_some_and(|(seen, _)| seen.project != offered.0.project) {
            return Err(Reason::RolledBack.because(format!(
                "the main service offers an earlier VM called {name}, which had another tag; its owner must delete that \
                 with `strongroom vm delete`, and make it again"
            )));
        }
        let (replaces, is_behind) = (offered.0.serial, later.is_some());
        let (mut list, is_under_old_key) = later.unwrap_or(offered);
        if is_behind || is_under_old_key {
            if name.owner != client.profile().account {
                return Err(Reason::RolledBack.because(format!(
                    "the list of {name} is older than one that you have seen, or is signed by a key that has been \
                     replaced; {} mends that by adding you again",
                    name.owner
                )));
            }
            let next = self.mended(&list, &found.registered, is_under_old_key)?;
            let signed = SignedVmList { by_owner: client.sign(&next)?, by_manager: None };
            list = self.store_vm_list(signed, Some(replaces), VmChoices::default())?;
        }
        self.note_seen(&list)?;
        let FoundVm { registered, state, host, last_stop, drives_until, unsaved_on, .. } = found;
        Ok(Vm { list, state, host, last_stop, drives_until, unsaved_on, registered })
    }

    fn mended(&self, list: &VmList, registered: &Registered, is_under_old_key: bool) -> Result<VmList> {
        // Only just later, so that it cannot pass for newer than a list which the owner has signed elsewhere.
        let mut next = VmList { serial: list.serial.plus(STEP), ..list.clone() };
        if is_under_old_key {
            // Whoever had the lost key may have added anyone.
            next.users = [(list.vm.owner.clone(), self.client()?.identity()?.public())].into();
            next.serial = after(list.serial);
        }
        narrow(&mut next, registered);
        let users = list
            .users
            .keys()
            .filter(|user| !next.users.contains_key(user))
            .map(|user| format!("{user} is no longer a user"));
        let drives = list.drives.iter().filter(|(folder, _)| !next.drives.contains_key(folder));
        for loss in users.chain(drives.map(|(_, drive)| format!("{} is no longer a drive", drive.vault))) {
            self.notice(format_args!(
                "After a restore or a recovery, {loss} of {}. You can mend that.",
                list.vm
            ));
        }
        Ok(next)
    }

    /// Refuses a list that a host keeps to if a later one has been seen here, perhaps since the visit began.
    pub(super) fn check_is_newest(&self, list: &SoundVmList, site: SiteId) -> Result<()> {
        let seen = files::optional(Seen::load(&self.seen_file(&list.vm)))?;
        let sound = |Seen { list: seen }| seen.verify(site, &list.vm, &seen.claimed_owner()?.signing_key);
        match seen.map(sound).transpose()? {
            Some(seen) if seen.is_later_than(list) => Err(Reason::RolledBack
                .because(format!("the host keeps to an older list of {} than you have seen", list.vm))),
            _ => self.note_seen(list),
        }
    }

    pub(super) fn vm_name(&self, vm: &VmRef) -> Result<FullVmName> {
        Ok(vm.for_user(&self.client()?.profile().account))
    }

    /// Nothing in it is checked.
    pub(super) fn find_vm(&self, name: &FullVmName) -> Result<FoundVm> {
        self.client()?.call(Method::GET, &path(routes::VM, name), Call::receive_json)
    }

    /// For a list that the user has just signed.
    pub(super) fn store_vm_list(
        &self,
        list: SignedVmList,
        replaces: Option<Timestamp>,
        choices: VmChoices,
    ) -> Result<SoundVmList> {
        let (client, name) = (self.client()?, list.by_owner.unverified()?.vm);
        let sound = list.verify(client.profile().site.id(), &name, &list.claimed_owner()?.signing_key)?;
        let change = VmListChange { list, replaces, choices };
        client.call(Method::PUT, &path(routes::VM, &name), |call| call.json(&change).send())?;
        self.note_seen(&sound).map(|()| sound)
    }

    fn note_seen(&self, list: &SoundVmList) -> Result<()> {
        let (file, seen) = (self.seen_file(&list.vm), Seen { list: list.signed().clone() });
        if std::fs::read(&file).is_ok_and(|kept| kept == seen.to_json()) {
            return Ok(());
        }
        files::create_private_folder(&self.home.path().join("vms")).and_then(|()| seen.replace(&file))
    }

    fn seen_file(&self, FullVmName { owner, name }: &FullVmName) -> PathBuf {
        // No name has a plus.
        self.home.path().join("vms").join(format!("{owner}+{name}.json"))
    }
}
