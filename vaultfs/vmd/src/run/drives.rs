//! One seat's drives. Each has a task of its own, so that none that is slow keeps another, or the seat, from ending.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;
use strongroom_api::vm::entry::{DriveKey, DrivePlace};
use strongroom_channel::agent::Slot;
use strongroom_client::{Home, Invited};
use strongroom_common::{FailureKind, Result};
use tokio::sync::{OnceCell, watch};
use tokio_util::sync::CancellationToken;

use super::{Occupant, Shared, off_thread};
use crate::accounts;
use crate::machine::{Drive, DriveSource, Machine};

#[derive(Clone)]
enum State {
    Mounting,
    Mounted,
    Ending,
    /// With the failure, if it was never mounted.
    Ended(Result<()>),
}

pub(super) struct Drives {
    shared: Arc<Shared>,
    machine: Arc<Machine>,
    slot: Slot,
    occupant: Occupant,
    home: OnceCell<Home>,
    all: Mutex<BTreeMap<DrivePlace, watch::Receiver<State>>>,
    ending: CancellationToken,
}

impl Drives {
    pub(super) fn new(
        shared: Arc<Shared>,
        machine: Arc<Machine>,
        slot: Slot,
        occupant: Occupant,
    ) -> Arc<Self> {
        let (home, all, ending) = Default::default();
        Arc::new(Self { shared, machine, slot, occupant, home, all, ending })
    }

    pub(super) fn mounted(&self) -> BTreeSet<DrivePlace> {
        let all = self.all.lock();
        all.iter()
            .filter(|(_, state)| matches!(*state.borrow(), State::Mounted))
            .map(|(place, _)| place.clone())
            .collect()
    }

    /// Returns once the place has a drive: this one, or one that was there or on its way.
    pub(super) async fn supply(self: &Arc<Self>, key: DriveKey) -> Result<()> {
        let write = self.allowed(&key).ok_or_else(detached)?;
        let key = Arc::new(key);
        loop {
            let (mut state, is_own) = {
                let mut all = self.all.lock();
                if self.ending.is_cancelled() {
                    return Err(detached());
                }
                all.retain(|_, state| !matches!(*state.borrow(), State::Ended(_)));
                let is_own = !all.contains_key(&key.place);
                let start = || {
                    let (tell, state) = watch::channel(State::Mounting);
                    tokio::spawn(self.clone().keep(key.clone(), write, tell));
                    state
                };
                (all.entry(key.place.clone()).or_insert_with(start).clone(), is_own)
            };
            match state.wait_for(|state| matches!(state, State::Mounted | State::Ended(_))).await.as_deref() {
                Ok(State::Ended(_)) if !is_own => {}
                Ok(State::Ended(outcome)) => return outcome.clone().and(Err(detached())),
                Ok(_) => return Ok(()),
                Err(_) => return Err(detached()),
            }
        }
    }

    /// Returns once each is saved and gone.
    pub(super) async fn end_all(&self) {
        self.ending.cancel();
        let all = std::mem::take(&mut *self.all.lock());
        for mut state in all.into_values() {
            // It fails only if the drive's task is gone.
            let _ = state.wait_for(|state| matches!(state, State::Ended(_))).await;
        }
    }

    fn allowed(&self, key: &DriveKey) -> Option<bool> {
        self.shared.roll.borrow().allows(&self.occupant.account, &key.place, &key.vault)
    }

    async fn keep(self: Arc<Self>, key: Arc<DriveKey>, write: bool, tell: watch::Sender<State>) {
        let (account, mut roll) = (&self.occupant.account, self.shared.roll.subscribe());
        let mut drive = Drive::new(self.machine.clone(), self.slot, account, &key.place);
        let serve = async {
            let source = DriveSource {
                program: &self.shared.ground.hardware.tools.strongroom,
                home: self.home.get_or_try_init(|| self.prepare_home()).await?,
                vault: &key.vault,
                write,
                delegation: &key.file,
                receiver: &self.shared.receiver,
            };
            drive.mount(&source).await?;
            tell.send_replace(State::Mounted);
            drive.ended().await;
            Ok(())
        };
        let outcome = tokio::select! {
            outcome = serve => outcome,
            () = self.ending.cancelled() => Ok(()),
            _ = roll.wait_for(|roll| roll.allows(account, &key.place, &key.vault) != Some(write)) => Ok(()),
        };
        tell.send_replace(State::Ending);
        // What a mount says may name files, so the log has only this. The audit log has the cause.
        match drive.unmount().await {
            Ok(true) => {}
            Ok(false) => tracing::warn!(
                "{account}'s mount of {} in {} failed or was cut off",
                key.vault,
                self.shared.vm
            ),
            Err(failure) => tracing::error!("cannot clear a drive of {}: {failure}", self.shared.vm),
        }
        tell.send_replace(State::Ended(outcome));
    }

    async fn prepare_home(&self) -> Result<Home> {
        let (shared, Occupant { account, keys, .. }) = (self.shared.clone(), self.occupant.clone());
        off_thread(move || {
            let (ground, config) = (&shared.ground, &shared.ground.config);
            let services = Invited {
                site: ground.site.lock().clone(),
                main_service: config.main_service.clone(),
                audit_service: config.audit_service.clone(),
            };
            accounts::prepare(
                &ground.folder.accounts(),
                (&shared.vm, &account, &keys),
                services,
                config.drive_memory,
            )
        })
        .await
    }
}

fn detached() -> strongroom_common::Failure {
    FailureKind::Denied.because("that vault is not, or is no longer, a drive of yours in this VM")
}
