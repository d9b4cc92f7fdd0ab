//! The locks that one mount's programs hold.

use std::collections::{BTreeSet, HashMap};

use strongroom_storage::Lock;

use super::FileLock;
use crate::Ino;

#[derive(Default)]
pub(super) struct Table {
    pub(super) files: HashMap<Ino, Locked>,
    /// The ids of the files whose locks have been lost since the mount last had everything saved.
    pub(super) lost: BTreeSet<u64>,
    /// The aliases that are to stand for an unused number, once they have no locks.
    pub(super) withdrawn: Vec<(Ino, Ino)>,
}

/// A file that has locks.
pub(super) struct Locked {
    pub(super) locks: Vec<FileLock>,
    pub(super) shown: Shown,
    /// Whether another mount has taken them over. They stay here until their owners let go.
    pub(super) is_lost: bool,
}

/// How a file's locks are shown to other mounts.
#[derive(Clone, Copy)]
pub(super) struct Shown {
    pub(super) file: u64,
    /// If it is the memory that SQLite's WAL mode shares, its database. Machines share no memory, so that is locked whole instead.
    pub(super) database: Option<u64>,
}

impl Shown {
    pub(super) fn lock(self, lock: &FileLock) -> Lock {
        match self.database {
            Some(database) => whole(database),
            None => lock.on(self.file),
        }
    }
}

pub(super) fn whole(file: u64) -> Lock {
    Lock { file, is_flock: false, start: 0, end: u64::MAX, is_exclusive: true }
}

impl FileLock {
    fn on(&self, file: u64) -> Lock {
        let Self { is_flock, start, end, is_exclusive, .. } = *self;
        Lock { file, is_flock, start, end, is_exclusive }
    }

    fn has_owner_of(&self, other: &Self) -> bool {
        (self.owner, self.is_flock) == (other.owner, other.is_flock)
    }
}

impl Table {
    pub(super) fn count(&self) -> usize {
        self.files.values().map(|file| file.locks.len()).sum()
    }

    pub(super) fn conflict(&self, ino: Ino, wanted: &FileLock) -> Option<FileLock> {
        let mut held = self.files.get(&ino)?.locks.iter();
        held.find(|held| !held.has_owner_of(wanted) && held.on(0).conflicts_with(&wanted.on(0))).copied()
    }

    /// Puts `lock` in place of what its owner had in its range.
    pub(super) fn put(&mut self, ino: Ino, shown: Shown, mut lock: FileLock) {
        self.cut(ino, &lock);
        let locks =
            &mut self.files.entry(ino).or_insert(Locked { locks: Vec::new(), shown, is_lost: false }).locks;
        locks.retain(|held| {
            let is_alike = held.has_owner_of(&lock)
                && (held.is_exclusive, held.handle) == (lock.is_exclusive, lock.handle);
            let joins = is_alike
                && held.start <= lock.end.saturating_add(1)
                && lock.start <= held.end.saturating_add(1);
            if joins {
                (lock.start, lock.end) = (lock.start.min(held.start), lock.end.max(held.end));
            }
            !joins
        });
        locks.push(lock);
    }

    /// Whether taking a range from its owner would leave two locks for one.
    pub(super) fn would_split(&self, ino: Ino, range: &FileLock) -> bool {
        let surrounds =
            |held: &FileLock| held.has_owner_of(range) && held.start < range.start && range.end < held.end;
        self.files.get(&ino).is_some_and(|file| file.locks.iter().any(surrounds))
    }

    /// Takes a range from its owner. Returns whether they had any of it.
    pub(super) fn cut(&mut self, ino: Ino, range: &FileLock) -> bool {
        let is_meant = |held: &FileLock| held.has_owner_of(range) && held.on(0).overlaps(&range.on(0));
        let ends = self
            .files
            .get(&ino)
            .into_iter()
            .flat_map(|file| &file.locks)
            .filter(|held| is_meant(held))
            .flat_map(|held| {
                let before = (held.start < range.start).then(|| FileLock { end: range.start - 1, ..*held });
                before
                    .into_iter()
                    .chain((held.end > range.end).then(|| FileLock { start: range.end + 1, ..*held }))
            });
        let ends = Vec::from_iter(ends);
        self.replace(ino, is_meant, ends)
    }

    /// Returns whether any was meant.
    pub(super) fn replace(
        &mut self,
        ino: Ino,
        are_meant: impl Fn(&FileLock) -> bool,
        by: Vec<FileLock>,
    ) -> bool {
        let Some(Locked { locks, .. }) = self.files.get_mut(&ino) else { return false };
        let any = locks.extract_if(.., |held| are_meant(held)).count() > 0;
        locks.extend(by);
        if locks.is_empty() {
            self.files.remove(&ino);
        }
        any
    }

    /// All that other mounts must keep clear of.
    pub(super) fn list(&self) -> Vec<Lock> {
        let kept = self.files.values().filter(|file| !file.is_lost);
        let mut all =
            Vec::from_iter(kept.flat_map(|file| file.locks.iter().map(|lock| file.shown.lock(lock))));
        all.sort_unstable();
        all.dedup();
        all
    }

    pub(super) fn take_withdrawn(&mut self) -> Vec<(Ino, Ino)> {
        self.withdrawn.extract_if(.., |(alias, _)| !self.files.contains_key(alias)).collect()
    }

    pub(super) fn renumber(&mut self, ids: &HashMap<u64, u64>) {
        let renumbered = |id| ids.get(&id).copied().unwrap_or(id);
        for Locked { shown, .. } in self.files.values_mut() {
            *shown = Shown { file: renumbered(shown.file), database: shown.database.map(renumbered) };
        }
    }

    pub(super) fn lose(&mut self, is_meant: impl Fn(u64) -> bool) {
        for Locked { shown, is_lost, .. } in self.files.values_mut() {
            *is_lost |= is_meant(shown.file) || shown.database.is_some_and(&is_meant);
            self.lost.extend(is_lost.then_some(shown.database.unwrap_or(shown.file)));
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const BYTES: usize = 12;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn ranges_behave_as_if_each_byte_were_locked_by_itself(
            steps in prop::collection::vec((0..3_usize, 0..BYTES, 0..BYTES, prop::option::of(any::<bool>())), 1..60),
        ) {
            let (mut table, mut model) = (Table::default(), [[None; BYTES]; 3]);
            for (owner, one, other, mode) in steps {
                let bytes = one.min(other)..=one.max(other);
                let lock = FileLock {
                    start: *bytes.start() as u64,
                    end: *bytes.end() as u64,
                    is_exclusive: mode == Some(true),
                    ..FileLock::whole(owner as u64, false)
                };
                let mut others = (0..3).filter(|who| *who != owner).flat_map(|who| &model[who][bytes.clone()]).flatten();
                let is_blocked = others.any(|is_exclusive| *is_exclusive || lock.is_exclusive);
                prop_assert_eq!(table.conflict(Ino::ROOT, &lock).is_some(), is_blocked);
                match mode {
                    Some(_) if is_blocked => continue,
                    Some(_) => table.put(Ino::ROOT, Shown { file: 0, database: None }, lock),
                    None => drop(table.cut(Ino::ROOT, &lock)),
                }
                model[owner][bytes].fill(mode);
                prop_assert_eq!(table.files.is_empty(), model.as_flattened().iter().all(Option::is_none));
            }
        }
    }
}
