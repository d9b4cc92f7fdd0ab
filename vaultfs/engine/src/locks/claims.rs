//! Keeps a merge from changing a file that another mount has locked, or has had locked meanwhile.

use std::collections::BTreeSet;
use std::time::Instant;

use strongroom_common::{FailureKind, Hash, Result};
use strongroom_storage::{Lock, LockAnswer, Storage, Wish};

use super::exchange::{Exchange, POLL};
use super::table::whole;
use super::{FileIds, Locks};
use crate::Ino;
use crate::epoch_keys::EpochKeys;
use crate::write_lease::WAIT_LIMIT;

/// Each request carries the list of them all.
const MAX_TAKEN: usize = 128;

/// The files that one merge may change in place.
pub(crate) struct Claims {
    ids: FileIds,
    lost: BTreeSet<u64>,
    /// For taking locks of its own, unless the storage still keeps those of the mount that made the changes.
    exchange: Option<Exchange>,
    /// What it holds, once it has asked.
    held: Option<Vec<Lock>>,
    is_alone: bool,
}

impl Locks {
    pub(crate) fn claims_for_merge(&self, storage: &dyn Storage) -> Result<Claims> {
        let mut lost = self.table.lock().lost.clone();
        let is_known = match self.exchange.send_to(storage, false, None, Wish::Keep) {
            Ok(LockAnswer::Lost(files)) => {
                lost.extend(files);
                true
            }
            // A storage of the first release keeps no locks.
            Err(failure) if failure.kind() == FailureKind::NotFound => false,
            answer => answer? != LockAnswer::Unknown,
        };
        let exchange = (!is_known).then(|| Exchange::of_a_merge(self.exchange.holder));
        Ok(Claims { ids: self.ids, lost, exchange, held: None, is_alone: false })
    }
}

impl Claims {
    pub(crate) fn of_an_ended_mount(holder: Hash, keys: &EpochKeys) -> Self {
        let exchange = Some(Exchange::of_a_merge(holder));
        Self { ids: FileIds::new(keys), lost: BTreeSet::new(), exchange, held: None, is_alone: false }
    }

    /// Returns whether the file is free to be changed. If so, it stays so until [`Claims::end`].
    pub(crate) fn claim(&mut self, storage: &dyn Storage, ino: Ino) -> Result<bool> {
        let file = self.ids.of(ino);
        Ok(!self.lost.contains(&file)
            && self.take(storage, whole(file))?
            && self.take(storage, Lock { is_flock: true, ..whole(file) })?)
    }

    fn take(&mut self, storage: &dyn Storage, lock: Lock) -> Result<bool> {
        let Some(exchange) = self.exchange.as_ref().filter(|_| !self.is_alone) else { return Ok(true) };
        let (held, began) = (self.held.get_or_insert_default(), Instant::now());
        // Beyond the limit it can still find out that nobody has the file locked now.
        let wish = if held.len() < MAX_TAKEN { Wish::Take(lock) } else { Wish::Test(lock) };
        while began.elapsed() < WAIT_LIMIT {
            match exchange.send_to(storage, true, Some(held.clone()), wish) {
                Err(failure) if failure.kind() != FailureKind::NotFound => return Err(failure),
                Ok(LockAnswer::Alone) | Err(_) => self.is_alone = true,
                Ok(LockAnswer::Granted | LockAnswer::TakenOver) => {
                    held.extend((wish == Wish::Take(lock)).then_some(lock))
                }
                Ok(LockAnswer::Conflict(_)) => return Ok(false),
                Ok(LockAnswer::Lost(_) | LockAnswer::Unknown) => break,
                Ok(LockAnswer::Unsettled | LockAnswer::ListWanted) => {
                    std::thread::sleep(POLL);
                    continue;
                }
            }
            return Ok(true);
        }
        Err(FailureKind::Unavailable.because("the locks on the files that are to be merged are not settled"))
    }

    pub(crate) fn end(self, storage: &dyn Storage) {
        if let Some(exchange) = self.exchange.filter(|_| self.held.is_some()) {
            // One that stays falls silent.
            let _ = exchange.send_to(storage, false, None, Wish::Leave);
        }
    }
}
