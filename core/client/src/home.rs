//! The folder with a user's identity, pins and settings.

use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use strongroom_api::Session;
use strongroom_api::escrow::Certificates;
use strongroom_audit_protocol::{DEFAULT_BACKLOG_KIB, Intake};
use strongroom_common::files::{self, Readers};
use strongroom_common::passphrase::PassphraseSource;
use strongroom_common::versioned::Format;
use strongroom_common::{AccountName, Context, FailureKind, Result, SiteId, config, parse_span, size};
use strongroom_escrow::{CertifiedRoster, RosterMark};
use strongroom_keys::{Identity, KeyFile, Keyholder, PublicKey, Service, Site, SiteBundle, locking_token};
use strongroom_token::Token;
use strongroom_transport::{Address, Endpoint};

const CONFIG: &str = "config.toml";
const SITE: &str = "site.json";
const ROSTER: &str = "roster.json";
const SESSION: &str = "session.json";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Config {
    account: AccountName,
    issuer: PublicKey,
    site: SiteId,
    main_service: Address,
    audit_service: Address,
    audit_backlog_kib: Option<NonZeroU32>,
    idle_timeout: Option<String>,
    memory: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct SessionFile {
    session: Session,
}

impl Format for SessionFile {
    const NAME: &'static str = "strongroom-session";
    const VERSION: u32 = 1;
    const READERS: Readers = Readers::Owner;
}

/// Who the user is, and where.
#[derive(Clone)]
pub struct Profile {
    /// Their account.
    pub account: AccountName,
    /// Their site, checked against the pinned issuer.
    pub site: Site,
    /// Where the main service listens.
    pub main_service: Address,
    /// Where the audit service listens.
    pub audit_service: Address,
    /// How many KiB of events may wait for the audit service.
    pub audit_backlog_kib: NonZeroU32,
    /// How long a mount may go unused before it locks.
    pub idle_timeout: Option<Duration>,
    /// How many bytes of memory a mount may use.
    pub memory: Option<u64>,
}

impl Profile {
    /// The way to the main service.
    pub fn endpoint(&self) -> Endpoint {
        Endpoint::of(&self.site, Service::Main, &self.main_service)
    }

    /// The way to the audit service.
    pub fn intake(&self) -> Intake {
        Intake::new(&self.audit_service, self.site.clone())
    }
}

/// `$STRONGROOM_HOME`, or else `strongroom` among the user's settings.
#[derive(Clone)]
pub struct Home(PathBuf);

impl Home {
    /// Finds the folder, which need not exist yet.
    pub fn locate() -> Result<Self> {
        config::home_folder().map(Self)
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

    /// Asks for the passphrase, or for the PIN of the YubiKey that it is locked to, and opens the identity.
    pub fn unlock(&self, passphrase: &PassphraseSource, account: &AccountName) -> Result<Identity> {
        let path = self.identity_file();
        let Some((serial, locked)) = locking_token(&path)? else {
            return Identity::unlock(&path, passphrase, account.as_str());
        };
        let open = || Identity::from_secret_text(&Token::open(serial, passphrase)?.decrypt(&locked)?);
        open().context(|| format!("cannot unlock {}, which is locked to YubiKey {serial}", path.display()))
    }

    /// The profile, or `None` before the user has registered.
    pub fn registered_profile(&self) -> Result<Option<Profile>> {
        let path = self.0.join(CONFIG);
        let Some(written) = files::optional(config::load::<Config>(&path))? else { return Ok(None) };
        let site = SiteBundle::load(&self.0.join(SITE))?.verify(&written.issuer)?;
        if site.id() != written.site {
            let message =
                format!("{SITE} is for site {}, but {} pins {}", site.id(), path.display(), written.site);
            return Err(FailureKind::Integrity.because(message));
        }
        Ok(Some(Profile {
            account: written.account,
            site,
            main_service: written.main_service.written_in(&path)?,
            audit_service: written.audit_service.written_in(&path)?,
            audit_backlog_kib: written.audit_backlog_kib.unwrap_or(DEFAULT_BACKLOG_KIB),
            idle_timeout: written
                .idle_timeout
                .as_deref()
                .map(parse_span)
                .transpose()
                .context(|| format!("cannot use idle_timeout in {}", path.display()))?,
            memory: written
                .memory
                .as_deref()
                .map(size::parse)
                .transpose()
                .context(|| format!("cannot use memory in {}", path.display()))?,
        }))
    }

    /// The profile.
    pub fn profile(&self) -> Result<Profile> {
        self.registered_profile()?.ok_or_else(|| {
            let folder = self.0.display();
            FailureKind::LoginRequired
                .because(format!("there is no account in {folder}; run `strongroom register`"))
        })
    }

    /// Pins the site and saves the settings.
    pub fn save_profile(&self, profile: &Profile) -> Result<()> {
        let config = format!(
            "account = \"{}\"\n\n\
             # The certificates in {SITE} must lead to this issuer, and be for this site.\n\
             issuer = \"{}\"\nsite = \"{}\"\n\n\
             # Where the services listen: HOST:PORT, or a socket's path. A relative one starts at this file's folder.\n\
             main_service = {}\naudit_service = {}\n\n\
             # How many KiB of events may wait for the audit service before a mount refuses new actions.\n\
             audit_backlog_kib = {}\n\n\
             # Lock a mount that has gone unused for this long.\n{}\n\n\
             # The memory that each mount may use, from 128MiB up.\n{}\n",
            profile.account,
            profile.site.issuer(),
            profile.site.id(),
            profile.main_service.quote()?,
            profile.audit_service.quote()?,
            profile.audit_backlog_kib,
            profile.idle_timeout.map_or("# idle_timeout = \"30m\"".to_owned(), |idle| format!(
                "idle_timeout = \"{}s\"",
                idle.as_secs()
            )),
            profile
                .memory
                .map_or("# memory = \"512MiB\"".to_owned(), |bytes| format!("memory = \"{bytes}\"")),
        );
        profile.site.bundle().replace(&self.0.join(SITE))?;
        files::replace(&self.0.join(CONFIG), config.as_bytes(), Readers::Owner)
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
