//! Making a VM, and signing its next list.

use strongroom_api::Intent;
use strongroom_api::vm::VmChoices;
use strongroom_common::{
    AccountName, FailureKind, FullVmName, ProjectName, Reason, Result, Timestamp, VaultName, VaultRef,
    VmName, VmRef,
};
use strongroom_vault_format::{Drive, SignedVmList, SoundVmList, VmList, VmUsers};

use super::list::{after, narrow};
use crate::Researcher;
use crate::found::Found;

/// A change that the user wants to a VM's list.
#[derive(Clone, Debug)]
pub enum VmRequest {
    /// To make a vault a drive.
    Attach {
        /// The vault.
        vault: VaultRef,
        /// Its folder in `/vaults`; otherwise its name.
        folder: Option<VaultName>,
        /// Whether it may be changed from the VM.
        write: bool,
    },
    /// To take away the drive in this folder, or of this vault.
    Detach(VaultRef),
    /// To add a user, or to give one their present key or another standing.
    Admit {
        /// The user.
        account: AccountName,
        /// Whether they may stop it and change its users.
        manager: bool,
        /// If given, the words that their key must have.
        words: Option<String>,
    },
    /// To take a user off the list.
    Remove(AccountName),
}

/// A list that has not been signed yet.
#[must_use]
pub struct PreparedVmChange {
    researcher: Researcher,
    before: SoundVmList,
    next: VmList,
}

impl Researcher {
    /// Makes a VM with no drive, whose only user is its owner.
    pub fn create_vm(&self, name: &VmName, project: Option<ProjectName>, choices: VmChoices) -> Result<()> {
        let client = self.client()?;
        let owner = client.profile().account.clone();
        let list = VmList {
            vm: FullVmName { owner: owner.clone(), name: name.clone() },
            serial: Timestamp::now(),
            project,
            users: [(owner, client.identity()?.public())].into(),
            managers: [].into(),
            drives: [].into(),
        };
        self.store_vm_list(SignedVmList { by_owner: client.sign(&list)?, by_manager: None }, None, choices)
            .map(drop)
    }

    /// Works out the VM's next list.
    pub fn prepare_vm_change(&self, vm: &VmRef, request: VmRequest) -> Result<PreparedVmChange> {
        let (vm, client) = (self.vm(vm)?, self.client()?);
        let (before, user) = (vm.list, &client.profile().account);
        let (name, mut next) =
            (&before.vm, VmList { serial: after(before.serial), ..VmList::clone(&before) });
        let is_owner = name.owner == *user;
        narrow(&mut next, &vm.registered);
        if !is_owner {
            next.users.extend(
                before.users.clone().into_iter().filter(|(other, _)| before.managers.contains(other)),
            );
        }
        let touches_managers = match &request {
            VmRequest::Attach { .. } | VmRequest::Detach(_) => true,
            VmRequest::Admit { account, manager, .. } => *manager || before.managers.contains(account),
            VmRequest::Remove(account) => before.managers.contains(account),
        };
        if !is_owner && (touches_managers || !before.managers.contains(user)) {
            return Err(Reason::NotVmManager.because(format!(
                "only {} changes the drives and managers of {name}, and only they and those managers its users",
                name.owner
            )));
        }
        let absent = |what: String| FailureKind::NotFound.because(format!("{name} has no {what}"));
        match request {
            VmRequest::Attach { vault, folder, write } => {
                let found = Found::ask(&self.home, client.clone(), &vault, Intent::default())?;
                if !found.exists? {
                    self.create_vault(&found.name.name, None, None)?;
                }
                let folder = folder.unwrap_or_else(|| found.name.name.clone());
                if let Some(other) = next.drives.get(&folder).filter(|other| other.vault != found.name) {
                    return Err(Reason::NameTaken.because(format!(
                        "/vaults/{folder} is {} already; choose another folder, with --as",
                        other.vault
                    )));
                }
                next.drives.retain(|_, drive| drive.vault != found.name);
                next.drives.insert(folder, Drive { vault: found.name, write });
            }
            VmRequest::Detach(named) => {
                let is_by_folder = named.owner.is_none() && next.drives.remove(&named.name).is_some();
                let is_it = |drive: &Drive| {
                    drive.vault.name == named.name
                        && named.owner.as_ref().is_none_or(|owner| *owner == drive.vault.owner)
                };
                next.drives.retain(|_, drive| is_by_folder || !is_it(drive));
                if next.drives.len() == before.drives.len() {
                    return Err(absent(format!("drive {named}")));
                }
            }
            VmRequest::Admit { account, .. } | VmRequest::Remove(account) if account == name.owner => {
                return Err(
                    Reason::Rule.because(format!("{account} owns {name}, and is always a user of it"))
                );
            }
            VmRequest::Admit { account, manager, words } => {
                next.users.insert(account.clone(), self.pin_colleague(&account, words.as_deref())?);
                next.managers.remove(&account);
                next.managers.extend(manager.then_some(account));
            }
            VmRequest::Remove(account) => {
                before.users.get(&account).ok_or_else(|| absent(format!("user {account}")))?;
                next.users.remove(&account);
            }
        }
        next.managers.retain(|manager| next.users.contains_key(manager));
        Ok(PreparedVmChange { researcher: self.clone(), before, next })
    }
}

impl PreparedVmChange {
    /// What [`PreparedVmChange::approve`] would sign.
    pub fn proposal(&self) -> &VmList {
        &self.next
    }

    /// Signs it and gives it to the main service.
    pub fn approve(self) -> Result<()> {
        let Self { researcher, before, next } = self;
        let client = researcher.client()?;
        let manager = client.profile().account.clone();
        let list = match manager == next.vm.owner {
            true => SignedVmList { by_owner: client.sign(&next)?, by_manager: None },
            false => {
                let by_owner = before.signed().by_owner.clone();
                let users =
                    VmUsers { manager, list: by_owner.digest(), serial: next.serial, users: next.users };
                SignedVmList { by_owner, by_manager: Some(client.sign(&users)?) }
            }
        };
        researcher.store_vm_list(list, Some(before.serial), VmChoices::default()).map(drop)
    }
}
