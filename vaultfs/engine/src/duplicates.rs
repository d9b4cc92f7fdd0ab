//! The two copies of the keyring, and of the checkpoint.

use std::sync::Arc;

use strongroom_common::{Failure, FailureKind, Reason, Result, SiteId, VaultId};
use strongroom_keys::Signed;
use strongroom_storage::{Duplicate, Storage};
use strongroom_vault_format::{Commit, Head, Keyring, SoundKeyring};

use crate::Trust;

/// A vault's keyring, which its copy must match.
#[derive(Clone)]
pub(crate) struct TrustedKeyring {
    site: SiteId,
    pub(crate) keyring: Arc<SoundKeyring>,
}

impl TrustedKeyring {
    /// Damage is refused even if the copy is sound, but the failure says that it is.
    pub(crate) fn fetch(storage: &dyn Storage, site: SiteId, vault: VaultId, trust: &Trust) -> Result<Self> {
        let verify = |signed: Signed<Keyring>| {
            let keyring = Keyring::verify(&signed, site, vault)?;
            trust.check(&keyring).map(|()| Self { site, keyring: keyring.into() })
        };
        storage.keyring().and_then(verify).map_err(|failure: Failure| {
            if failure.kind() == FailureKind::Integrity && spare_keyring(storage).and_then(verify).is_ok() {
                return FailureKind::Integrity
                    .because(format!("{}: {failure}", one_of_two("keyring", "keyring.json")));
            }
            failure
        })
    }

    /// A revoked delegate's commits count up to the renewal, so a history must not end before that.
    pub(crate) fn check_reaches_renewal(&self, head: Head) -> Result<()> {
        match self.keyring.renewal.filter(|renewal| head.sequence < renewal.after.sequence) {
            Some(renewal) => Err(Reason::RolledBack.because(format!(
                "the vault has been rolled back: its keyring names a commit {}",
                renewal.after.sequence
            ))),
            None => Ok(()),
        }
    }

    /// Verifies one copy in a vault that was opened from the checkpoint numbered `checkpoint`.
    pub(crate) fn check(&self, storage: &dyn Storage, which: Duplicate, checkpoint: u64) -> Result<()> {
        let verify_checkpoint = || {
            let frame = storage.duplicate(which)?;
            // A writer may have made a later one since.
            let found = Commit::verify(&frame, self.site, &self.keyring).or_else(|failure| {
                let later = Keyring::verify(&storage.keyring()?, self.site, self.keyring.vault)?;
                if may_follow(&later, &self.keyring) {
                    Commit::verify(&frame, self.site, &later)
                } else {
                    Err(failure)
                }
            });
            Ok(found.is_ok_and(|commit| commit.header.checkpoint && commit.head.sequence >= checkpoint))
        };
        let (matches, finding) = match which {
            Duplicate::SpareKeyring => {
                (self.verify_spare_keyring(storage), one_of_two("keyring", "keyring.copy"))
            }
            Duplicate::Checkpoint => (verify_checkpoint(), one_of_two("checkpoint", "in the journal")),
            Duplicate::SpareCheckpoint => (verify_checkpoint(), one_of_two("checkpoint", "checkpoint.copy")),
        };
        match matches {
            Ok(true) => Ok(()),
            Ok(false) => Err(FailureKind::Integrity.because(finding)),
            Err(failure) if failure.kind() == FailureKind::Integrity => {
                Err(FailureKind::Integrity.because(format!("{finding}: {failure}")))
            }
            Err(failure) => Err(failure),
        }
    }

    fn verify_spare_keyring(&self, storage: &dyn Storage) -> Result<bool> {
        let copy = spare_keyring(storage)?;
        // It may have moved on since.
        if copy.digest() != self.keyring.digest() && storage.keyring()?.digest() == copy.digest() {
            let later = Keyring::verify(&copy, self.site, self.keyring.vault);
            return Ok(later.is_ok_and(|later| may_follow(&later, &self.keyring)));
        }
        // The digest does not cover the signature.
        Ok(copy.digest() == self.keyring.digest()
            && copy.verify(self.site, &self.keyring.identity.signing_key).is_ok())
    }
}

fn may_follow(later: &SoundKeyring, earlier: &SoundKeyring) -> bool {
    later.group.is_some() && earlier.group.is_some()
        || later.identity == earlier.identity && later.renewals() > earlier.renewals()
}

fn spare_keyring(storage: &dyn Storage) -> Result<Signed<Keyring>> {
    Keyring::parse(&storage.duplicate(Duplicate::SpareKeyring)?)
}

fn one_of_two(what: &str, place: &str) -> String {
    format!("one of the two copies of the {what} ({place}) is damaged")
}
