//! The options that name an invitation.

use std::path::{Path, PathBuf};

use strongroom_client::{Invited, Profile};
use strongroom_common::{AccountName, FailureKind, Result};
use strongroom_keys::PublicKey;

/// Where the operator of a shared host leaves it for all of that host's users.
const INSTALLED: &str = "/etc/strongroom/invitation.json";

/// The options that say which site to join.
#[derive(Debug, clap::Args)]
pub struct Joining {
    /// The site's invitation, from someone you trust [default: /etc/strongroom/invitation.json]
    #[arg(long, value_name = "FILE")]
    invitation: Option<PathBuf>,
    /// Refuse the invitation unless it is this issuer's
    #[arg(long, value_name = "KEY")]
    issuer: Option<PublicKey>,
}

impl Joining {
    /// Whether the command line names an invitation.
    pub fn is_named(&self) -> bool {
        self.invitation.is_some()
    }

    /// Reads and checks it.
    pub fn invited(&self) -> Result<Invited> {
        if !self.is_named() && !Path::new(INSTALLED).exists() {
            return Err(FailureKind::Usage
                .because("ask for the site's invitation file, and name it with --invitation"));
        }
        Invited::by(self.invitation.as_deref().unwrap_or(INSTALLED.as_ref()), self.issuer.as_ref())
    }

    /// The same, unless none is named and none is installed.
    pub fn at_hand(&self) -> Result<Option<Invited>> {
        (self.is_named() || Path::new(INSTALLED).exists()).then(|| self.invited()).transpose()
    }

    /// A profile with the usual settings.
    pub fn profile(&self, account: AccountName) -> Result<Profile> {
        Ok(self.invited()?.profile(account))
    }
}
