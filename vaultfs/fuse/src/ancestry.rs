//! Where the kernel believes each directory to be.
//!
//! Another mount may have moved a directory into one that this kernel still has below it. Shown that, the kernel
//! answers `ELOOP`. Given `ESTALE` instead, it looks the whole path up again and finds what is there now.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use strongroom_engine::{Ino, Kind, Vault};

use crate::caches;

/// How long after it was last told a name the kernel may still be following it.
const IN_USE: Duration = caches::SHARED.saturating_mul(2);

/// For each directory that the kernel holds, the parents that it was told and when, the latest last.
///
/// An earlier one still counts while its name is in use, since the kernel cannot always move a directory at once.
#[derive(Default)]
pub(crate) struct Ancestry(Mutex<Parents>);

type Parents = HashMap<Ino, Vec<(Ino, Instant)>>;

impl Ancestry {
    /// Notes that the kernel is shown an inode in `parent`, unless it would take that for a loop.
    pub(crate) fn admits(&self, ino: Ino, kind: Kind, parent: Ino) -> bool {
        kind != Kind::Directory || self.admits_directory(ino, parent)
    }

    fn admits_directory(&self, directory: Ino, parent: Ino) -> bool {
        let (mut known, now) = (self.0.lock(), Instant::now());
        let is_moved = known.get(&directory).is_some_and(|told| told.iter().any(|(old, _)| *old != parent));
        if let Some(above) =
            is_moved.then(|| above(&known, parent)).filter(|above| above.contains(&directory))
        {
            // Looking the path up again ends the use of its earlier names.
            for ino in above {
                known.entry(ino).and_modify(|told| drop(told.drain(..told.len() - 1)));
            }
            return false;
        }
        let told = known.entry(directory).or_insert_with(|| Vec::with_capacity(1));
        told.retain(|(old, when)| *old != parent && now - *when < IN_USE);
        told.push((parent, now));
        true
    }

    /// Notes that the kernel itself has moved an inode of any type.
    pub(crate) fn renamed(&self, ino: Ino, parent: Ino) {
        self.0.lock().entry(ino).and_modify(|told| *told = vec![(parent, Instant::now())]);
    }

    /// Drops what is known of an inode, if the kernel no longer holds it.
    pub(crate) fn released(&self, ino: Ino, vault: &Vault) {
        let mut known = self.0.lock();
        if known.contains_key(&ino) && !vault.holds(ino) {
            known.remove(&ino);
        }
    }
}

/// `start`, and every directory that the kernel may have above it.
fn above(known: &Parents, start: Ino) -> HashSet<Ino> {
    let (mut found, mut waiting) = (HashSet::new(), vec![start]);
    while let Some(ino) = waiting.pop() {
        if found.insert(ino)
            && let Some(((latest, _), earlier)) = known.get(&ino).and_then(|told| told.split_last())
        {
            waiting.push(*latest);
            waiting.extend(
                earlier.iter().filter(|(_, when)| when.elapsed() < IN_USE).map(|(parent, _)| *parent),
            );
        }
    }
    found
}
