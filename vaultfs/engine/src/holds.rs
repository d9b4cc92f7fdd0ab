//! Which inodes a caller knows, by their aliases. Such an inode outlives its last name.

use std::collections::HashMap;

use crate::Ino;
use crate::codec::small;

/// The kernel holds millions, mostly with neighbouring numbers, so their counts are kept in runs.
const RUN: usize = 16;

#[derive(Default)]
pub(crate) struct Holds {
    counts: HashMap<u64, Box<[u64; RUN]>>,
    /// The bytes that go with each held inode that has no name.
    nameless: HashMap<Ino, u64>,
}

fn place(ino: Ino) -> (u64, usize) {
    (ino.0 / RUN as u64, small(ino.0 % RUN as u64) as usize)
}

impl Holds {
    pub(crate) fn add(&mut self, ino: Ino) {
        let (run, index) = place(ino);
        self.counts.entry(run).or_default()[index] += 1;
    }

    /// If that was the last hold on an inode with no name, returns its bytes. The caller then forgets it.
    pub(crate) fn release(&mut self, ino: Ino, count: u64) -> Option<u64> {
        let (run, index) = place(ino);
        let counts = self.counts.get_mut(&run)?;
        counts[index] = counts[index].saturating_sub(count);
        let is_held = counts[index] > 0;
        if counts.iter().all(|&count| count == 0) {
            self.counts.remove(&run);
        }
        if is_held { None } else { self.nameless.get(&ino).copied() }
    }

    /// Notes that an inode has lost its last name, and returns whether it is held and so stays.
    pub(crate) fn keep_nameless(&mut self, ino: Ino, bytes: u64) -> bool {
        let is_held = self.includes(ino);
        self.nameless.extend(is_held.then_some((ino, bytes)));
        is_held
    }

    pub(crate) fn forget_nameless(&mut self, ino: Ino) {
        self.nameless.remove(&ino);
    }

    pub(crate) fn includes(&self, ino: Ino) -> bool {
        let (run, index) = place(ino);
        self.counts.get(&run).is_some_and(|counts| counts[index] > 0)
    }

    pub(crate) fn keeps_nameless(&self, ino: Ino) -> bool {
        self.nameless.contains_key(&ino)
    }

    pub(crate) fn nameless(&self) -> impl Iterator<Item = Ino> {
        self.nameless.keys().copied()
    }

    pub(crate) fn all(&self) -> Vec<Ino> {
        let numbered =
            self.counts.iter().flat_map(|(run, counts)| (run * RUN as u64..=u64::MAX).zip(counts.iter()));
        numbered.filter(|(_, count)| **count > 0).map(|(number, _)| Ino(number)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_nameless_inode_goes_with_its_last_hold_and_its_neighbours_stay() {
        let mut holds = Holds::default();
        [17, 17, 18].into_iter().for_each(|number| holds.add(Ino(number)));
        assert!(holds.keep_nameless(Ino(17), 5) && !holds.keep_nameless(Ino(19), 5));
        assert_eq!([(); 2].map(|()| holds.release(Ino(17), 1)), [None, Some(5)]);
        holds.forget_nameless(Ino(17));
        assert_eq!(holds.release(Ino(17), 1), None);
        assert_eq!(holds.all(), [Ino(18)]);
        assert_eq!(holds.release(Ino(18), 1), None);
        assert!(holds.counts.is_empty());
    }
}
