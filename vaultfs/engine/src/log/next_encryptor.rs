//! Does the next commit's key agreement while the storage is busy with this one.

use parking_lot::Mutex;
use strongroom_common::Result;
use strongroom_common::bell::Bell;

use crate::epoch_keys::EpochKeys;
use crate::packs::Encryptor;

/// The encryptor for the next commit, made ahead of time.
#[derive(Default)]
pub(crate) struct NextEncryptor {
    /// With the epoch that it is for.
    ready: Mutex<Option<(u32, Encryptor)>>,
    pub(super) bell: Bell,
}

fn prepare(keys: &EpochKeys) -> Result<(u32, Encryptor)> {
    let epoch = keys.epoch();
    Ok((epoch, Encryptor::new(&keys.of_epoch(epoch)?.recipient())?))
}

impl NextEncryptor {
    /// An encryptor for the newest epoch, and that epoch.
    pub(super) fn take(&self, keys: &EpochKeys) -> Result<(u32, Encryptor)> {
        // A member who has been removed since could open one for an earlier epoch.
        let ready = self.ready.lock().take().filter(|(epoch, _)| *epoch == keys.epoch());
        self.bell.ring();
        ready.map_or_else(|| prepare(keys), Ok)
    }

    /// Replaces each one that is taken, until the bell stops.
    pub(super) fn run(&self, keys: &EpochKeys) {
        while self.bell.wait() {
            let encryptor = prepare(keys).ok();
            *self.ready.lock() = encryptor;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_encryptor_from_before_a_new_epoch_is_not_used() {
        let (keys, next_encryptor) = (EpochKeys::generate(), NextEncryptor::default());
        *next_encryptor.ready.lock() = prepare(&keys).ok();
        keys.start_epoch();
        let (epoch, encryptor) = next_encryptor.take(&keys).unwrap();
        let file = encryptor.encrypt(b"new").unwrap();
        assert_eq!(epoch, 2);
        assert_eq!([1, 2].map(|epoch| keys.of_epoch(epoch).unwrap().decrypt(&file).is_ok()), [false, true]);
    }
}
