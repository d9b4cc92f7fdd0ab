//! The file locks that a vault's mounts hold.
//!
//! A silent mount keeps each lock until another mount needs it, as it keeps the write lease.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use strongroom_common::{FailureKind, Hash, RandomId, Result};
use strongroom_local::files::Readers;
use strongroom_local::versioned::Format;
use strongroom_storage::{LEASE_DURATION, Lock, LockAnswer, LockRequest, MAX_LOCKS, Wish};

const MAX_MOUNTS: usize = 1000;
/// Until then, a sleeping laptop keeps the locks that nobody has needed.
const FORGOTTEN_AFTER: Duration = Duration::from_hours(24);
/// After nobody has been heard for this long, which may have been an outage, everyone has as long again to be heard.
const GAP: Duration = Duration::from_secs(6);

/// Only who has locks is stored. After a restart, each is asked for its list.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Locks {
    mounts: BTreeMap<RandomId, Mount>,
    /// When the first request since the last gap came, and when the latest did.
    #[serde(skip)]
    reached: Option<(Instant, Instant)>,
}

#[derive(Serialize, Deserialize)]
struct Mount {
    holder: Hash,
    /// Whether it has lost locks and may not know. Which they were is not stored, so a restart forgets the mount.
    has_lost: bool,
    #[serde(skip)]
    lost: BTreeSet<u64>,
    /// Unless it may hold anything.
    #[serde(skip)]
    held: Option<Vec<Lock>>,
    #[serde(skip)]
    merges: bool,
    #[serde(skip)]
    serial: u64,
    #[serde(skip, default = "Instant::now")]
    heard: Instant,
}

impl Format for Locks {
    const NAME: &'static str = "strongroom-locks";
    const VERSION: u32 = 1;
    const READERS: Readers = Readers::Owner;
}

impl Mount {
    fn is_silent(&self, now: Instant) -> bool {
        now - self.heard >= LEASE_DURATION
    }

    fn obstacle_to(&self, wanted: &Lock) -> Option<LockAnswer> {
        match &self.held {
            None if self.lost.contains(&wanted.file) => None,
            None => Some(LockAnswer::Unsettled),
            Some(held) => {
                held.iter().find(|held| held.conflicts_with(wanted)).copied().map(LockAnswer::Conflict)
            }
        }
    }

    fn lose(&mut self, file: u64) {
        self.has_lost = true;
        self.lost.insert(file);
        self.held.iter_mut().for_each(|held| held.retain(|held| held.file != file));
    }

    fn is_of_no_account(&self, now: Instant) -> bool {
        let has_nothing = self.held.as_ref().is_some_and(Vec::is_empty);
        self.is_silent(now) && has_nothing
            || now - self.heard >= FORGOTTEN_AFTER
            || self.has_lost && !(1..=MAX_LOCKS).contains(&self.lost.len())
    }
}

impl Locks {
    /// What of it is stored.
    pub(crate) fn outline(&self) -> Vec<(RandomId, bool)> {
        self.mounts.iter().map(|(id, mount)| (*id, mount.has_lost)).collect()
    }

    /// `is_writing` says whether a holder has the write lease.
    pub(crate) fn answer(
        &mut self,
        request: &LockRequest,
        now: Instant,
        is_writing: &dyn Fn(Hash) -> bool,
    ) -> Result<LockAnswer> {
        let LockRequest { holder, mount: id, serial, joins, merges, ref held, wish } = *request;
        if held.as_ref().is_some_and(|held| held.len() > 2 * MAX_LOCKS) {
            return Err(FailureKind::Invalid.because(format!("a mount holds at most {MAX_LOCKS} locks")));
        }
        let since = self.reached.filter(|(_, latest)| now - *latest < GAP).map_or(now, |(since, _)| since);
        self.reached = Some((since, now));
        self.mounts.retain(|other, mount| {
            // A merge needs the write lease, so any other has been cut off.
            let follows_its_merge = merges && mount.merges && is_writing(holder);
            let is_replaced = joins && *other != id && (mount.holder == holder || follows_its_merge);
            !is_replaced && !mount.is_of_no_account(if *other == id { mount.heard } else { now })
        });
        if self.mounts.len() >= MAX_MOUNTS && !self.mounts.contains_key(&id) {
            return Err(
                FailureKind::Conflict.because(format!("at most {MAX_MOUNTS} mounts use a vault's locks"))
            );
        }
        let new = || Mount {
            holder,
            has_lost: false,
            lost: BTreeSet::new(),
            held: Some(Vec::new()),
            merges,
            serial: 0,
            heard: now,
        };
        let is_new = !self.mounts.contains_key(&id);
        let Some(mut mount) = self.mounts.remove(&id).or_else(|| joins.then(new)) else {
            return Ok(LockAnswer::Unknown);
        };
        if wish == Wish::Leave && serial > mount.serial {
            return Ok(LockAnswer::Granted);
        }
        mount.heard = now;
        // Nobody has checked these against the others' locks, if it took them before it was known or before a restore.
        let is_unchecked = mount.held.is_none();
        for lock in held.iter().flatten().filter(|_| is_new || is_unchecked) {
            let is_contested =
                |other: &Mount| is_new || matches!(other.obstacle_to(lock), Some(LockAnswer::Conflict(_)));
            if self.mounts.values().any(is_contested) {
                mount.lose(lock.file);
            }
        }
        let answer = match held {
            _ if held.is_some() && serial <= mount.serial => LockAnswer::Unsettled,
            Some(held) if !held.iter().any(|lock| mount.lost.contains(&lock.file)) => {
                mount = Mount { held: Some(held.clone()), serial, ..new() };
                self.grant(&mut mount, wish, now, is_writing)
            }
            _ if mount.has_lost => LockAnswer::Lost(mount.lost.clone()),
            _ if wish != Wish::Keep || mount.held.is_none() && !self.mounts.is_empty() => {
                LockAnswer::ListWanted
            }
            _ => LockAnswer::Granted,
        };
        self.mounts.insert(id, mount);
        Ok(answer)
    }

    /// `mount` is not among `self.mounts`.
    fn grant(
        &mut self,
        mount: &mut Mount,
        wish: Wish,
        now: Instant,
        is_writing: &dyn Fn(Hash) -> bool,
    ) -> LockAnswer {
        let (Wish::Take(wanted) | Wish::Test(wanted)) = wish else { return LockAnswer::Granted };
        if self.mounts.is_empty() {
            mount.held = None;
            return LockAnswer::Alone;
        }
        let mut live = self.mounts.values().filter(|other| !other.is_silent(now));
        if let Some(obstacle) = live.find_map(|other| other.obstacle_to(&wanted)) {
            return obstacle;
        }
        // A refusal would be final, and a caller that asks only now and then would never outlast the gap.
        let all_had_time = self.reached.is_some_and(|(since, _)| now - since >= GAP);
        if !all_had_time
            && self.mounts.values().any(|other| !other.has_lost && other.obstacle_to(&wanted).is_some())
        {
            return LockAnswer::Unsettled;
        }
        if wish == Wish::Take(wanted) {
            let in_the_way = self.mounts.values_mut().filter(|other| other.obstacle_to(&wanted).is_some());
            in_the_way.for_each(|silent| silent.lose(wanted.file));
            mount.held.get_or_insert_default().push(wanted);
            if self.mounts.values().any(|other| other.lost.contains(&wanted.file) && is_writing(other.holder))
            {
                return LockAnswer::TakenOver;
            }
        }
        LockAnswer::Granted
    }
}
