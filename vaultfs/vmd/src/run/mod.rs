//! One run of one VM, from its boot until nothing is left of it.

mod drives;
mod idle;
mod roll;
mod seat;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use strongroom_api::vm::host::{RunOrder, RunPhase};
use strongroom_channel::agent::{Answer, Request, SLOTS, Slot};
use strongroom_channel::link::MAX_STREAMS;
use strongroom_common::{AccountName, Failure, FailureKind, FullVmName, Hash, Reason, Result};
use strongroom_keys::{DecryptionKey, Site};
use strongroom_vault_format::MAX_VM_USERS;
use tokio::sync::{Notify, Semaphore, watch};
use tokio_util::sync::CancellationToken;

use self::idle::Idleness;
pub(crate) use self::roll::{Occupant, Roll};
pub(crate) use self::seat::Seat;
use crate::config::{Config, Offer};
use crate::folder::Folder;
use crate::machine::{Hardware, Machine, Plan, Processes};

const _: () = assert!(SLOTS as usize >= MAX_VM_USERS);
/// The rest are for the host's own requests: one for each seat that ends, and two for the run.
const USERS_STREAMS: usize = MAX_STREAMS - SLOTS as usize - 2;
const LOAD_TIMEOUT: Duration = Duration::from_secs(20);

/// What all of a host's runs share.
pub(crate) struct Ground {
    pub(crate) folder: Folder,
    pub(crate) config: Config,
    pub(crate) hardware: Hardware,
    pub(crate) site: Mutex<Site>,
    /// Has the next report made at once.
    pub(crate) news: Notify,
}

/// What a run shares with its seats.
struct Shared {
    ground: Arc<Ground>,
    vm: FullVmName,
    roll: watch::Sender<Roll>,
    /// Delegations are sealed to it. It is in memory alone, so they open nothing once the run is over.
    receiver: DecryptionKey,
    streams: Arc<Semaphore>,
    was_used: AtomicBool,
    /// Closes every stream.
    stopping: CancellationToken,
    /// Comes later, when the guest is off, and ends every drive.
    halted: CancellationToken,
}

pub(crate) struct Run {
    shared: Arc<Shared>,
    pub(crate) size: Offer,
    /// A VM that starts with one user has one, since that user may have become root.
    slots: u8,
    phase: watch::Sender<RunPhase>,
    /// The first cause of its stopping.
    cause: OnceLock<String>,
    machine: OnceLock<Weak<Machine>>,
    /// An account keeps its slot for the whole run, since the guest's kernel may remember things under that user id.
    seats: Mutex<BTreeMap<AccountName, Arc<Seat>>>,
}

impl Run {
    /// Boots `image`, whose certificate the caller has checked.
    pub(crate) fn start(ground: Arc<Ground>, roll: Roll, image: Hash, size: Offer) -> Arc<Self> {
        let (vm, slots) = (roll.list.vm.clone(), if roll.list.users.len() == 1 { 1 } else { SLOTS });
        let shared = Shared {
            ground,
            vm,
            roll: watch::Sender::new(roll),
            receiver: DecryptionKey::generate(),
            streams: Semaphore::new(USERS_STREAMS).into(),
            was_used: false.into(),
            stopping: CancellationToken::new(),
            halted: CancellationToken::new(),
        };
        let run = Arc::new(Self {
            shared: shared.into(),
            size,
            slots,
            phase: watch::Sender::new(RunPhase::Booting),
            cause: OnceLock::new(),
            machine: OnceLock::new(),
            seats: Mutex::default(),
        });
        tokio::spawn(run.clone().live(image));
        run
    }

    pub(crate) fn vm(&self) -> &FullVmName {
        &self.shared.vm
    }

    pub(crate) fn phase(&self) -> RunPhase {
        self.phase.borrow().clone()
    }

    pub(crate) fn roll(&self) -> watch::Ref<'_, Roll> {
        self.shared.roll.borrow()
    }

    pub(crate) fn open_streams(&self) -> usize {
        USERS_STREAMS - self.shared.streams.available_permits()
    }

    pub(crate) fn mounted_drives(&self) -> usize {
        self.seats.lock().values().map(|seat| seat.mounted().len()).sum()
    }

    pub(crate) fn follow(&self, order: &RunOrder) {
        let mut outcome = Ok(());
        self.shared.roll.send_modify(|roll| outcome = roll.follow(order));
        outcome.unwrap_or_else(|failure| self.stop(failure));
    }

    pub(crate) fn stop(&self, cause: impl ToString) {
        self.cause.get_or_init(|| cause.to_string());
        self.shared.stopping.cancel();
    }

    pub(crate) async fn ended(&self) {
        // The sender is this run's own, so the wait cannot fail.
        let _ = self.phase.subscribe().wait_for(|phase| matches!(phase, RunPhase::Ended(_))).await;
    }

    /// The occupant's seat, which is made if this is their first entry.
    pub(crate) async fn seat(&self, occupant: &Occupant) -> Result<Arc<Seat>> {
        loop {
            let earlier = {
                let mut seats = self.seats.lock();
                let machine = self.machine.get().and_then(Weak::upgrade);
                let machine =
                    machine.filter(|_| !self.shared.stopping.is_cancelled()).ok_or_else(not_running)?;
                if !self.roll().keeps(occupant) {
                    return Err(seat::shut_out());
                }
                if self.slots == 1 && occupant.account != self.shared.vm.owner {
                    return Err(restart_first(self.slots));
                }
                match seats.get(&occupant.account) {
                    Some(seat) if seat.is_open_to(occupant) => return Ok(seat.clone()),
                    Some(seat) if !seat.is_cleared() => seat.clone(),
                    cleared => {
                        let slot = cleared
                            .map_or_else(|| free_slot(seats.len(), self.slots), |seat| Ok(seat.slot))?;
                        let seat = Seat::start(self.shared.clone(), machine, slot, occupant.clone());
                        seats.insert(occupant.account.clone(), seat.clone());
                        return Ok(seat);
                    }
                }
            };
            earlier.cleared().await;
        }
    }

    async fn live(self: Arc<Self>, image: Hash) {
        let Shared { vm, stopping, halted, .. } = &*self.shared;
        tracing::info!("{vm} is booting");
        match stopping.run_until_cancelled(self.boot(image)).await {
            Some(Ok((machine, mut processes))) => {
                self.machine.get_or_init(|| Arc::downgrade(&machine));
                self.enter(RunPhase::Ready);
                tokio::select! {
                    () = stopping.cancelled() => {}
                    cause = processes.ended() => self.stop(cause),
                    () = self.idle(&machine) => self.stop("it was idle"),
                }
                self.enter(RunPhase::Stopping);
                machine.halt(processes).await;
            }
            Some(Err(failure)) => self.stop(failure),
            None => {}
        }
        halted.cancel();
        let seats = std::mem::take(&mut *self.seats.lock());
        for seat in seats.into_values() {
            seat.cleared().await;
        }
        let cause = self.cause.get().cloned().unwrap_or_default();
        tracing::info!("{vm} has stopped: {cause}");
        self.enter(RunPhase::Ended(cause));
    }

    async fn boot(&self, hash: Hash) -> Result<(Arc<Machine>, Processes)> {
        let Shared { ground, vm, .. } = &*self.shared;
        let images = ground.folder.images();
        let image = off_thread(move || images.checked(hash)).await?;
        let plan = Plan { name: &vm.name, image: &image, size: self.size, slots: self.slots };
        Machine::boot(&ground.hardware, &plan).await
    }

    fn enter(&self, phase: RunPhase) {
        self.phase.send_replace(phase);
        self.shared.ground.news.notify_one();
    }

    async fn idle(&self, machine: &Machine) {
        let after = self.shared.ground.config.idle_after;
        if after.is_zero() {
            return std::future::pending().await;
        }
        let mut idleness = Idleness::new(after, Instant::now());
        loop {
            tokio::time::sleep(idleness.interval()).await;
            let busy_millis = match machine.guest.ask(&Request::Load, LOAD_TIMEOUT).await {
                Ok((Answer::Busy { millis }, _)) => Some(millis),
                _ => None,
            };
            let was_used = self.shared.was_used.swap(false, Ordering::Relaxed) || self.open_streams() > 0;
            if idleness.look(Instant::now(), was_used, busy_millis) {
                return;
            }
        }
    }
}

/// Does what waits for a disk or a network on another thread.
pub(crate) async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|error| FailureKind::Failed.because(error.to_string()))?
}

pub(crate) fn not_running() -> Failure {
    Reason::VmStopped.because("the VM is not running")
}

fn free_slot(taken: usize, slots: u8) -> Result<Slot> {
    u8::try_from(taken).ok().filter(|next| *next < slots).map(Slot).ok_or_else(|| restart_first(slots))
}

fn restart_first(slots: u8) -> Failure {
    Reason::VmRunning.because(match slots {
        1 => "the VM was started for its owner alone, who may be root in it; stop it and start it again"
            .to_owned(),
        _ => format!("{slots} people have used the VM since it started; stop it and start it again"),
    })
}
