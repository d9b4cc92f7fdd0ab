//! Snapshots, which are kept roots of the tree, and the schedule that takes them.

use std::num::NonZeroU32;
use std::time::Duration;

use strongroom_common::{Failure, FailureKind, SnapshotName, Timestamp};

use super::{Notice, Upkeep};
use crate::codec::Decoder;
use crate::fs::rows::{self, Row, VAULT};
use crate::packs::BlobRef;
use crate::state::State;
use crate::txn::{Step, Txn};
use crate::{Error, Ino, Result, Vault};

const MAX_SNAPSHOTS: usize = 10_000;

/// A state of the vault that is kept until it is deleted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Snapshot {
    /// Its name.
    pub name: SnapshotName,
    /// When it was taken.
    pub taken: Timestamp,
    /// Whether the schedule took it, and so may delete it.
    pub scheduled: bool,
    /// How many changes the vault had had.
    changes: u64,
    pub(crate) root: BlobRef,
}

/// When a mount takes snapshots by itself. None is taken of a vault that has not changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Schedule {
    /// The least time between two, in whole seconds.
    pub every: Duration,
    /// How many of them are kept.
    pub keep: NonZeroU32,
}

fn key(name: &SnapshotName) -> Vec<u8> {
    Row::Snapshot.key(VAULT, name.as_str().as_bytes())
}

impl Snapshot {
    fn encode(&self) -> Vec<u8> {
        let mut out = [self.taken.micros().to_be_bytes(), self.changes.to_be_bytes()].concat();
        out.push(self.scheduled.into());
        self.root.encode(&mut out);
        out
    }

    pub(crate) fn decode(key: &[u8], value: &[u8]) -> Result<Self, Failure> {
        let mut from = Decoder::new("a snapshot", value);
        let snapshot = Self {
            name: String::from_utf8_lossy(rows::suffix(key)).parse().map_err(|_| from.malformed())?,
            taken: Timestamp::from_micros(i64::from_be_bytes(from.array()?)).map_err(|_| from.malformed())?,
            changes: from.u64()?,
            scheduled: from.u8()? != 0,
            root: BlobRef::decode(&mut from)?,
        };
        from.finish().map(|()| snapshot)
    }
}

impl Schedule {
    /// What a new vault has. Any night is longer than this, so each day's work is kept before the next day's begins.
    pub const USUAL: Self =
        Self { every: Duration::from_hours(6), keep: NonZeroU32::new(28).expect("it is not zero") };

    pub(crate) fn encode(self) -> Vec<u8> {
        [&self.every.as_secs().to_be_bytes()[..], &self.keep.get().to_be_bytes()].concat()
    }

    pub(crate) fn decode(value: &[u8]) -> Result<Self, Failure> {
        let mut from = Decoder::new("the schedule", value);
        let every = Duration::from_secs(from.u64()?);
        let keep = NonZeroU32::new(from.u32()?).ok_or_else(|| from.malformed())?;
        from.finish().map(|()| Self { every, keep })
    }
}

impl Txn<'_> {
    /// Oldest first.
    pub(super) fn snapshots(&self) -> Step<Vec<Snapshot>> {
        let rows = self.scan(Row::Snapshot.start(VAULT), &Row::Snapshot.end(VAULT), usize::MAX)?;
        let mut all =
            rows.iter().map(|(key, value)| Snapshot::decode(key, value)).collect::<Result<Vec<_>, _>>()?;
        all.sort_by_key(|snapshot| (snapshot.changes, snapshot.taken));
        Ok(all)
    }

    pub(super) fn repoint_snapshot(&mut self, snapshot: &Snapshot, root: BlobRef) {
        self.put(key(&snapshot.name), Snapshot { root, ..snapshot.clone() }.encode());
    }
}

impl State {
    /// Oldest first.
    pub(crate) fn snapshots(&self) -> Result<Vec<Snapshot>> {
        self.read(|txn| txn.snapshots())
    }

    pub(crate) fn snapshot(&self, name: &SnapshotName) -> Result<Snapshot> {
        let value = self.read(|txn| txn.get(&key(name)))?;
        let value =
            value.ok_or_else(|| FailureKind::NotFound.because(format!("there is no snapshot {name}")))?;
        Ok(Snapshot::decode(&key(name), &value)?)
    }

    fn schedule(&self) -> Result<Option<Schedule>> {
        let value = self.read(|txn| txn.get(&Row::Schedule.start(VAULT)))?;
        Ok(value.map(|value| Schedule::decode(&value)).transpose()?)
    }
}

impl Upkeep {
    fn take_snapshot(&self, name: Option<SnapshotName>, scheduled: bool) -> Result<Snapshot> {
        let _exclusive = self.exclusive();
        let (existing, taken) = (self.state.snapshots()?, Timestamp::now());
        if existing.len() >= MAX_SNAPSHOTS {
            return Err(FailureKind::Conflict
                .because(format!("a vault has at most {MAX_SNAPSHOTS} snapshots"))
                .into());
        }
        let is_free = |name: &SnapshotName| existing.iter().all(|snapshot| snapshot.name != *name);
        let name = match name {
            Some(name) if is_free(&name) => name,
            Some(name) => {
                return Err(FailureKind::Conflict
                    .because(format!("there is a snapshot {name} already"))
                    .into());
            }
            None => automatic_name(taken, scheduled, is_free)?,
        };
        let changes = self.state.totals().changes;
        let root = self.committer.settle()?.0.ok_or(Error::NotFound)?;
        let snapshot = Snapshot { name, taken, scheduled, changes, root };
        self.save_row(key(&snapshot.name), Some(snapshot.encode()))?;
        Ok(snapshot)
    }

    fn delete_snapshot(&self, name: &SnapshotName) -> Result<()> {
        let _exclusive = self.exclusive();
        self.state.snapshot(name)?;
        // How much it alone kept is unknown, so a census is made due.
        self.state.layers.write().totals.presume_garbage();
        self.save_row(key(name), None)
    }

    fn save_row(&self, key: Vec<u8>, value: Option<Vec<u8>>) -> Result<()> {
        self.committer.admit()?;
        self.state.change(|txn| {
            match value.clone() {
                Some(value) => txn.put(key.clone(), value),
                None => txn.delete(key.clone()),
            }
            Ok(())
        })?;
        Ok(self.committer.sync()?)
    }

    fn scheduled(&self) -> Result<Vec<Snapshot>> {
        Ok(self.state.snapshots()?.into_iter().filter(|snapshot| snapshot.scheduled).collect())
    }

    pub(super) fn snapshot_is_due(&self) -> Result<bool> {
        let Some(schedule) = self.state.schedule()? else { return Ok(false) };
        let (now, changes) = (Timestamp::now(), self.state.totals().changes);
        // One that seems to be from the future must not stop the schedule until then.
        let is_due = |last: &Snapshot| {
            last.changes != changes && !(last.taken..last.taken.plus(schedule.every)).contains(&now)
        };
        match self.scheduled()?.last() {
            Some(last) => Ok(is_due(last)),
            // A new vault's first is due as if one had been taken of it empty.
            None if schedule == Schedule::USUAL => {
                let made = self.state.read(|txn| txn.inode(Ino::ROOT))?.created;
                Ok(changes > 0 && made.elapsed().is_ok_and(|age| age >= schedule.every))
            }
            None => Ok(true),
        }
    }

    pub(super) fn keep_schedule(&self) -> Result<()> {
        let Some(schedule) = self.state.schedule()? else { return Ok(()) };
        let _alone = self.keeping_schedule.lock();
        let mut scheduled = self.scheduled()?;
        if self.snapshot_is_due()? {
            let snapshot = self.take_snapshot(None, true)?;
            self.state.notify(Notice::SnapshotTaken(snapshot.name.clone()));
            scheduled.push(snapshot);
        }
        for expired in scheduled.iter().rev().skip(schedule.keep.get() as usize) {
            self.delete_snapshot(&expired.name)?;
            self.state.notify(Notice::SnapshotExpired(expired.name.clone()));
        }
        Ok(())
    }
}

/// Like `auto-20310314-093000`, in UTC, with a count after it if that is taken.
fn automatic_name(
    taken: Timestamp,
    scheduled: bool,
    is_free: impl Fn(&SnapshotName) -> bool,
) -> Result<SnapshotName> {
    let digits = taken.to_string().replace(['-', ':', 'Z'], "").replace('T', "-");
    let stem = format!("{}-{digits}", if scheduled { "auto" } else { "manual" });
    let candidates =
        std::iter::once(stem.clone()).chain((2..=MAX_SNAPSHOTS + 1).map(|count| format!("{stem}-{count}")));
    candidates.filter_map(|name| name.parse().ok()).find(is_free).ok_or(Error::Exists)
}

impl Vault {
    /// The snapshots, oldest first.
    pub fn snapshots(&self) -> Result<Vec<Snapshot>> {
        self.state().snapshots()
    }

    /// Keeps the vault as it is now, durably, under `name` or one made from the time.
    pub fn take_snapshot(&self, name: Option<SnapshotName>) -> Result<Snapshot> {
        self.upkeep()?.take_snapshot(name, false)
    }

    /// Deletes a snapshot, durably.
    pub fn delete_snapshot(&self, name: &SnapshotName) -> Result<()> {
        self.upkeep()?.delete_snapshot(name)
    }

    /// The schedule, if there is one.
    pub fn schedule(&self) -> Result<Option<Schedule>> {
        self.state().schedule()
    }

    /// Takes a snapshot now if the schedule has one due, which otherwise happens within a second or two.
    pub fn keep_schedule(&self) -> Result<()> {
        if self.state().schedule()?.is_some() { self.upkeep()?.keep_schedule() } else { Ok(()) }
    }

    /// Sets or ends the schedule, durably. Ending it deletes no snapshot.
    pub fn set_schedule(&self, schedule: Option<Schedule>) -> Result<()> {
        self.upkeep()?.save_row(Row::Schedule.start(VAULT), schedule.map(Schedule::encode))
    }
}
