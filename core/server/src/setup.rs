//! Makes the service's folder.

use std::path::{Path, PathBuf};

use strongroom_audit_protocol::DEFAULT_SOCKET as AUDIT_SOCKET;
use strongroom_common::Result;
use strongroom_daemon::ServiceFolder;
use strongroom_keys::PublicIdentity;
use strongroom_local::files;

use crate::config::Settings;
use crate::registry;

/// What tells an audit service's folder.
const AUDIT_DATABASE: &str = "audit.db";

/// Makes the service's key, its config, an empty registry and the store. Returns the keys to be certified.
pub fn init(folder: &ServiceFolder, settings: &Settings) -> Result<PublicIdentity> {
    let allow_network_disk = settings.allow_network_disk == Some(true);
    if !allow_network_disk {
        folder.require_local_disk()?;
    }
    // One elsewhere is the likeliest to fail, so it is made before anything else is.
    if settings.store.is_absolute() && !settings.store.starts_with(std::path::absolute(folder.path())?) {
        files::create_private_folder(&settings.store)?;
    }
    let identity = folder.create(&settings.issuer, allow_network_disk, &settings.to_toml()?, |_| {
        registry::create(folder.database())
    })?;
    files::create_private_folder(&Settings::load(&folder.config())?.store).map(|()| identity.public())
}

/// A guess at the audit service's socket. Outside the packaged set-up it is in the only audit service's
/// folder beside this one, or else in `FOLDER-audit`.
pub fn likely_audit_socket(folder: &ServiceFolder) -> Result<PathBuf> {
    if folder.is_packaged() {
        return Ok(AUDIT_SOCKET.into());
    }
    let own: PathBuf = std::path::absolute(folder.path())?.components().collect();
    let beside = own.parent().and_then(|above| Path::read_dir(above).ok()).into_iter().flatten().flatten();
    let found: Vec<_> =
        beside.map(|entry| entry.path()).filter(|other| other.join(AUDIT_DATABASE).exists()).collect();
    let audit_folder = match &found[..] {
        [only] => only.clone(),
        _ => format!("{}-audit", own.display()).into(),
    };
    Ok(audit_folder.join(folder.choose_socket(AUDIT_SOCKET)))
}
