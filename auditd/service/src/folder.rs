//! The files in the service's folder.

use std::path::PathBuf;

use strongroom_common::Result;
use strongroom_daemon::ServiceFolder;
use strongroom_keys::{Identity, Service};
use strongroom_local::ballast::Ballast;

use crate::config::{Config, FirstSettings};
use crate::log::Log;

pub(crate) const KEY: &str = "audit.key";
pub(crate) const DATABASE: &str = "audit.db";

/// The folder that holds an audit service's key, config and log.
pub struct Folder(pub(crate) ServiceFolder);

impl Folder {
    /// The one at `path`, which need not exist yet.
    pub fn at(path: PathBuf) -> Self {
        Self(ServiceFolder::new(path, Service::Audit, KEY, DATABASE))
    }

    /// What it has in common with any daemon's folder.
    pub fn common(&self) -> &ServiceFolder {
        &self.0
    }

    /// Makes the key, the config and an empty log. The service starts once that key is certified.
    pub fn create(&self, settings: &FirstSettings) -> Result<Identity> {
        self.0.create(&settings.issuer, settings.allow_network_disk, &settings.to_toml()?, |identity| {
            Log::create(self.0.database(), identity)
        })
    }

    /// Reads its config.
    pub fn config(&self) -> Result<Config> {
        Config::load(&self.0.config())
    }

    pub(crate) fn open_log(&self, config: &Config) -> Result<Log> {
        let (site, identity) = self.0.certified_identity(&config.issuer)?;
        Log::open(self.0.database(), Ballast::in_folder(self.0.path()), site, identity)
    }
}
