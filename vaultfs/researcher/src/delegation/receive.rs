//! The receiving machine's part: its key, and taking up a delegation with that.

use std::path::Path;
use std::sync::Arc;

use strongroom_client::Invited;
use strongroom_common::{AccountName, Context, FailureKind, FullVaultName, Reason, Result, VaultRef};
use strongroom_keys::{DecryptionKey, Identity, KeyFile, PublicIdentity, Recipient};
use strongroom_local::files;
use strongroom_local::versioned::Format;
use strongroom_vault_format::Keyring;

use super::DelegationFile;
use crate::Researcher;
use crate::researcher::Unlocked;

impl Researcher {
    /// The public half of this machine's key for delegations, which is made if there is none. It needs no account.
    pub fn receiving_key(&self) -> Result<Recipient> {
        let file = self.home.receiving_key_file();
        files::create_private_folder(self.home.path())?;
        // Of two jobs that start together, one makes it.
        match DecryptionKey::generate().create_unlocked(&file) {
            Err(failure) if !file.exists() => Err(failure),
            _ => Ok(DecryptionKey::load_unlocked(&file)?.recipient()),
        }
    }

    /// Opens the delegation in `file`, which must be for `vault`, with this machine's key or the one in `key_file`.
    ///
    /// A Strongroom folder that has no account pins the grantor and their site. Any other must be theirs already.
    pub fn take_up_delegation(
        &self,
        vault: &VaultRef,
        file: &Path,
        key_file: Option<&Path>,
    ) -> Result<(FullVaultName, Unlocked)> {
        let DelegationFile { vault: name, delegation, delegate, invitation } = DelegationFile::load(file)?;
        let open = || {
            let invited = Invited::in_file(invitation, file, None)?;
            let held = delegation.verify(invited.site.id())?;
            if held.vault != Keyring::vault_id(invited.site.id(), &name.owner, &name.name) {
                return Err(FailureKind::Integrity
                    .because("the vault that it names is not the one that was signed for"));
            }
            if vault.name != name.name || vault.owner.as_ref().is_some_and(|owner| *owner != name.owner) {
                return Err(Reason::NotDelegated.because(format!("it is for {name}, and not for {vault}")));
            }
            let key = self.key_of(&held.receiver, key_file)?;
            let delegate = Identity::from_secret_text(&key.decrypt(&delegate)?)?;
            if delegate.public() != held.delegate {
                return Err(
                    FailureKind::Integrity.because("the keys in it are not the ones that were signed for")
                );
            }
            self.pin_grantor(invited, &held.account, &held.sealed().grantor)?;
            Ok(Unlocked::new(Arc::new(delegate), None).under(Some(Arc::new(held))))
        };
        let keys = open().context(|| format!("cannot use the delegation {}", file.display()))?;
        Ok((name, keys))
    }

    fn key_of(&self, receiver: &Recipient, key_file: Option<&Path>) -> Result<DecryptionKey> {
        let file = key_file.map_or_else(|| self.home.receiving_key_file(), Path::to_owned);
        let refusal = |fault| {
            Reason::NotDelegated
                .because(format!("it was given to the key {receiver}, and {} {fault}", file.display()))
        };
        match files::optional(DecryptionKey::load_unlocked(&file))? {
            Some(key) if key.recipient() == *receiver => Ok(key),
            Some(_) => Err(refusal("has another")),
            None => Err(refusal("does not exist")),
        }
    }

    /// The addresses and settings of a folder that has them stay, since they may differ from the grantor's.
    fn pin_grantor(&self, invited: Invited, account: &AccountName, grantor: &PublicIdentity) -> Result<()> {
        let (home, offered) = (&self.home, invited.profile(account.clone()));
        let known = self.profile_like(&offered)?;
        match self.public_identity()? {
            Some(pinned) if pinned != *grantor => {
                return Err(Reason::ColleagueKeyChanged.because(format!(
                    "it is signed by another key of {account}'s than {} has; only if theirs has been recovered, remove that file",
                    home.public_keys_file().display()
                )));
            }
            Some(_) => {}
            None => files::create_private_folder(home.path())
                .and_then(|()| grantor.replace(&home.public_keys_file()))?,
        }
        match known {
            None => home.save_profile(&offered),
            Some(known) if known.site.certificate().generation > offered.site.certificate().generation => {
                Ok(())
            }
            Some(known) => home.follow_site(&known.site, offered.site.bundle()).map(drop),
        }
    }
}
