//! The file locks, and the file that says through a restart who has any.

use std::time::Instant;

use strongroom_common::Result;
use strongroom_local::versioned::Format;
use strongroom_storage::{LockAnswer, LockRequest};

use super::VaultStore;
use crate::layout::MAX_JSON_BYTES;
use crate::locks::Locks;

impl VaultStore {
    pub(super) fn answer_lock_request(&self, request: &LockRequest) -> Result<LockAnswer> {
        let file = self.layout.locks();
        // Without the file, each mount is told that it has lost its locks.
        let stored = || Locks::from_json(&self.layout.disk.read(&file, 0, MAX_JSON_BYTES).ok()?).ok();
        let mut slot = self.locks.lock();
        let locks = slot.get_or_insert_with(|| stored().unwrap_or_default());
        let before = locks.outline();
        let is_writing = |holder| self.state().map_or(true, |_loaded| self.lease.is_held_by(holder));
        let answer = locks.answer(request, Instant::now(), &is_writing);
        if locks.outline() != before {
            let kept = self.layout.stage(&locks.to_json()).and_then(|staged| staged.publish(&file));
            // A full disk must not keep anyone from locking, and a file that is out of date could revive a lost lock.
            kept.or_else(|_| self.layout.remove_if_present(&file))?;
        }
        answer
    }
}
