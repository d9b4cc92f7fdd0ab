//! The auditor's files. Their names start with `auditor`, as `strongroom` may share the folder.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use strongroom_audit_protocol::Witness;
use strongroom_audit_protocol::auditor::Session;
use strongroom_common::{AccountName, FailureKind, Result};
use strongroom_keys::{PublicKey, Site, SiteBundle};
use strongroom_local::config;
use strongroom_local::files::{self, Readers};
use strongroom_local::versioned::Format;
use strongroom_transport::Address;

const CONFIG: &str = "auditor.toml";
const SITE: &str = "auditor-site.json";
const SESSION: &str = "auditor-session.json";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Config {
    name: AccountName,
    issuer: PublicKey,
    audit_service: Address,
}

#[derive(Serialize, Deserialize)]
struct SessionFile {
    session: Session,
}

impl Format for SessionFile {
    const NAME: &'static str = "strongroom-auditor-session";
    const VERSION: u32 = 1;
    const READERS: Readers = Readers::Owner;
}

/// Who the auditor is, and where.
pub(crate) struct Settings {
    pub(crate) name: AccountName,
    pub(crate) site: Site,
    pub(crate) audit_service: Address,
}

pub(crate) struct Home(PathBuf);

impl Home {
    pub(crate) fn locate() -> Result<Self> {
        strongroom_terminal::environment::home_folder().map(Self)
    }

    /// Runs `enroll`, and saves `settings` if it succeeds.
    ///
    /// What is likely to fail here is tried first, because `enroll` spends the invitation.
    pub(crate) fn save_after(
        &self,
        settings: &Settings,
        enroll: impl FnOnce() -> Result<Session>,
    ) -> Result<()> {
        let config = format!(
            "# Your account at the audit service.\nname = \"{}\"\n\n\
             # The issuer's public key. The certificates in {SITE} must lead to it.\nissuer = \"{}\"\n\n\
             # Where the audit service listens.\naudit_service = {}\n",
            settings.name,
            settings.site.issuer(),
            settings.audit_service.quote()?
        );
        files::create_private_folder(&self.0)?;
        self.keep_session(enroll()?)?;
        settings.site.bundle().replace(&self.0.join(SITE))?;
        files::replace(&self.0.join(CONFIG), config.as_bytes(), Readers::Owner)
    }

    pub(crate) fn settings(&self) -> Result<Settings> {
        let path = self.0.join(CONFIG);
        let Config { name, issuer, audit_service } =
            files::optional(config::load(&path))?.ok_or_else(|| {
                FailureKind::LoginRequired.because(format!(
                    "there is no {}; run `strongroom-audit enroll`, with an invitation unless you have enrolled already",
                    path.display()
                ))
            })?;
        let site = SiteBundle::load(&self.0.join(SITE))?.verify(&issuer)?;
        Ok(Settings { name, site, audit_service: audit_service.written_in(&path)? })
    }

    /// Each site has its own, since enrolling elsewhere must not forget what was seen here.
    pub(crate) fn witness(&self, site: &Site) -> Witness {
        Witness::at(self.0.join(format!("auditor-checkpoint-{}", site.id())))
    }

    /// A session file that cannot be used is as good as none: logging in replaces it.
    pub(crate) fn session(&self) -> Option<Session> {
        SessionFile::load(&self.0.join(SESSION)).ok().map(|file| file.session)
    }

    pub(crate) fn keep_session(&self, session: Session) -> Result<Session> {
        let file = SessionFile { session };
        file.replace(&self.0.join(SESSION))?;
        Ok(file.session)
    }

    pub(crate) fn forget_session(&self) -> Result<()> {
        files::remove(&self.0.join(SESSION))
    }
}
