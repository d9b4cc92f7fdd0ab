//! The files in the service's folder.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use strongroom_common::files::{self, Readers};
use strongroom_common::versioned::Format;
use strongroom_common::{Context, FailureKind, Result, config};
use strongroom_daemon::load_site;
use strongroom_keys::{Identity, KeyFile, PublicIdentity, PublicKey, Service, Site, SiteBundle};

use crate::log::Log;

pub(crate) const DEFAULT_SOCKET: &str = "/run/strongroom-audit/audit.sock";

const KEY: &str = "audit.key";
const PUBLIC_KEY: &str = "public.json";
const CONFIG: &str = "config.toml";
const DATABASE: &str = "audit.db";
const SITE: &str = "site.json";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Config {
    pub(crate) issuer: PublicKey,
    #[serde(default = "default_socket")]
    pub(crate) socket: PathBuf,
}

fn default_socket() -> PathBuf {
    DEFAULT_SOCKET.into()
}

pub(crate) struct Folder(PathBuf);

impl Folder {
    pub(crate) fn at(path: PathBuf) -> Self {
        Self(path)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.0
    }

    pub(crate) fn database(&self) -> PathBuf {
        self.0.join(DATABASE)
    }

    /// Makes everything but the site's certificates, and returns the key that they must certify.
    pub(crate) fn create(&self, issuer: &PublicKey, socket: &Path) -> Result<PublicIdentity> {
        let config = format!(
            "# The issuer's public key. The certificates in {SITE} must lead to it.\n\
             issuer = \"{issuer}\"\n\n\
             # Where senders and auditors connect. A relative path starts at this file's folder.\n\
             socket = {}\n",
            config::quote(socket)?
        );
        let mut wanted = [KEY, DATABASE, PUBLIC_KEY, CONFIG].into_iter().map(|name| self.0.join(name));
        if let Some(taken) = wanted.find(|path| path.symlink_metadata().is_ok()) {
            let message = format!("{} exists already; nothing was changed", taken.display());
            return Err(FailureKind::Conflict.because(message));
        }
        files::create_private_folder(&self.0)?;
        self.make_private_if_empty().context(|| format!("cannot use {}", self.0.display()))?;

        let identity = Identity::generate();
        identity.create_unlocked(&self.0.join(KEY))?;
        identity.public().create(&self.0.join(PUBLIC_KEY))?;
        Log::create(&self.database(), &identity)?;
        files::create(&self.0.join(CONFIG), config.as_bytes(), Readers::Everyone)?;
        Ok(identity.public())
    }

    /// A folder with other things in it may be shared on purpose. The key and the log are 0600 anyway.
    fn make_private_if_empty(&self) -> std::io::Result<()> {
        match self.0.read_dir()?.next() {
            None => fs::set_permissions(&self.0, Permissions::from_mode(0o700)),
            Some(_) => Ok(()),
        }
    }

    pub(crate) fn config(&self) -> Result<Config> {
        let path = self.0.join(CONFIG);
        let written: Config = config::load(&path)?;
        Ok(Config { socket: config::resolve(&path, &written.socket)?, ..written })
    }

    /// The site, without touching the private key.
    pub(crate) fn site(&self, issuer: &PublicKey) -> Result<Site> {
        SiteBundle::load(&self.certificates()?)?.verify(issuer)
    }

    pub(crate) fn open_log(&self, config: &Config) -> Result<Log> {
        let identity = Identity::load_unlocked(&self.0.join(KEY))?;
        let site = load_site(&self.certificates()?, &config.issuer, Service::Audit, &identity)?;
        Log::open(&self.database(), site, identity)
    }

    pub(crate) fn how_to_get_certified(&self) -> String {
        format!(
            "have the site-key admin certify {} (`strongroom-ceremony site certify-service`), \
             and put the site's bundle at {}",
            self.0.join(PUBLIC_KEY).display(),
            self.0.join(SITE).display()
        )
    }

    fn certificates(&self) -> Result<PathBuf> {
        let path = self.0.join(SITE);
        if let Ok(false) = path.try_exists() {
            let message = format!("there is no {SITE}: {}", self.how_to_get_certified());
            return Err(FailureKind::NotFound.because(message));
        }
        Ok(path)
    }
}
