//! The folder with a user's identity, pins and settings.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use strongroom_api::Session;
use strongroom_api::escrow::Certificates;
use strongroom_common::{AccountName, Context, Dialogue, FailureKind, Result};
use strongroom_escrow::{CertifiedRoster, RosterMark};
use strongroom_keys::{Identity, KeyFile, Keyholder, Site, SiteBundle, locking_token};
use strongroom_local::files::{self, Readers};
use strongroom_local::versioned::Format;
use strongroom_token::HardwareToken;

pub(crate) const SITE: &str = "site.json";
const ROSTER: &str = "roster.json";
const SESSION: &str = "session.json";

#[derive(Serialize, Deserialize)]
struct SessionFile {
    session: Session,
}

impl Format for SessionFile {
    const NAME: &'static str = "strongroom-session";
    const VERSION: u32 = 1;
    const READERS: Readers = Readers::Owner;
}

/// A user's Strongroom folder.
#[derive(Clone)]
pub struct Home(PathBuf);

impl Home {
    /// The folder in it that has the local journals.
    pub const LOCAL_JOURNALS: &str = "unsaved";

    /// The folder need not exist yet.
    pub fn at(folder: impl AsRef<Path>) -> Result<Self> {
        Ok(Self(std::path::absolute(folder)?))
    }

    /// A folder of the same kind inside this one.
    #[must_use]
    pub fn within(&self, relative: impl AsRef<Path>) -> Self {
        Self(self.0.join(relative))
    }

    /// The folder's absolute path.
    pub fn path(&self) -> &Path {
        &self.0
    }

    /// The user's private keys, under their passphrase or locked to their YubiKey.
    pub fn identity_file(&self) -> PathBuf {
        self.0.join("identity.age")
    }

    /// Their public keys.
    pub fn public_keys_file(&self) -> PathBuf {
        self.0.join("public.json")
    }

    /// The key to which delegations for this computer are sealed.
    pub fn receiving_key_file(&self) -> PathBuf {
        self.0.join("receiving.key")
    }

    /// Whether a YubiKey opens the identity, and not a passphrase.
    pub fn is_locked_to_token(&self) -> bool {
        matches!(locking_token(&self.identity_file()), Ok(Some(_)))
    }

    /// Asks for the passphrase, or for the PIN of the YubiKey that it is locked to, and opens the identity.
    pub fn unlock(&self, dialogue: &Arc<dyn Dialogue>, account: &AccountName) -> Result<Identity> {
        let path = self.identity_file();
        let Some((serial, locked)) = locking_token(&path)? else {
            return Identity::unlock(&path, &**dialogue, account.as_str());
        };
        let open =
            || Identity::from_secret_text(&HardwareToken::open(serial, dialogue.clone())?.decrypt(&locked)?);
        open().context(|| format!("cannot unlock {}, which is locked to YubiKey {serial}", path.display()))
    }

    /// The site as the service offers it, if that leads to the pinned issuer. A newer site key is kept.
    pub fn follow_site(&self, known: &Site, offered: &SiteBundle) -> Result<Site> {
        let site = known.follow(offered)?;
        if site.certificate().generation > known.certificate().generation {
            offered.replace(&self.0.join(SITE))?;
        }
        Ok(site)
    }

    /// The escrow groups that the service offers, if the site key has signed them and none newer have been seen here.
    pub fn follow_roster(&self, known: &Site, offered: &Certificates) -> Result<(Site, CertifiedRoster)> {
        let (site, file) = (self.follow_site(known, &offered.site)?, self.0.join(ROSTER));
        let signed = offered
            .roster
            .as_ref()
            .ok_or_else(|| FailureKind::Denied.because("this site has no escrow groups yet"))?;
        let seen = files::optional(RosterMark::load(&file))?;
        let roster = CertifiedRoster::verify(signed, &site, seen)?;
        if seen != Some(roster.mark()) {
            roster.mark().replace(&file)?;
        }
        Ok((site, roster))
    }

    /// The last session that was kept, which may have ended. A file that cannot be used is as
    /// good as none: logging in replaces it.
    pub fn session(&self) -> Option<Session> {
        SessionFile::load(&self.0.join(SESSION)).ok().map(|file| file.session)
    }

    pub(crate) fn keep_session(&self, session: Option<&Session>) -> Result<()> {
        match session {
            Some(session) => SessionFile { session: session.clone() }.replace(&self.0.join(SESSION)),
            None => files::remove(&self.0.join(SESSION)),
        }
    }
}
