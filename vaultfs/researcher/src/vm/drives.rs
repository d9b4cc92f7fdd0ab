//! Signs the delegations with which a VM's host mounts the user's drives.

use std::collections::BTreeSet;

use strongroom_api::vm::entry::{DriveKey, DrivePlace};
use strongroom_api::{Listed, ListingQuery};
use strongroom_common::{FailureKind, FullVaultName, RandomId, Reason, Result};
use strongroom_keys::Recipient;
use strongroom_local::versioned::Format;
use strongroom_policy::vm_home;
use strongroom_vault_format::{Drive, LONGEST_DELEGATION, VmList};

use crate::{DelegationRequest, Researcher};

/// One run of a VM, on a host that has proved its key.
pub(super) struct Receiver<'a> {
    pub(super) list: &'a VmList,
    pub(super) run: RandomId,
    pub(super) key: &'a Recipient,
}

impl Researcher {
    /// The user's home and those of the VM's drives that they may have the keys of, but for those that are `settled`.
    pub(super) fn wanted_drives(
        &self,
        list: &VmList,
        settled: &BTreeSet<DrivePlace>,
    ) -> Result<Vec<(DrivePlace, Drive)>> {
        let user = self.client()?.profile().account.clone();
        let is_owner = user == list.vm.owner;
        let attached =
            list.drives.iter().map(|(folder, drive)| (DrivePlace::Vaults(folder.clone()), drive.clone()));
        let mut wanted: Vec<_> = attached.filter(|(place, _)| !settled.contains(place)).collect();
        if !is_owner && !wanted.is_empty() {
            // Asking for any other would be refused, and would look like an intrusion in the audit log.
            let query =
                ListingQuery { columns: vec!["founder".into(), "name".into()], ..ListingQuery::default() };
            let rows =
                [self.list(Listed::Groups, &query)?.rows, self.list(Listed::Shares, &query)?.rows].concat();
            let is_member = |vault: &FullVaultName| {
                rows.iter().any(|row| row[..] == [vault.owner.as_str(), vault.name.as_str()])
            };
            wanted.retain(|(_, drive)| is_member(&drive.vault));
        }
        let home = vm_home(list.project.as_ref()).filter(|_| !settled.contains(&DrivePlace::Home));
        wanted.extend(home.map(|name| {
            (DrivePlace::Home, Drive { vault: FullVaultName { owner: user, name }, write: true })
        }));
        Ok(wanted)
    }

    pub(super) fn drive_key(
        &self,
        to: &Receiver,
        place: DrivePlace,
        Drive { vault, write }: Drive,
    ) -> Result<DriveKey> {
        let mut file = self.delegate_drive(to, &place, &vault, write);
        if place == DrivePlace::Home
            && file.as_ref().is_err_and(|failure| failure.kind() == FailureKind::NotFound)
        {
            self.create_vault(&vault.name, to.list.project.clone(), None)?;
            file = self.delegate_drive(to, &place, &vault, write);
        }
        let only_reads = [Reason::ReadOnlyAccess, Reason::PermissionMissing, Reason::UpgradeNeeded];
        if let Some(refusal) =
            file.as_ref().err().filter(|failure| write && only_reads.contains(&failure.reason()))
        {
            self.notice(format_args!("{vault} is read-only for you: {refusal}."));
            file = self.delegate_drive(to, &place, &vault, false);
        }
        Ok(DriveKey { place, vault, file: file? })
    }

    fn delegate_drive(
        &self,
        to: &Receiver,
        place: &DrivePlace,
        vault: &FullVaultName,
        write: bool,
    ) -> Result<String> {
        let (vm, user) = (&to.list.vm, self.client()?.profile().account.clone());
        let name = Some(format!("vm-{:.61}", vm.name).parse()?);
        let request = DelegationRequest { receiver: to.key.clone(), name, write, span: LONGEST_DELEGATION };
        let prepared = self.prepare_delegation(&vault.clone().into(), request)?;
        // Otherwise, whoever owns a VM could list any vault of its users'.
        if *place != DrivePlace::Home && vm.owner != user && !prepared.is_shared_with(&vm.owner) {
            return Err(Reason::NotDelegated.because(format!(
                "the VM's owner, {}, is not a member of it; if they have left, a member can make a new VM",
                vm.owner
            )));
        }
        let (_, file) = prepared.approve_for(Some(to.run))?;
        Ok(String::from_utf8_lossy(&file.to_json()).into_owned())
    }
}
