//! The keys that a vault's packs and commits are encrypted to.

use secrecy::ExposeSecret;
use strongroom_common::{Context, FailureKind, Result};
use strongroom_keys::{DecryptionKey, Recipient};
use zeroize::Zeroizing;

use crate::codec::small;

/// One key for each epoch, oldest first. There is at least one.
pub(crate) struct EpochKeys {
    keys: Vec<DecryptionKey>,
    current: Recipient,
}

impl EpochKeys {
    pub(crate) fn generate() -> Self {
        let key = DecryptionKey::generate();
        Self { current: key.recipient(), keys: vec![key] }
    }

    /// Opens the `epoch_keys` of a keyring.
    pub(crate) fn unwrap(wrapped: &[u8], owner: &DecryptionKey) -> Result<Self> {
        let unwrap = || -> Result<Self> {
            let text = owner.decrypt(wrapped)?;
            let lines = str::from_utf8(&text).unwrap_or_default().lines();
            let keys: Vec<_> = lines.map(DecryptionKey::from_secret_text).collect::<Result<_>>()?;
            let newest = keys.last().ok_or_else(|| FailureKind::Integrity.because("there are none"))?;
            Ok(Self { current: newest.recipient(), keys })
        };
        unwrap().context(|| "cannot open the vault's keys")
    }

    pub(crate) fn wrap(&self, owner: &Recipient) -> Result<Vec<u8>> {
        // Reserved at once, so that growing leaves no stray copy.
        let mut text = Zeroizing::new(String::with_capacity(128 * self.keys.len()));
        for key in &self.keys {
            text.push_str(key.to_secret_text().expose_secret());
            text.push('\n');
        }
        owner.encrypt(text.as_bytes())
    }

    pub(crate) fn start_epoch(&mut self) {
        let key = DecryptionKey::generate();
        self.current = key.recipient();
        self.keys.push(key);
    }

    pub(crate) fn epoch(&self) -> u32 {
        small(self.keys.len())
    }

    /// What new packs and commits are encrypted to.
    pub(crate) fn current(&self) -> &Recipient {
        &self.current
    }

    pub(crate) fn of_epoch(&self, epoch: u32) -> Result<&DecryptionKey> {
        let key = (epoch as usize).checked_sub(1).and_then(|index| self.keys.get(index));
        key.ok_or_else(|| FailureKind::Integrity.because(format!("the keyring has no key for epoch {epoch}")))
    }

    pub(crate) fn newest_first(&self) -> impl Iterator<Item = &DecryptionKey> {
        self.keys.iter().rev()
    }
}
