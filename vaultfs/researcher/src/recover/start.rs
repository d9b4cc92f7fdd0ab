//! The first step of a recovery: a new identity for the old key to be delivered to.

use std::path::PathBuf;
use std::time::Duration;

use strongroom_api::escrow::{Ceremony, Cover, CoverQuery, Prospect};
use strongroom_api::routes;
use strongroom_client::{Invited, Method, Profile};
use strongroom_common::{AccountName, FailureKind, Reason, Result};
use strongroom_keys::{Identity, KeyFile, LockStrength, PublicIdentity};
use strongroom_local::files::{self, Readers};
use strongroom_local::versioned::Format;

use super::{NEW_IDENTITY, RECEIVING_KEY};
use crate::Researcher;

/// The status shows the answer too, and is most wanted when the service hangs.
const COVER_TIMEOUT: Duration = Duration::from_secs(2);

/// A new identity that waits for a recovery.
pub struct StartedRecovery {
    /// Its public keys, whose words the site-key admin and each escrow user must hear from the user.
    pub identity: PublicIdentity,
    /// The file that has them, for the super-admin who requests the order.
    pub public_file: PathBuf,
}

impl Researcher {
    /// Asks whether the folder's identity is in escrow. It needs neither the passphrase nor a session.
    pub fn escrow_cover(&self) -> Result<Cover> {
        let profile = self.home.profile()?;
        let identity = self
            .public_identity()?
            .ok_or_else(|| FailureKind::NotFound.because("only a computer that has had the key can ask"))?;
        let (endpoint, query) =
            (profile.endpoint(), CoverQuery { account: profile.account.clone(), identity });
        endpoint.call(Method::POST, routes::COVER).timeout(COVER_TIMEOUT).json(&query).receive_json()
    }

    /// Asks whether the account still waits to be activated. It needs neither the passphrase nor a session.
    pub fn awaits_activation(&self) -> Result<bool> {
        Ok(self.prospect_of(PublicIdentity::load(&self.home.public_keys_file())?)?.awaits_activation)
    }

    /// The new identity that waits for a recovery, if there is one.
    pub fn recovery_under_way(&self) -> Option<StartedRecovery> {
        let public_file = self.home.path().join(RECEIVING_KEY);
        Some(StartedRecovery { identity: PublicIdentity::load(&public_file).ok()?, public_file })
    }

    /// Asks how far that recovery has come, once an order has been requested for it.
    pub fn recovery_progress(&self) -> Result<Option<Ceremony>> {
        self.recovery_under_way().map_or(Ok(None), |started| Ok(self.prospect_of(started.identity)?.recovery))
    }

    fn prospect_of(&self, identity: PublicIdentity) -> Result<Prospect> {
        let profile = self.home.profile()?;
        let query = CoverQuery { account: profile.account.clone(), identity };
        profile.endpoint().call(Method::POST, routes::PROSPECT).json(&query).receive_json()
    }

    /// Makes a new identity, or gives the one that it made before. Nothing of the old one is touched.
    ///
    /// `account` and `invitation` are needed only if the whole home folder has been lost.
    pub fn start_recovery(
        &self,
        account: Option<AccountName>,
        invitation: impl FnOnce() -> Result<Invited>,
        strength: LockStrength,
    ) -> Result<StartedRecovery> {
        let account = self.profile_to_recover(account, invitation)?.account;
        self.check_recoverable(&account)?;
        let (file, whose) = (self.home.path().join(NEW_IDENTITY), format!("{account}'s new identity"));
        let identity = match file.try_exists()? {
            true => Identity::unlock(&file, &*self.dialogue, &whose)?,
            false => {
                let identity = Identity::generate();
                files::create(
                    &file,
                    &identity.lock(self.dialogue.new_passphrase(&whose)?, strength)?,
                    Readers::Owner,
                )?;
                identity
            }
        };
        let (identity, public_file) = (identity.public(), self.home.path().join(RECEIVING_KEY));
        identity.replace(&public_file)?;
        Ok(StartedRecovery { identity, public_file })
    }

    fn profile_to_recover(
        &self,
        account: Option<AccountName>,
        invitation: impl FnOnce() -> Result<Invited>,
    ) -> Result<Profile> {
        let home = &self.home;
        match (home.registered_profile()?, account) {
            (Some(profile), name) if name.as_ref().is_none_or(|name| *name == profile.account) => Ok(profile),
            (Some(profile), _) => Err(FailureKind::Conflict.because(format!(
                "{} is {}'s",
                home.path().display(),
                profile.account
            ))),
            (None, Some(name)) => {
                let profile = invitation()?.profile(name);
                files::create_private_folder(home.path())?;
                home.save_profile(&profile).map(|()| profile)
            }
            (None, None) => Err(FailureKind::Usage
                .because("there is no account in this folder; give your name and --invitation")),
        }
    }

    /// Without an answer it goes on, since the request for an order is checked in any case.
    fn check_recoverable(&self, account: &AccountName) -> Result<()> {
        match self.escrow_cover() {
            Ok(Cover::Escrowed | Cover::OfRetiredKey) => {}
            Ok(Cover::AskedFor | Cover::NotEscrowed) => {
                return Err(Reason::NotEscrowed.because(format!(
                    "{account}'s key is not in escrow, so it cannot be recovered; only a copy of {} and its passphrase open your vaults",
                    self.home.identity_file().display()
                )));
            }
            Err(failure) => self.notice(format_args!(
                "Warning: it is not known whether {account}'s key is in escrow ({failure}). Ask a super-admin: without an escrow there is no recovery."
            )),
        }
        Ok(())
    }
}
