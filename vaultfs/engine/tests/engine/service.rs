//! A store that can be restarted under an open vault, as the main service can.

use std::sync::{Arc, Mutex};

use strongroom_common::{RandomId, Result};
use strongroom_keys::Signed;
use strongroom_storage::{
    Duplicate, LeaseRequest, LockAnswer, LockRequest, News, NewsQuery, ReadLeaseRequest, Space, Storage,
};
use strongroom_store::VaultStore;
use strongroom_vault_format::{Discard, Keyring, PackFile, PackId, PackSet};

use crate::fixture::Fixture;

pub(crate) struct Service {
    store: Mutex<Arc<VaultStore>>,
    lease: Mutex<Option<RandomId>>,
}

impl Service {
    pub(crate) fn start(fixture: &Fixture) -> Arc<Self> {
        Arc::new(Self { store: fixture.store().into(), lease: Mutex::default() })
    }

    pub(crate) fn restart(&self, fixture: &Fixture) {
        *self.store.lock().unwrap() = fixture.store();
    }

    /// The one that was last asked for.
    pub(crate) fn lease(&self) -> RandomId {
        self.lease.lock().unwrap().unwrap()
    }

    fn store(&self) -> Arc<VaultStore> {
        self.store.lock().unwrap().clone()
    }
}

macro_rules! passed_on {
    ($($call:ident($($name:ident: $type:ty),*) -> $answer:ty;)*) => {
        $(fn $call(&self, $($name: $type),*) -> Result<$answer> {
            self.store().$call($($name),*)
        })*
    };
}

impl Storage for Service {
    fn acquire(&self, request: &LeaseRequest) -> Result<()> {
        *self.lease.lock().unwrap() = Some(request.lease);
        self.store().acquire(request)
    }

    passed_on! {
        keyring() -> Signed<Keyring>;
        journal() -> Vec<u8>;
        journal_from(first: u64, offset: usize) -> Vec<u8>;
        news(query: &NewsQuery) -> News;
        read_pack(pack: PackId, offset: u64, length: usize) -> Vec<u8>;
        duplicate(which: Duplicate) -> Vec<u8>;
        list_packs(first: PackId) -> Vec<PackFile>;
        take_read_lease(reader: RandomId, request: &ReadLeaseRequest) -> ();
        end_read_lease(reader: RandomId) -> ();
        leased_packs(with_absent: bool) -> PackSet;
        lock(request: &LockRequest) -> LockAnswer;
        space() -> Space;
        renew(lease: RandomId) -> ();
        release(lease: RandomId) -> ();
        write_pack(lease: RandomId, pack: PackId, file: &[u8]) -> ();
        commit(lease: RandomId, frame: &[u8]) -> ();
        discard(order: &Signed<Discard>) -> ();
        salvage() -> ();
    }
}
