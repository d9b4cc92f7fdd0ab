//! Setting up and removing an authenticator app.

use std::sync::Arc;

use strongroom_api::TotpChange;
use strongroom_client::Client;
use strongroom_common::{AccountName, Result, Token};
use strongroom_keys::TotpSecret;

use crate::Researcher;

/// A second factor that the site does not know of yet.
#[must_use]
pub struct PreparedSecondFactor {
    client: Arc<Client>,
    secret: TotpSecret,
}

impl Researcher {
    /// Makes the secret for an authenticator app, which is to replace any earlier one.
    pub fn prepare_second_factor(&self) -> Result<PreparedSecondFactor> {
        let client = self.client()?;
        client.identity()?;
        Ok(PreparedSecondFactor { client, secret: TotpSecret::generate() })
    }

    /// Lets the user log in without a code from now on, if the site allows that.
    pub fn remove_second_factor(&self) -> Result<()> {
        self.client()?.change_totp(TotpChange::Remove)
    }
}

impl PreparedSecondFactor {
    /// What the app must be given.
    pub fn secret(&self) -> &TotpSecret {
        &self.secret
    }

    /// The account that it is for.
    pub fn account(&self) -> &AccountName {
        &self.client.profile().account
    }

    /// Enrols it, given the first `code` that the app shows. That ends the account's other sessions.
    pub fn approve(self, code: Token) -> Result<()> {
        self.client.change_totp(TotpChange::Enroll { secret: self.secret, code })
    }
}
