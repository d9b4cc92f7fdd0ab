//! The readers' pins, and the file that keeps them through a restart.

use strongroom_common::Result;
use strongroom_common::versioned::Format;

use super::{MAX_JSON_BYTES, VaultStore};
use crate::readers::Pins;

impl VaultStore {
    /// Runs `work` on the readers' pins, which stand still meanwhile.
    pub(super) fn with_pins<T>(&self, work: impl FnOnce(&mut Pins) -> Result<T>) -> Result<T> {
        let file = self.layout.readers();
        let stored = || Pins::from_json(&self.layout.disk.read(&file, 0, MAX_JSON_BYTES).ok()?).ok();
        let mut slot = self.pins.lock();
        let pins = slot.get_or_insert_with(|| stored().unwrap_or_default());
        let before = pins.readers();
        pins.drop_silent();
        let outcome = work(pins);
        if pins.readers() != before {
            // A full disk must not keep anyone from reading. The pins hold until a restart anyway.
            let _ = match pins.is_empty() {
                true => self.layout.remove_if_present(&file),
                false => self.layout.stage(&pins.to_json()).and_then(|staged| staged.rename(&file)),
            };
        }
        outcome
    }
}
