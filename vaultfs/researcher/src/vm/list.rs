//! Fetches a VM's list, and checks it against its owner's pinned key and the newest that has been seen here.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use strongroom_api::routes;
use strongroom_api::vm::{FoundVm, VmChoices, VmListChange, VmState};
use strongroom_client::{Call, Method};
use strongroom_common::{AccountName, Failure, FullVmName, HostName, Reason, Result, Timestamp, VmRef};
use strongroom_local::files::{self, Readers};
use strongroom_local::versioned::Format;
use strongroom_vault_format::{SignedVmList, SoundVmList, VmList};

use crate::Researcher;
use crate::colleague::Colleagues;

/// So long before a drive's delegation expires, the user is told at each visit.
const WARNING_TIME: Duration = Duration::from_hours(7 * 24);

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
    /// Those whom the main service lets in.
    pub(super) admitted: BTreeSet<AccountName>,
}

impl Vm {
    /// What to tell the user if their drives are about to close.
    pub fn expiry_warning(&self) -> Option<String> {
        let until = self.drives_until.filter(|until| *until < Timestamp::now().plus(WARNING_TIME))?;
        Some(format!("Your drives in {} close at {until}. Stop it and start it before then.", self.list.vm))
    }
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
    Timestamp::now().max(serial.plus(Duration::from_millis(1)))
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
        let later =
            seen.filter(|(seen, _)| seen.serial > offered.0.serial && seen.project == offered.0.project);
        let (replaces, is_behind) = (offered.0.serial, later.is_some());
        let (mut list, is_under_old_key) = later.unwrap_or(offered);

        if is_behind || is_under_old_key {
            if name.owner != client.profile().account {
                return Err(Reason::RolledBack.because(format!(
                    "the list of {name} is older than one that you have seen, or is signed by a key that has been \
                     replaced; {} mends that by opening the VM",
                    name.owner
                )));
            }
            let mut next = VmList { serial: after(list.serial), ..VmList::clone(&list) };
            // Whoever had the lost key may have added anyone.
            next.users.retain(|user, _| found.users.contains(user) && !is_under_old_key);
            next.users.insert(name.owner.clone(), client.identity()?.public());
            next.managers.retain(|manager| next.users.contains_key(manager));
            for user in list.users.keys().filter(|user| !next.users.contains_key(user)) {
                self.notice(format_args!("{user} is no longer a user of {name}, after a restore or a recovery. You can add them again."));
            }
            let signed = SignedVmList { by_owner: client.sign(&next)?, by_manager: None };
            list = self.store_vm_list(signed, Some(replaces), VmChoices::default())?;
        }
        self.note_seen(&list)?;
        let FoundVm { users: admitted, state, host, last_stop, drives_until, .. } = found;
        Ok(Vm { list, state, host, last_stop, drives_until, admitted })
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
