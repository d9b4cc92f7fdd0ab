//! The one file that tells a newcomer where a site is, and how to know it.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use strongroom_audit_protocol::DEFAULT_BACKLOG_KIB;
use strongroom_common::files::Readers;
use strongroom_common::versioned::Format;
use strongroom_common::{AccountName, FailureKind, Result};
use strongroom_keys::{PublicKey, Site, SiteBundle};
use strongroom_transport::Address;

use crate::Profile;

/// Where the operator of a shared host leaves it for all of that host's users.
const INSTALLED: &str = "/etc/strongroom/invitation.json";

/// It is no secret, and the same for everyone. Whoever writes it chooses whom its reader trusts.
#[derive(Serialize, Deserialize)]
pub struct Invitation {
    /// The key to pin.
    pub issuer: PublicKey,
    /// A relative path starts at the file's folder.
    pub main_service: Address,
    /// Likewise.
    pub audit_service: Address,
    /// The certificates that lead from the issuer to both.
    pub site: SiteBundle,
}

impl Format for Invitation {
    const NAME: &'static str = "strongroom-invitation";
    const VERSION: u32 = 1;
    const READERS: Readers = Readers::Everyone;
}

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

    /// The site, and the addresses of its main service and its audit service.
    pub fn site(&self) -> Result<(Site, [Address; 2])> {
        if !self.is_named() && !Path::new(INSTALLED).exists() {
            return Err(FailureKind::Usage
                .because("ask for the site's invitation file, and name it with --invitation"));
        }
        let file = self.invitation.as_deref().unwrap_or(INSTALLED.as_ref());
        let Invitation { issuer, main_service, audit_service, site } = Invitation::load(file)?;
        let site = site.verify(self.issuer.as_ref().unwrap_or(&issuer))?;
        Ok((site, [main_service.written_in(file)?, audit_service.written_in(file)?]))
    }

    /// A profile with the usual settings.
    pub fn profile(&self, account: AccountName) -> Result<Profile> {
        let (site, [main_service, audit_service]) = self.site()?;
        Ok(Profile {
            account,
            site,
            main_service,
            audit_service,
            audit_backlog_kib: DEFAULT_BACKLOG_KIB,
            idle_timeout: None,
            memory: None,
        })
    }
}
