//! One store, and a line to it for each mount that can be cut.

use std::sync::{Arc, Mutex, RwLock};

use strongroom_common::{FailureKind, Hash, RandomId, Result};
use strongroom_engine::OpenOptions;
use strongroom_keys::Signed;
use strongroom_storage::{
    Duplicate, LeaseRequest, LockAnswer, LockRequest, News, NewsQuery, ReadLeaseRequest, Space, Storage,
};
use strongroom_store::VaultStore;
use strongroom_vault_format::{Discard, Keyring, PackFile, PackId, PackSet};

use crate::fixture::{Fixture, MIB, on_disk_of};
use crate::fragile_disk::{Dice, FragileDisk};

pub(super) struct Site {
    fixture: Fixture,
    store: RwLock<(Arc<VaultStore>, Arc<FragileDisk>)>,
    /// The line over which the lease was last granted.
    last_writer: Mutex<Option<(Arc<Mutex<LineState>>, Lease)>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Lease {
    Held,
    Released,
    /// The store may think it held, though nobody uses it. A power cut can undo a release.
    Forsaken,
}

pub(super) struct Line {
    site: Arc<Site>,
    state: Arc<Mutex<LineState>>,
}

struct LineState {
    /// What the store knows the mount as.
    holder: Hash,
    is_cut: bool,
    /// After how many writes it is cut, and whether the last of them arrives with its answer lost.
    fuse: Option<(usize, bool)>,
}

impl Site {
    pub(super) fn new() -> Arc<Self> {
        let (fixture, disk) = on_disk_of(100_000 * MIB);
        Arc::new(Self { store: (fixture.store(), disk).into(), fixture, last_writer: Mutex::default() })
    }

    pub(super) fn options(&self) -> OpenOptions {
        self.fixture.options.clone()
    }

    pub(super) fn store(&self) -> Arc<VaultStore> {
        self.store.read().unwrap().0.clone()
    }

    pub(super) fn cut_power(&self, dice: &mut Dice) {
        let mut running = self.store.write().unwrap();
        let disk = running.1.after_power_cut(dice);
        let mut last_writer = self.last_writer.lock().unwrap();
        last_writer
            .iter_mut()
            .filter(|(_, lease)| *lease == Lease::Released)
            .for_each(|(_, lease)| *lease = Lease::Forsaken);
        *running = (self.fixture.store_on(disk.clone()), disk);
    }

    pub(super) fn new_line(self: &Arc<Self>) -> Arc<Line> {
        let holder = Hash::of(RandomId::generate().as_bytes());
        Arc::new(Line {
            site: self.clone(),
            state: Mutex::new(LineState { holder, is_cut: false, fuse: None }).into(),
        })
    }
}

impl Line {
    pub(super) fn cut(&self) {
        self.state.lock().unwrap().is_cut = true;
    }

    pub(super) fn mend(&self) {
        let mut state = self.state.lock().unwrap();
        (state.is_cut, state.fuse) = (false, None);
    }

    /// Lets `writes` more writes through. The one after them is lost, or else with `arrives` only its answer is.
    pub(super) fn mend_for(&self, writes: usize, arrives: bool) {
        let mut state = self.state.lock().unwrap();
        (state.is_cut, state.fuse) = (false, Some((writes, arrives)));
    }

    pub(super) fn is_cut(&self) -> bool {
        self.state.lock().unwrap().is_cut
    }

    fn call<T>(&self, call: impl FnOnce(&VaultStore) -> Result<T>) -> Result<T> {
        let running = self.site.store.read().unwrap();
        if self.is_cut() {
            Err(FailureKind::Unavailable.because("the line is cut"))
        } else {
            call(&running.0)
        }
    }

    fn write(&self, call: impl FnOnce(&VaultStore) -> Result<()>) -> Result<()> {
        self.call(|store| {
            let mut state = self.state.lock().unwrap();
            match state.fuse {
                Some((0, arrives)) => {
                    arrives.then(|| call(store));
                    state.is_cut = true;
                    Err(FailureKind::Unavailable.because("the line is cut"))
                }
                fuse => {
                    state.fuse = fuse.map(|(left, arrives)| (left - 1, arrives));
                    drop(state);
                    call(store)
                }
            }
        })
    }

    /// The store waits ten seconds for a silent writer, but not for a mount that comes in that writer's own name.
    fn holder(&self, wants: bool) -> Hash {
        let mut last_writer = self.site.last_writer.lock().unwrap();
        if let Some((last, lease)) =
            last_writer.as_mut().filter(|(last, _)| wants && !Arc::ptr_eq(last, &self.state))
        {
            let mut other = last.lock().unwrap();
            if *lease == Lease::Forsaken || *lease == Lease::Held && other.is_cut {
                std::mem::swap(&mut other.holder, &mut self.state.lock().unwrap().holder);
                drop(other);
                (*last, *lease) = (self.state.clone(), Lease::Forsaken);
            }
        }
        self.state.lock().unwrap().holder
    }
}

macro_rules! passed_on {
    ($by:ident: $($call:ident($($name:ident: $type:ty),*) -> $answer:ty;)*) => {
        $(fn $call(&self, $($name: $type),*) -> Result<$answer> {
            self.$by(|store| store.$call($($name),*))
        })*
    };
}

impl Storage for Line {
    /// It tells of no other mount, so each is alone until it is asked for the lease or finds that taken.
    fn news(&self, query: &NewsQuery) -> Result<News> {
        let ask = |store: &VaultStore| store.news(&NewsQuery { holder: self.holder(query.wants), ..*query });
        self.call(ask).map(|news| News { has_peers: false, ..news })
    }

    fn acquire(&self, request: &LeaseRequest) -> Result<()> {
        self.call(|store| {
            store.acquire(&LeaseRequest { holder: self.holder(true), ..*request })?;
            *self.site.last_writer.lock().unwrap() = Some((self.state.clone(), Lease::Held));
            Ok(())
        })
    }

    /// A merge asks in the name under which it has the write lease.
    fn lock(&self, request: &LockRequest) -> Result<LockAnswer> {
        let holder = if request.merges { self.holder(false) } else { request.holder };
        self.call(|store| store.lock(&LockRequest { holder, ..request.clone() }))
    }

    fn release(&self, lease: RandomId) -> Result<()> {
        self.call(|store| {
            let mut last_writer = self.site.last_writer.lock().unwrap();
            if store.renew(lease).is_ok() {
                last_writer.iter_mut().for_each(|(_, lease)| *lease = Lease::Released);
            }
            store.release(lease)
        })
    }

    passed_on! { write:
        write_pack(lease: RandomId, pack: PackId, file: &[u8]) -> ();
        commit(lease: RandomId, frame: &[u8]) -> ();
    }

    passed_on! { call:
        keyring() -> Signed<Keyring>;
        journal() -> Vec<u8>;
        journal_from(first: u64, offset: usize) -> Vec<u8>;
        read_pack(pack: PackId, offset: u64, length: usize) -> Vec<u8>;
        duplicate(which: Duplicate) -> Vec<u8>;
        list_packs(first: PackId) -> Vec<PackFile>;
        take_read_lease(reader: RandomId, request: &ReadLeaseRequest) -> ();
        end_read_lease(reader: RandomId) -> ();
        leased_packs(with_absent: bool) -> PackSet;
        space() -> Space;
        renew(lease: RandomId) -> ();
        discard(order: &Signed<Discard>) -> ();
        salvage() -> ();
    }
}
