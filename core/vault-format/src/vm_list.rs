//! The signed list of who may enter a VM, and of its drives.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Deref;

use serde::{Deserialize, Serialize};
use strongroom_common::{
    AccountName, FailureKind, FullVaultName, FullVmName, Hash, ProjectName, Result, SiteId, Timestamp,
    VaultName,
};
use strongroom_keys::{PublicIdentity, PublicKey, Signed, Statement};

/// Each has a `virtiofsd` of their own in every VM.
pub const MAX_VM_USERS: usize = 10;
/// Each is a mount on the host, for each user who has entered.
pub const MAX_VM_DRIVES: usize = 16;

/// What a VM's owner signs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VmList {
    /// The VM.
    pub vm: FullVmName,
    /// Later than that of every list before it.
    pub serial: Timestamp,
    /// Its tag.
    pub project: Option<ProjectName>,
    /// Who may enter, the owner and the managers among them.
    pub users: BTreeMap<AccountName, PublicIdentity>,
    /// Who besides the owner may change the other users.
    pub managers: BTreeSet<AccountName>,
    /// By the names of their folders in `/vaults`.
    pub drives: BTreeMap<VaultName, Drive>,
}

impl Statement for VmList {
    const KIND: &'static str = "vm-list";
    const VERSION: u32 = 1;
}

/// A vault that a VM shows to those of its users who have the keys.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Drive {
    /// The vault.
    pub vault: FullVaultName,
    /// Whether those who may change the vault may do so from this VM.
    pub write: bool,
}

/// What a manager signs, in place of the users of one [`VmList`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct VmUsers {
    /// Who signs.
    pub manager: AccountName,
    /// The digest of the owner's list.
    pub list: Hash,
    /// Later than that of every list before it.
    pub serial: Timestamp,
    /// Who may enter. The owner and the managers are as the owner's list has them.
    pub users: BTreeMap<AccountName, PublicIdentity>,
}

impl Statement for VmUsers {
    const KIND: &'static str = "vm-users";
    const VERSION: u32 = 1;
}

/// A VM's list before anything is checked.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SignedVmList {
    /// The owner's last.
    pub by_owner: Signed<VmList>,
    /// A manager's last change to that.
    pub by_manager: Option<Signed<VmUsers>>,
}

/// A list that leads to the owner's key, with any manager's change made. Only [`SignedVmList::verify`] makes one.
#[derive(Clone, Debug)]
pub struct SoundVmList {
    list: VmList,
    owners_serial: Timestamp,
    signer: AccountName,
    signed: SignedVmList,
}

impl SignedVmList {
    /// The key that the list claims for its owner. Nothing here shows that it is theirs.
    pub fn claimed_owner(&self) -> Result<PublicIdentity> {
        let mut list = self.by_owner.unverified()?;
        list.users.remove(&list.vm.owner).ok_or_else(|| unsound("lacks its owner"))
    }

    /// Checks that it is the list of `vm`, and that `owner` or one of their managers has signed it.
    pub fn verify(&self, site: SiteId, vm: &FullVmName, owner: &PublicKey) -> Result<SoundVmList> {
        let mut list = self.by_owner.verify(site, owner)?.into_inner();
        if list.vm != *vm || list.users.get(&vm.owner).is_none_or(|keys| keys.signing_key != *owner) {
            return Err(unsound("is of another VM, or gives its owner another key"));
        }
        if !list.managers.iter().all(|manager| list.users.contains_key(manager)) {
            return Err(unsound("has a manager who is not a user"));
        }
        let (mut signer, owners_serial) = (vm.owner.clone(), list.serial);
        if let Some(signed) = &self.by_manager {
            signer = signed.unverified()?.manager;
            let keys = list.users.get(&signer).filter(|_| list.managers.contains(&signer));
            let keys = keys.ok_or_else(|| unsound("was changed by someone who is not a manager"))?;
            let change = signed.verify(site, &keys.signing_key)?.into_inner();
            let mut fixed = list.managers.iter().chain([&vm.owner]);
            if change.list != self.by_owner.digest() || change.serial <= list.serial {
                return Err(unsound("has a manager's change to another list"));
            }
            if fixed.any(|name| change.users.get(name) != list.users.get(name)) {
                return Err(unsound("has a manager's change to its owner or its managers"));
            }
            (list.users, list.serial) = (change.users, change.serial);
        }
        if list.users.len() > MAX_VM_USERS || list.drives.len() > MAX_VM_DRIVES {
            return Err(FailureKind::Conflict
                .because(format!("a VM has at most {MAX_VM_USERS} users and {MAX_VM_DRIVES} drives")));
        }
        Ok(SoundVmList { list, owners_serial, signer, signed: self.clone() })
    }
}

impl SoundVmList {
    /// The owner's serial comes first, so that a manager who has been removed cannot outbid the list that says so.
    pub fn is_later_than(&self, other: &Self) -> bool {
        (self.owners_serial, self.list.serial) > (other.owners_serial, other.list.serial)
    }

    /// The owner, or the manager who changed it last.
    pub fn signer(&self) -> &AccountName {
        &self.signer
    }

    /// Its envelopes.
    pub fn signed(&self) -> &SignedVmList {
        &self.signed
    }
}

impl Deref for SoundVmList {
    type Target = VmList;

    fn deref(&self) -> &VmList {
        &self.list
    }
}

fn unsound(fault: &str) -> strongroom_common::Failure {
    FailureKind::Integrity.because(format!("the VM's list {fault}"))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use strongroom_keys::Identity;

    use super::*;

    struct Lab {
        site: SiteId,
        keys: BTreeMap<&'static str, Identity>,
        list: VmList,
    }

    impl Lab {
        fn new() -> Self {
            let keys = BTreeMap::from(["ada", "max", "una", "eve"].map(|name| (name, Identity::generate())));
            let list = VmList {
                vm: "ada/work".parse().unwrap(),
                serial: Timestamp::now(),
                project: None,
                users: ["ada", "max", "una"].map(|name| (name.parse().unwrap(), keys[name].public())).into(),
                managers: ["max".parse().unwrap()].into(),
                drives: BTreeMap::new(),
            };
            Self { site: SiteId::generate(), keys, list }
        }

        fn changed_by(&self, signer: &str, change: impl FnOnce(&mut VmUsers)) -> Result<SoundVmList> {
            let by_owner = Signed::sign(&self.list, self.site, &self.keys["ada"].signing).unwrap();
            let mut users = VmUsers {
                manager: signer.parse().unwrap(),
                list: by_owner.digest(),
                serial: self.list.serial.plus(Duration::from_secs(1)),
                users: self.list.users.clone(),
            };
            change(&mut users);
            let by_manager = Some(Signed::sign(&users, self.site, &self.keys[signer].signing).unwrap());
            let owner = self.keys["ada"].public().signing_key;
            SignedVmList { by_owner, by_manager }.verify(self.site, &self.list.vm, &owner)
        }
    }

    #[test]
    fn a_manager_changes_the_users_and_nobody_else_does() {
        let lab = Lab::new();
        let add = |name: &'static str| {
            let keys = lab.keys["eve"].public();
            move |change: &mut VmUsers| change.users.extend([(name.parse().unwrap(), keys)])
        };
        let changed = lab.changed_by("max", add("eve")).unwrap();
        assert_eq!((changed.users.len(), changed.signer().as_str()), (4, "max"));

        let refusals = [
            (lab.changed_by("una", add("eve")), "is not a manager"),
            (lab.changed_by("eve", |change| change.manager = "max".parse().unwrap()), "is not signed by"),
            (lab.changed_by("max", add("ada")), "its owner or its managers"),
            (lab.changed_by("max", |change| change.list = Hash::ZERO), "another list"),
            (lab.changed_by("max", |change| change.serial = lab.list.serial), "another list"),
        ];
        for (outcome, cause) in refusals {
            let message = outcome.unwrap_err().to_string();
            assert!(message.contains(cause), "{message}");
        }
    }

    #[test]
    fn no_change_to_an_earlier_list_is_later_than_the_owners_next() {
        let mut lab = Lab::new();
        let [first, outbidding] = [1, 1000].map(|seconds| {
            lab.changed_by("max", |change| change.serial = lab.list.serial.plus(Duration::from_secs(seconds)))
                .unwrap()
        });
        lab.list.serial = lab.list.serial.plus(Duration::from_secs(2));
        let next = lab.changed_by("max", |_| ()).unwrap();
        assert!(
            outbidding.is_later_than(&first)
                && next.is_later_than(&outbidding)
                && !outbidding.is_later_than(&next)
        );
    }

    #[test]
    fn a_list_counts_only_for_its_own_vm_and_under_its_owners_key() {
        let Lab { site, keys, list } = Lab::new();
        let check = |signer: &str, vm: &str| {
            let by_owner = Signed::sign(&list, site, &keys[signer].signing).unwrap();
            let signed = SignedVmList { by_owner, by_manager: None };
            let sound = signed.verify(site, &vm.parse().unwrap(), &keys[signer].public().signing_key);
            sound.map(drop).map_err(|failure| failure.kind())
        };
        assert_eq!(check("ada", "ada/work"), Ok(()));
        assert_eq!([check("ada", "ada/other"), check("max", "ada/work")], [Err(FailureKind::Integrity); 2]);
    }
}
