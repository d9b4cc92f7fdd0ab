//! The names in the service's folder.

use std::path::PathBuf;

use strongroom_daemon::ServiceFolder;
use strongroom_keys::Service;

pub(crate) const REGISTRY: &str = "registry.db";
pub(crate) const KEY: &str = "main.key";

/// The main service's folder at `path`, which need not exist yet.
pub fn service_folder(path: PathBuf) -> ServiceFolder {
    ServiceFolder::new(path, Service::Main, KEY, REGISTRY)
}
