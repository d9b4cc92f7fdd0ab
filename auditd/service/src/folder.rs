//! The files in the service's folder.

use std::path::{Path, PathBuf};

use serde::Deserialize;
use strongroom_audit_protocol::DEFAULT_SOCKET;
use strongroom_common::ballast::Ballast;
use strongroom_common::{Result, config};
use strongroom_daemon::ServiceFolder;
use strongroom_keys::{Identity, PublicKey, Service};

use crate::log::Log;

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

pub(crate) struct Folder(pub(crate) ServiceFolder);

impl Folder {
    pub(crate) fn at(path: PathBuf) -> Self {
        Self(ServiceFolder::new(path, Service::Audit, "audit.key", "audit.db"))
    }

    pub(crate) fn create(&self, issuer: &PublicKey, socket: &Path) -> Result<Identity> {
        let settings =
            format!("# Where senders and auditors connect.\nsocket = {}\n", config::quote(socket)?);
        self.0.create(issuer, &settings, |identity| Log::create(self.0.database(), identity))
    }

    pub(crate) fn config(&self) -> Result<Config> {
        let path = self.0.config();
        let written: Config = config::load(&path)?;
        Ok(Config { socket: config::resolve(&path, &written.socket)?, ..written })
    }

    pub(crate) fn open_log(&self, config: &Config) -> Result<Log> {
        let (site, identity) = self.0.certified_identity(&config.issuer)?;
        Log::open(self.0.database(), Ballast::in_folder(self.0.path()), site, identity)
    }
}
