//! The keyring's two copies, and replacing them after the owner has lost the key that signed them.

use strongroom_common::{FailureKind, Result};
use strongroom_keys::Signed;
use strongroom_storage::{Duplicate, Storage};
use strongroom_vault_format::{Keyring, SoundKeyring};

use super::VaultStore;

impl VaultStore {
    /// The keyring, or else its copy.
    pub fn soundest_keyring(&self) -> Result<(Signed<Keyring>, SoundKeyring)> {
        self.verified(self.keyring()).or_else(|failure| self.verified(self.spare_keyring()).or(Err(failure)))
    }

    pub(super) fn spare_keyring(&self) -> Result<Signed<Keyring>> {
        Keyring::parse(&self.duplicate(Duplicate::SpareKeyring)?)
    }

    pub(super) fn verified(&self, read: Result<Signed<Keyring>>) -> Result<(Signed<Keyring>, SoundKeyring)> {
        read.and_then(|signed| {
            Keyring::verify(&signed, self.site, self.vault).map(|keyring| (signed, keyring))
        })
    }

    /// Puts `signed` in place of a keyring under another identity, and shuts out any writer.
    pub fn rekey(&self, signed: &Signed<Keyring>) -> Result<()> {
        let (keyring, mut slot) = (Keyring::verify(signed, self.site, self.vault)?, self.state.lock());
        let old = self.soundest_keyring()?.1;
        if old.group.is_some() || keyring.group.is_some() {
            return Err(FailureKind::Denied.because("a group's keys change only with its member list"));
        }
        if old.identity == keyring.identity {
            return Err(FailureKind::Conflict.because("the vault is under that key already"));
        }
        if keyring.former.last().map(|former| former.last) != Some(self.soundest_head(&old)?) {
            return Err(FailureKind::Conflict.because("the vault has changed meanwhile; try again"));
        }
        if self.soundest_head(&keyring).ok() != keyring.former.last().map(|former| former.last) {
            return Err(FailureKind::Invalid
                .because("that keyring would lose what a delegate has written; finish with a later release of Strongroom"));
        }
        self.unload(&mut slot);
        self.lease.revoke()?;
        self.publish_keyring(signed)
    }

    pub(super) fn publish_keyring(&self, signed: &Signed<Keyring>) -> Result<()> {
        self.layout.prepare_staging()?;
        // The copy goes first, so that after a crash in between the vault is still seen to need this.
        for file in [self.layout.spare_keyring(), self.layout.keyring()] {
            self.layout.stage(signed.to_json().as_bytes())?.publish(&file)?;
        }
        Ok(())
    }
}
