//! Runs transactions so that none fetches anything, or reads many rows, under the vault's lock.
//!
//! Most are short, and run under it. One that turns out to be long runs on a copy of the layers
//! instead, and takes effect in one step if no inode that it read has changed meanwhile.

use std::collections::BTreeSet;
use std::ops::Deref;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::batch::Batch;
use crate::fs::rows;
use crate::layers::{Layers, Totals};
use crate::packs::BlobRef;
use crate::state::State;
use crate::tree::Nodes;
use crate::txn::{Abort, Effects, Setting, Step, Txn};
use crate::write_lease::Moment;
use crate::{Ino, Result};

/// A transaction starts again for each node that it lacks, so after this many it counts as long.
const MAX_MISSES: usize = 12;

type Changed = Mutex<BTreeSet<Ino>>;

/// For each long transaction under way, the inodes that have changed since it began.
#[derive(Default)]
pub(crate) struct Watches(Mutex<Vec<Weak<Changed>>>);

impl Watches {
    fn begin(&self) -> Arc<Changed> {
        let (changed, mut watches) = (Arc::default(), self.0.lock());
        watches.retain(|watch| watch.strong_count() > 0);
        watches.push(Arc::downgrade(&changed));
        changed
    }

    pub(crate) fn tell<I: IntoIterator<Item = Ino>>(&mut self, changed: impl Fn() -> I) {
        self.0
            .get_mut()
            .retain(|watch| watch.upgrade().map(|watch| watch.lock().extend(changed())).is_some());
    }
}

impl State {
    /// Runs `body` on the tree of a snapshot.
    pub(crate) fn read_at<T>(&self, root: BlobRef, body: impl Fn(&mut Txn) -> Step<T>) -> Result<T> {
        let layers = Layers::apart(Some(root), Arc::default(), Totals::default());
        self.despite_compaction(|| Ok(self.draft(&layers, &body)?.0))
    }

    /// Runs `body` once, on layers that are not the vault's, and returns its changes unapplied.
    pub(crate) fn draft<T>(
        &self,
        layers: &Layers,
        body: impl FnOnce(&mut Txn) -> Step<T>,
    ) -> Result<(T, Effects)> {
        let mut txn = Txn::new(self, layers, Setting::Apart);
        Ok((body(&mut txn).map_err(Abort::into_error)?, txn.effects))
    }

    /// Runs `body` on one consistent state. It may run more than once.
    pub(crate) fn read<T>(&self, body: impl Fn(&mut Txn) -> Step<T>) -> Result<T> {
        self.run(|| self.layers.read(), body, |_locked, effects| self.hold(&effects.held))
    }

    /// Runs `body` and applies all of its changes, or none. It may run more than once.
    pub(crate) fn change<T>(&self, body: impl Fn(&mut Txn) -> Step<T>) -> Result<T> {
        self.run(|| self.layers.write(), body, |mut layers, effects| self.apply(&mut layers, effects))
    }

    fn run<T, Guard: Deref<Target = Layers>>(
        &self,
        lock: impl Fn() -> Guard,
        body: impl Fn(&mut Txn) -> Step<T>,
        finish: impl Fn(Guard, Effects),
    ) -> Result<T> {
        let under_the_lock = || {
            let layers = lock();
            let mut txn = Txn::new(self, &layers, Setting::locked());
            let (value, effects) = (body(&mut txn)?, txn.effects);
            finish(layers, effects);
            Ok(value)
        };
        self.despite_compaction(|| {
            loop {
                for _ in 0..MAX_MISSES {
                    match under_the_lock() {
                        Ok(value) => return Ok(value),
                        Err(Abort::Failed(error)) => return Err(error),
                        Err(Abort::Miss(node)) => drop(self.load(&node)?),
                        Err(Abort::Long) => break,
                    }
                }
                if let Some(value) = self.run_on_a_copy(&lock, &body, &finish)? {
                    return Ok(value);
                }
            }
        })
    }

    /// Gives nothing if `body` must run again.
    fn run_on_a_copy<T, Guard: Deref<Target = Layers>>(
        &self,
        lock: impl Fn() -> Guard,
        body: impl Fn(&mut Txn) -> Step<T>,
        finish: impl Fn(Guard, Effects),
    ) -> Result<Option<T>> {
        let (copy, changed) = {
            let layers = self.layers.read();
            (layers.copy(), layers.watches.begin())
        };
        let mut txn = Txn::new(self, &copy, Setting::Copy(Default::default()));
        let value = body(&mut txn).map_err(Abort::into_error)?;
        let (read, mut effects) = txn.finish();
        if effects.changes.is_empty() && effects.held.is_empty() && effects.totals == copy.totals {
            return Ok(Some(value));
        }
        let layers = lock();
        let is_outdated = !Arc::ptr_eq(&layers.aliases, &copy.aliases)
            || read.into_iter().any(|inodes| changed.lock().range(inodes).next().is_some());
        match layers.totals.after(copy.totals, effects.totals) {
            Some(totals) if !is_outdated && layers.closing == copy.closing => effects.totals = totals,
            _ => return Ok(None),
        }
        finish(layers, effects);
        Ok(Some(value))
    }

    fn apply(&self, layers: &mut Layers, effects: Effects) {
        let Effects { changes, origins, first_pack, totals, held, nameless, named } = effects;
        layers.watches.tell(|| changes.starts().filter_map(rows::owner));
        let began = layers.fresh.began.or_else(|| Some(Moment::now()));
        let (origins, first_inode) = (origins.into_inner(), Some(layers.totals.next_inode));
        layers.fresh.absorb(Batch { changes, origins, first_inode, first_pack, began });
        layers.totals = totals;
        self.hold(&held);
        named.inspect(|&ino| self.held.lock().forget_nameless(layers.aliases.alias(ino)));
        if let Some((ino, bytes)) = nameless {
            if self.held.lock().keep_nameless(layers.aliases.alias(ino), bytes) {
                layers.fresh.changes.put(rows::orphan(ino).into(), Bytes::new());
            } else {
                rows::erase(&mut layers.fresh.changes, ino);
                layers.totals.add_garbage(bytes);
            }
        }
    }

    fn hold(&self, inodes: &[Ino]) {
        if !inodes.is_empty() {
            let mut held = self.held.lock();
            inodes.iter().for_each(|&ino| held.add(ino));
        }
    }
}
