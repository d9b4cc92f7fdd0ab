//! Lets a vault that nobody uses leave the memory.

use super::{State, VaultStore};

impl VaultStore {
    /// Frees what it has read of the vault, unless a writer still needs that. Returns whether it did.
    pub fn rest_if_idle(&self) -> bool {
        let Some(mut slot) = self.state.try_lock() else { return false };
        // What is known of a journal's faults cannot be read again.
        let is_idle =
            |state: &mut State| !self.is_being_written() && state.unfit.is_none() && state.refused.is_none();
        if slot.take_if(is_idle).is_some() {
            self.lease.rest();
        }
        slot.is_none()
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;
    use std::sync::Arc;

    use strongroom_common::{Hash, RandomId, SiteId, Timestamp, VaultName};
    use strongroom_keys::{Identity, Signed};
    use strongroom_storage::{LEASE_DURATION, LeaseRequest, Storage};
    use strongroom_vault_format::{Commit, CommitHeader, Keyring};

    use super::*;
    use crate::disk::{LocalDisk, Reserve};

    /// A vault whose keyring has a mebibyte of keys.
    fn vault_in(folder: &Path) -> VaultStore {
        // A folder of that name keeps the reserve from making its ballast.
        std::fs::create_dir(folder.join("ballast")).unwrap();
        let disk = Arc::new(LocalDisk::new(folder, Reserve::in_folder(folder).into()));
        let (site, identity, time) = (SiteId::generate(), Identity::generate(), Timestamp::now());
        let (owner, name) = ("ada".parse().unwrap(), VaultName::home());
        let vault = Keyring::vault_id(site, &owner, &name);
        let keyring = Keyring {
            vault,
            name,
            owner,
            identity: identity.public(),
            epoch_keys: vec![7; 1 << 20],
            issued: time,
            former: Vec::new(),
            group: None,
            renewal: None,
            delegates: Default::default(),
        };
        let first = CommitHeader {
            vault,
            sequence: 1,
            parent: Hash::ZERO,
            term: RandomId::generate(),
            writer: None,
            delegation: None,
            checkpoint: true,
            epoch: 1,
            packs: Default::default(),
            body: Hash::of(b""),
            time,
        };
        let frame = Commit::frame(&Signed::sign(&first, site, &identity.signing).unwrap(), b"").unwrap();
        let store = VaultStore::new(disk, site, vault);
        store.create(&Signed::sign(&keyring, site, &identity.signing).unwrap(), &frame).unwrap();
        store
    }

    #[test]
    fn a_vault_in_use_keeps_none_of_its_keys_in_memory_and_still_serves_them() {
        let folder = tempfile::tempdir().unwrap();
        let store = vault_in(folder.path());
        assert_eq!(store.state().unwrap().keyring.epoch_keys.capacity(), 0);
        assert_eq!(store.keyring().unwrap().unverified().unwrap().epoch_keys.len(), 1 << 20);
    }

    #[test]
    fn a_vault_rests_once_its_writer_is_silent_and_that_writers_lease_is_no_stronger_or_weaker_for_it() {
        let folder = tempfile::tempdir().unwrap();
        let store = vault_in(folder.path());
        let (lease, head, keyring) =
            (RandomId::generate(), store.head().unwrap(), store.keyring().unwrap().digest());
        let request = LeaseRequest {
            lease,
            holder: Hash::ZERO,
            head,
            keyring,
            resumes: false,
            keep_leftovers: false,
            listens: false,
            absent_as: None,
        };
        store.acquire(&request).unwrap();
        assert!(!store.rest_if_idle() && store.state.lock().is_some());

        std::thread::sleep(LEASE_DURATION);
        for wake in
            [|store: &VaultStore| store.head().map(drop), |store: &VaultStore| store.journal().map(drop)]
        {
            assert!(store.rest_if_idle() && store.state.lock().is_none());
            wake(&store).unwrap();
            assert!(store.lease.is_held_as(lease) && !store.is_being_written());
        }
        assert!(store.rest_if_idle());
        store.renew(lease).unwrap();
    }
}
