//! The user's account, identity and session.

mod passphrase;
mod register;
mod second_factor;

use strongroom_client::Profile;
use strongroom_common::{Result, Timestamp};
use strongroom_keys::PublicIdentity;
use strongroom_local::files;
use strongroom_local::versioned::Format;

pub use self::register::{PreparedRegistration, Registered};
pub use self::second_factor::PreparedSecondFactor;
use crate::Researcher;

pub(crate) const PUBLIC_KEYS: &str = "public.json";

/// What the home folder says of its account.
pub struct AccountStatus {
    /// The account, its site and its settings.
    pub profile: Profile,
    /// Its public keys, unless their file is missing.
    pub identity: Option<PublicIdentity>,
    /// When the session that is kept ends, if there is one that has not ended.
    pub session_until: Option<Timestamp>,
}

impl Researcher {
    /// Reads the home folder. It needs neither the passphrase nor a service.
    pub fn status(&self) -> Result<AccountStatus> {
        let expires = self.home.session().map(|session| session.expires);
        Ok(AccountStatus {
            profile: self.home.profile()?,
            identity: self.public_identity()?,
            session_until: expires.filter(|expires| *expires > Timestamp::now()),
        })
    }

    /// Starts a session in place of any earlier one, and returns when it will end.
    pub fn log_in(&self) -> Result<Timestamp> {
        Ok(self.client()?.log_in_afresh()?.expires)
    }

    /// Ends the session in the home folder, and forgets the keys. Mounts have their own, and stay.
    pub fn log_out(&self) -> Result<()> {
        self.forget_keys();
        self.new_client()?.log_out()
    }

    /// Like [`Researcher::log_out`], but forgets the session even if the service cannot end it.
    pub fn forget_session(&self) -> Result<()> {
        self.forget_keys();
        if let Err(failure) = self.new_client()?.forget_session() {
            self.notice(format_args!("Your session could not be ended at the service: {failure}"));
        }
        Ok(())
    }

    pub(crate) fn public_identity(&self) -> Result<Option<PublicIdentity>> {
        files::optional(PublicIdentity::load(&self.home.public_keys_file()))
    }
}
