//! The one file that tells a newcomer where a site is, and how to know it.

use std::path::Path;

use serde::{Deserialize, Serialize};
use strongroom_audit_protocol::DEFAULT_BACKLOG_KIB;
use strongroom_common::{AccountName, Result};
use strongroom_keys::{PublicKey, Site, SiteBundle};
use strongroom_local::files::Readers;
use strongroom_local::versioned::Format;
use strongroom_transport::Address;

use crate::Profile;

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

/// An invitation whose certificates have been checked.
#[derive(Clone)]
pub struct Invited {
    /// The site.
    pub site: Site,
    /// Where its main service listens.
    pub main_service: Address,
    /// Where its audit service listens.
    pub audit_service: Address,
}

impl Invited {
    /// Reads an invitation. It is refused unless it is the `expected` issuer's, if one is named.
    pub fn by(file: &Path, expected: Option<&PublicKey>) -> Result<Self> {
        Self::in_file(Invitation::load(file)?, file, expected)
    }

    /// The same for one that has been read from `file`.
    pub fn in_file(invitation: Invitation, file: &Path, expected: Option<&PublicKey>) -> Result<Self> {
        let Invitation { issuer, main_service, audit_service, site } = invitation;
        Ok(Self {
            site: site.verify(expected.unwrap_or(&issuer))?,
            main_service: main_service.written_in(file)?,
            audit_service: audit_service.written_in(file)?,
        })
    }

    /// The same from the file's contents, as a browser gives them.
    pub fn by_contents(bytes: &[u8]) -> Result<Self> {
        let Invitation { issuer, main_service, audit_service, site } = Invitation::from_json(bytes)?;
        if [&main_service, &audit_service]
            .iter()
            .any(|address| matches!(address, Address::Socket(path) if path.is_relative()))
        {
            return Err(strongroom_common::FailureKind::Invalid.because(
                "it names its services by paths from its own folder, so it cannot be used as a copy",
            ));
        }
        Ok(Self { site: site.verify(&issuer)?, main_service, audit_service })
    }

    /// Only the site of an invitation's contents.
    pub fn site_in(bytes: &[u8]) -> Result<Site> {
        let Invitation { issuer, site, .. } = Invitation::from_json(bytes)?;
        site.verify(&issuer)
    }

    /// A profile with the usual settings.
    pub fn profile(self, account: AccountName) -> Profile {
        let Self { site, main_service, audit_service } = self;
        Profile {
            account,
            site,
            main_service,
            audit_service,
            audit_backlog_kib: DEFAULT_BACKLOG_KIB,
            idle_timeout: None,
            outage_wait: None,
            local_journal_limit: None,
            memory: None,
        }
    }
}
