//! The read leases, and the file that keeps them through a restart.

use strongroom_common::Result;
use strongroom_local::versioned::Format;

use super::VaultStore;
use crate::layout::MAX_JSON_BYTES;
use crate::read_leases::ReadLeases;

impl VaultStore {
    /// Runs `work` on the read leases, which stand still meanwhile.
    pub(super) fn with_read_leases<T>(&self, work: impl FnOnce(&mut ReadLeases) -> Result<T>) -> Result<T> {
        let file = self.layout.readers();
        let stored = || ReadLeases::from_json(&self.layout.disk.read(&file, 0, MAX_JSON_BYTES).ok()?).ok();
        let mut slot = self.read_leases.lock();
        let read_leases = slot.get_or_insert_with(|| stored().unwrap_or_default());
        let before = read_leases.readers();
        read_leases.drop_silent();
        let outcome = work(read_leases);
        if read_leases.readers() != before {
            // A full disk must not keep anyone from reading. The leases hold until a restart anyway.
            let _ = match read_leases.is_empty() {
                true => self.layout.remove_if_present(&file),
                false => self.layout.stage(&read_leases.to_json()).and_then(|staged| staged.rename(&file)),
            };
        }
        outcome
    }
}
