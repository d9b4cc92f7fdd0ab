//! The names that the kernel has been shown while others may change them.

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::time::SystemTime;

use lru::LruCache;
use parking_lot::Mutex;
use strongroom_engine::{Ino, Vault};

const MAX_NAMES: NonZeroUsize = NonZeroUsize::new(65_536).expect("it is not zero");

/// The last name under which each inode was shown, for the inodes that were shown last.
pub(crate) struct ShownNames(Mutex<LruCache<Ino, (Ino, Vec<u8>)>>);

/// A name that no longer leads to the inode that it was shown for.
pub(crate) struct Outdated {
    pub(crate) ino: Ino,
    pub(crate) parent: Ino,
    pub(crate) name: Vec<u8>,
}

/// When each directory had last changed, as of one call of [`ShownNames::take_outdated`].
pub(crate) type Changed = HashMap<Ino, Option<SystemTime>>;

impl Default for ShownNames {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(MAX_NAMES)))
    }
}

fn is_outdated(vault: &Vault, ino: Ino, shown: &(Ino, Vec<u8>)) -> bool {
    vault.has_name(ino, shown.0, &shown.1) == Ok(false)
}

impl ShownNames {
    pub(crate) fn note(&self, ino: Ino, parent: Ino, name: &[u8]) {
        self.0.lock().put(ino, (parent, name.to_vec()));
    }

    pub(crate) fn forget(&self, ino: Ino) {
        self.0.lock().pop(&ino);
    }

    /// Whether the kernel has come to `ino` by a name that it has lost. It says so once.
    pub(crate) fn has_moved(&self, vault: &Vault, ino: Ino) -> bool {
        let shown = self.0.lock().peek(&ino).cloned();
        // One that is gone stays noted, so that its watchers are told.
        shown.is_some_and(|shown| {
            is_outdated(vault, ino, &shown) && vault.check_kept(ino).is_ok() && self.remove(ino, &shown)
        })
    }

    /// It looks only in the directories that have changed since `changed` was last brought up to date.
    pub(crate) fn take_outdated(&self, vault: &Vault, changed: &mut Changed) -> Vec<Outdated> {
        // The vault may have to fetch, so it is not read under the lock.
        let mut now: Changed = self.0.lock().iter().map(|(_, (parent, _))| (*parent, None)).collect();
        now.iter_mut()
            .for_each(|(parent, time)| *time = vault.attributes(*parent).ok().map(|found| found.changed));
        let before = std::mem::replace(changed, now);
        let is_suspect = |parent| {
            changed.get(parent).is_none_or(|time| time.is_none() || before.get(parent) != Some(time))
        };
        let suspects = Vec::from_iter(
            self.0
                .lock()
                .iter()
                .filter(|(_, (parent, _))| is_suspect(parent))
                .map(|(ino, shown)| (*ino, shown.clone())),
        );
        let outdated = suspects
            .into_iter()
            .filter(|(ino, shown)| is_outdated(vault, *ino, shown) && self.remove(*ino, shown));
        outdated.map(|(ino, (parent, name))| Outdated { ino, parent, name }).collect()
    }

    /// Unless it has been shown under another name meanwhile.
    fn remove(&self, ino: Ino, shown: &(Ino, Vec<u8>)) -> bool {
        let mut all = self.0.lock();
        all.peek(&ino) == Some(shown) && all.pop(&ino).is_some()
    }
}
