//! One user's stay in a run: their streams, their processes in the guest, and their drives.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::join_all;
use strongroom_api::vm::entry::{DriveKey, DriveKeys, DrivePlace, Lobby, Seated};
use strongroom_channel::Opening;
use strongroom_channel::agent::{self, Request, Slot};
use strongroom_channel::link::Stream;
use strongroom_common::{Failure, FailureKind, Reason, Result};
use strongroom_vault_format::MAX_VM_DRIVES;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;

use super::drives::Drives;
use super::{Occupant, Shared};
use crate::machine::Machine;

/// A browser opens dozens for one forwarded port.
const STREAMS_OF_EACH: usize = 96;
/// The first opening sets the seat up, and perhaps a desktop.
const OPEN_TIMEOUT: Duration = Duration::from_secs(60);
/// The drives go after this whatever the guest does, while their delegations still let them save.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct Seat {
    shared: Arc<Shared>,
    machine: Arc<Machine>,
    pub(super) slot: Slot,
    occupant: Occupant,
    drives: Arc<Drives>,
    streams: Arc<Semaphore>,
    closed: CancellationToken,
    /// Nothing of it is left on the host.
    cleared: CancellationToken,
}

/// One connection's share of the seat's streams and of the run's, until it is dropped.
pub(crate) struct Turn {
    _permits: [OwnedSemaphorePermit; 2],
}

impl Seat {
    pub(super) fn start(
        shared: Arc<Shared>,
        machine: Arc<Machine>,
        slot: Slot,
        occupant: Occupant,
    ) -> Arc<Self> {
        let seat = Arc::new(Self {
            drives: Drives::new(shared.clone(), machine.clone(), slot, occupant.clone()),
            streams: Semaphore::new(STREAMS_OF_EACH).into(),
            closed: shared.stopping.child_token(),
            cleared: CancellationToken::new(),
            shared,
            machine,
            slot,
            occupant,
        });
        tokio::spawn(seat.clone().live());
        seat
    }

    async fn live(self: Arc<Self>) {
        let mut roll = self.shared.roll.subscribe();
        let shut_out = async { roll.wait_for(|roll| !roll.keeps(&self.occupant)).await.is_ok() };
        if self.shared.halted.run_until_cancelled(shut_out).await.is_some() {
            tracing::info!("{} no longer has a seat in {}", self.occupant.account, self.shared.vm);
            self.closed.cancel();
            // Their streams and their drives end without the guest's help.
            let _ = self.machine.guest.ask(&Request::Leave(self.slot), LEAVE_TIMEOUT).await;
        }
        self.drives.end_all().await;
        self.cleared.cancel();
    }

    pub(super) fn is_open_to(&self, occupant: &Occupant) -> bool {
        self.occupant == *occupant && !self.closed.is_cancelled()
    }

    pub(super) fn is_cleared(&self) -> bool {
        self.cleared.is_cancelled()
    }

    pub(super) async fn cleared(&self) {
        self.cleared.cancelled().await;
    }

    /// Completes when the seat's streams must close.
    pub(crate) async fn closed(&self) {
        self.closed.cancelled().await;
    }

    pub(crate) fn take_turn(&self) -> Result<Turn> {
        self.shared.was_used.store(true, Ordering::Relaxed);
        match [&self.streams, &self.shared.streams].map(|all| all.clone().try_acquire_owned()) {
            [Ok(own), Ok(of_run)] => Ok(Turn { _permits: [own, of_run] }),
            _ => {
                Err(Reason::RateLimited
                    .because("too many shells, screens and connections are open in the VM"))
            }
        }
    }

    pub(super) fn mounted(&self) -> BTreeSet<DrivePlace> {
        self.drives.mounted()
    }

    pub(crate) fn lobby(&self) -> Lobby {
        let list = self.shared.roll.borrow().list.signed().clone();
        Lobby { list, receiver: self.shared.receiver.recipient(), mounted: self.mounted() }
    }

    pub(crate) async fn supply(&self, DriveKeys(keys): DriveKeys) -> Result<Seated> {
        if keys.len() > MAX_VM_DRIVES + 1 {
            return Err(FailureKind::Invalid.because("there are more keys than a VM has drives"));
        }
        let mount = async |key: DriveKey| {
            let place = key.place.clone();
            self.drives.supply(key).await.err().map(|failure| (place, failure.to_string()))
        };
        Ok(Seated { faults: join_all(keys.into_iter().map(mount)).await.into_iter().flatten().collect() })
    }

    pub(crate) async fn open(&self, opening: Opening) -> Result<Stream> {
        let has_home = self.mounted().contains(&DrivePlace::Home);
        let seat = agent::Seat { slot: self.slot, account: self.occupant.account.clone(), has_home };
        Ok(self.machine.guest.ask(&Request::Open { seat, opening }, OPEN_TIMEOUT).await?.1)
    }
}

pub(super) fn shut_out() -> Failure {
    Reason::NotVmUser.because("your access to the VM has ended")
}
