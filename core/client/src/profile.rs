//! A user's `config.toml`, with the site that it pins.

use std::num::NonZeroU32;
use std::time::Duration;

use serde::Deserialize;
use strongroom_audit_protocol::{DEFAULT_BACKLOG_KIB, Intake};
use strongroom_common::{AccountName, Context, FailureKind, Reason, Result, SiteId, parse_span, size};
use strongroom_keys::{PublicKey, Service, Site, SiteBundle};
use strongroom_local::config;
use strongroom_local::files::{self, Readers};
use strongroom_local::versioned::Format;
use strongroom_transport::{Address, Endpoint};

use crate::Home;
use crate::home::SITE;

const CONFIG: &str = "config.toml";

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
    outage_wait: Option<String>,
    local_journal_limit: Option<String>,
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
    /// How long a program's call waits for a main service that is away.
    pub outage_wait: Option<Duration>,
    /// How many bytes of changes a mount may keep on this computer while the main service is away.
    pub local_journal_limit: Option<u64>,
}

impl Profile {
    /// After a second invitation, which changes the addresses and cannot change whom a folder trusts.
    pub fn updated_by(self, offered: Self) -> Result<Self> {
        let Self { site, main_service, audit_service, .. } = offered;
        Ok(Self { site: self.site.follow(site.bundle())?, main_service, audit_service, ..self })
    }

    /// The way to the main service.
    pub fn endpoint(&self) -> Endpoint {
        Endpoint::of(&self.site, Service::Main, &self.main_service)
    }

    /// The way to the audit service.
    pub fn intake(&self) -> Intake {
        Intake::new(&self.audit_service, self.site.clone())
    }
}

impl Home {
    /// The profile, or `None` before the user has registered.
    pub fn registered_profile(&self) -> Result<Option<Profile>> {
        let path = self.path().join(CONFIG);
        let Some(written) = files::optional(config::load::<Config>(&path))? else { return Ok(None) };
        let site = SiteBundle::load(&self.path().join(SITE))?.verify(&written.issuer)?;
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
            outage_wait: written
                .outage_wait
                .as_deref()
                .map(parse_span)
                .transpose()
                .context(|| format!("cannot use outage_wait in {}", path.display()))?,
            local_journal_limit: written
                .local_journal_limit
                .as_deref()
                .map(size::parse)
                .transpose()
                .context(|| format!("cannot use local_journal_limit in {}", path.display()))?,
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
            let folder = self.path().display();
            Reason::NotRegistered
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
             # The memory that each mount may use, from 128MiB up.\n{}\n\n\
             # How long a program waits for a main service that is away, before its call fails.\n{}\n\n\
             # How much a mount keeps on this computer meanwhile, encrypted, before writers wait too.\n{}\n",
            profile.account,
            profile.site.issuer(),
            profile.site.id(),
            profile.main_service.quote()?,
            profile.audit_service.quote()?,
            profile.audit_backlog_kib,
            config::optional_line(
                "idle_timeout",
                profile.idle_timeout.map(|idle| format!("{}s", idle.as_secs())),
                "30m"
            ),
            config::optional_line("memory", profile.memory, "512MiB"),
            config::optional_line(
                "outage_wait",
                profile.outage_wait.map(|wait| format!("{}s", wait.as_secs())),
                "30m"
            ),
            config::optional_line("local_journal_limit", profile.local_journal_limit, "1GiB"),
        );
        profile.site.bundle().replace(&self.path().join(SITE))?;
        files::replace(&self.path().join(CONFIG), config.as_bytes(), Readers::Owner)
    }
}
