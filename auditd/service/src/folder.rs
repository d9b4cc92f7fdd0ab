//! The files in the service's folder.

use std::path::PathBuf;

use strongroom_common::Result;
use strongroom_common::ballast::Ballast;
use strongroom_daemon::ServiceFolder;
use strongroom_keys::{Identity, Service};

use crate::config::{Config, FirstSettings};
use crate::log::Log;

pub(crate) const KEY: &str = "audit.key";
pub(crate) const DATABASE: &str = "audit.db";

pub(crate) struct Folder(pub(crate) ServiceFolder);

impl Folder {
    pub(crate) fn at(path: PathBuf) -> Self {
        Self(ServiceFolder::new(path, Service::Audit, KEY, DATABASE))
    }

    pub(crate) fn create(&self, settings: &FirstSettings) -> Result<Identity> {
        self.0.create(&settings.issuer, &settings.to_toml()?, |identity| {
            Log::create(self.0.database(), identity)
        })
    }

    pub(crate) fn config(&self) -> Result<Config> {
        Config::load(&self.0.config())
    }

    pub(crate) fn open_log(&self, config: &Config) -> Result<Log> {
        let (site, identity) = self.0.certified_identity(&config.issuer)?;
        Log::open(self.0.database(), Ballast::in_folder(self.0.path()), site, identity)
    }
}
