//! The names that the kernel has been shown while others may change them.

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::time::{Instant, SystemTime};

use lru::LruCache;
use parking_lot::Mutex;
use strongroom_engine::{Ino, Vault};

use crate::caches::SHARED;

const MAX_INODES: NonZeroUsize = NonZeroUsize::new(65_536).expect("it is not zero");

/// A directory, and a name in it.
pub(crate) type Name = (Ino, Vec<u8>);

/// When each directory had last changed, as of one call of [`ShownNames::newly_lost`].
pub(crate) type Changed = HashMap<Ino, Option<SystemTime>>;

/// For the inodes that were shown last.
pub(crate) struct ShownNames(Mutex<LruCache<Ino, Shown>>);

#[derive(Clone)]
struct Shown {
    name: Name,
    time: Instant,
    /// The name before, and when it was last shown. The kernel may still have that too.
    earlier: Option<(Name, Instant)>,
    is_known_lost: bool,
}

impl Default for ShownNames {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(MAX_INODES)))
    }
}

fn is_lost(vault: &Vault, ino: Ino, (parent, name): &Name) -> bool {
    vault.has_name(ino, *parent, name) == Ok(false)
}

impl ShownNames {
    pub(crate) fn note(&self, ino: Ino, parent: Ino, name: &[u8]) {
        let (mut all, name) = (self.0.lock(), (parent, name.to_vec()));
        let earlier = all
            .pop(&ino)
            .and_then(|old| if old.name == name { old.earlier } else { Some((old.name, old.time)) });
        all.put(ino, Shown { name, time: Instant::now(), earlier, is_known_lost: false });
    }

    pub(crate) fn forget(&self, ino: Ino) {
        self.0.lock().pop(&ino);
    }

    /// Whether a request of the time `asked` may have come to `ino` by a name that it has lost.
    pub(crate) fn may_be_lost(&self, vault: &Vault, ino: Ino, asked: Instant) -> bool {
        let Some(Shown { name, time, earlier, .. }) = self.0.lock().peek(&ino).cloned() else { return false };
        let mut cached =
            earlier.into_iter().chain([(name, time)]).filter(|(_, time)| asked < *time + 2 * SHARED);
        cached.any(|(name, _)| is_lost(vault, ino, &name))
    }

    /// Gives each lost name once, newest inode first, which puts most files before their directories.
    ///
    /// It looks only in the directories that have changed since `changed` was last brought up to date.
    pub(crate) fn newly_lost(&self, vault: &Vault, changed: &mut Changed) -> Vec<(Ino, Name)> {
        // The vault may have to fetch, so it is never read under the lock.
        let mut now: Changed = self.0.lock().iter().map(|(_, shown)| (shown.name.0, None)).collect();
        now.iter_mut()
            .for_each(|(parent, time)| *time = vault.attributes(*parent).ok().map(|found| found.changed));
        let before = std::mem::replace(changed, now);
        let is_suspect = |Shown { name: (parent, _), is_known_lost, .. }: &Shown| {
            !is_known_lost
                && changed.get(parent).is_none_or(|time| time.is_none() || before.get(parent) != Some(time))
        };
        let mut lost = Vec::from_iter(
            self.0
                .lock()
                .iter()
                .filter(|(_, shown)| is_suspect(shown))
                .map(|(ino, shown)| (*ino, shown.name.clone())),
        );
        lost.retain(|(ino, name)| is_lost(vault, *ino, name));
        for (ino, name) in &lost {
            self.0
                .lock()
                .peek_mut(ino)
                .into_iter()
                .for_each(|shown| shown.is_known_lost |= shown.name == *name);
        }
        lost.sort_unstable_by(|one, other| other.cmp(one));
        lost
    }
}
