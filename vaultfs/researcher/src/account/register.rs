//! Joining a site.

use std::sync::Arc;

use strongroom_api::escrow::{Cover, CoverQuery};
use strongroom_api::{Registration, Standing, routes};
use strongroom_client::{Client, Invited, Method, Profile};
use strongroom_common::dialogue::Secret;
use strongroom_common::{AccountName, FailureKind, Reason, Result};
use strongroom_keys::{Identity, KeyFile, LockStrength, PublicIdentity};
use strongroom_local::files::{self, Readers};
use strongroom_local::versioned::Format;

use crate::Researcher;

/// A request for an account that has not been signed yet. Nothing has been written or sent.
#[must_use]
pub struct PreparedRegistration {
    researcher: Researcher,
    profile: Profile,
}

/// An account that a site has been asked for.
pub struct Registered {
    /// What the site has made of it.
    pub standing: Standing,
    /// Its keys, whose fingerprint an administrator checks with the user.
    pub identity: PublicIdentity,
}

impl Researcher {
    /// Checks that the home folder can have `account` at the site of an invitation.
    pub fn prepare_registration(
        &self,
        account: AccountName,
        invited: Invited,
    ) -> Result<PreparedRegistration> {
        let offered = invited.profile(account);
        let profile = match self.profile_like(&offered)? {
            Some(earlier) => earlier.updated_by(offered)?,
            None => offered,
        };
        Ok(PreparedRegistration { researcher: self.clone(), profile })
    }

    /// The home folder's profile, if it has one. That must be for the same account and site as `offered`.
    pub(crate) fn profile_like(&self, offered: &Profile) -> Result<Option<Profile>> {
        match self.home.registered_profile()? {
            Some(other) if other.account != offered.account || other.site.id() != offered.site.id() => {
                Err(Reason::HomeTaken.because(format!(
                    "{} belongs to {} at \"{}\"; for another account, set STRONGROOM_HOME to another folder",
                    self.home.path().display(),
                    other.account,
                    other.site.certificate().name
                )))
            }
            own => Ok(own),
        }
    }
}

impl PreparedRegistration {
    /// The account that would be asked for, and the site and issuer that would be pinned.
    pub fn profile(&self) -> &Profile {
        &self.profile
    }

    /// Makes an identity and registers it. One that is in the home folder already is used, never replaced.
    pub fn approve(self, strength: LockStrength) -> Result<Registered> {
        let (Researcher { home, dialogue, .. }, account) = (&self.researcher, self.profile.account.clone());
        let identity = match home.identity_file().try_exists()? {
            true => home.unlock(dialogue, &account)?,
            false => {
                let identity = Identity::generate();
                let locked = identity.lock(dialogue.new_passphrase(account.as_str())?, strength)?;
                files::create_private_folder(home.path())?;
                files::create(&home.identity_file(), &locked, Readers::Owner)?;
                identity
            }
        };
        self.register(identity)
    }

    /// Sets this computer up for an account that exists, from a backup of its identity that is under a passphrase.
    pub fn approve_with_backup(self, backup: &[u8]) -> Result<Registered> {
        let (Researcher { home, dialogue, .. }, account) = (&self.researcher, self.profile.account.clone());
        let identity = Identity::open(backup, dialogue.secret(Secret::Passphrase { whose: "the backup" })?)?;
        // A slip in the name must not make a new account.
        let query = CoverQuery { account: account.clone(), identity: identity.public() };
        let known =
            self.profile.endpoint().call(Method::POST, routes::COVER).json(&query).receive_json::<Cover>();
        known.map_err(|failure| match failure.kind() {
            FailureKind::Denied => {
                failure.with_message(format!("that backup does not have the present key of {account}"))
            }
            _ => failure,
        })?;
        if home.identity_file().try_exists()? && self.researcher.public_identity()? != Some(query.identity) {
            return Err(Reason::HomeTaken.because(format!(
                "{} has another identity, which is never replaced",
                home.path().display()
            )));
        }
        files::create_private_folder(home.path())?;
        files::replace(&home.identity_file(), backup, Readers::Owner)?;
        self.register(identity)
    }

    fn register(self, identity: Identity) -> Result<Registered> {
        let (Researcher { home, dialogue, .. }, account) = (&self.researcher, self.profile.account.clone());
        let request = Registration { account, identity: identity.public() };
        request.identity.replace(&home.public_keys_file())?;
        let client = Client::without_home(self.profile, Arc::new(identity), dialogue.clone());
        let standing =
            client.anonymous(Method::POST, routes::ACCOUNTS).json(&client.sign(&request)?).receive_json()?;
        home.save_profile(client.profile())?;
        // The services may have moved.
        self.researcher.forget_keys();
        Ok(Registered { standing, identity: request.identity })
    }
}
