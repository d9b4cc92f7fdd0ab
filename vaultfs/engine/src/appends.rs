//! The data that is in a pack, but that no extent points to yet.

use std::collections::BTreeSet;

use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub(crate) struct Appends {
    /// How many have begun, and the numbers of those that have not ended.
    under_way: Mutex<(u64, BTreeSet<u64>)>,
    ended: Condvar,
}

/// It lasts from appending data until an extent points to it.
pub(crate) struct Append<'a>(&'a Appends, u64);

impl Appends {
    pub(crate) fn begin(&self) -> Append<'_> {
        let (begun, open) = &mut *self.under_way.lock();
        *begun += 1;
        open.insert(*begun);
        Append(self, *begun)
    }

    /// Waits for those that have begun. Later ones go ahead, since an earlier one may be waiting for a fetch.
    pub(crate) fn wait_for_earlier(&self) {
        let mut under_way = self.under_way.lock();
        let last = under_way.0;
        self.ended.wait_while(&mut under_way, |(_, open)| open.first().is_some_and(|&first| first <= last));
    }
}

impl Drop for Append<'_> {
    fn drop(&mut self) {
        self.0.under_way.lock().1.remove(&self.1);
        self.0.ended.notify_all();
    }
}
