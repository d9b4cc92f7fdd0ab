//! The service's settings, as `init` takes them and `config.toml` keeps them.

use std::num::NonZeroU32;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use strongroom_common::{Result, config};
use strongroom_keys::PublicKey;

#[derive(clap::Args, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    /// The issuer's public key, to which the site's certificates must lead
    #[arg(long, value_name = "KEY")]
    pub(crate) issuer: PublicKey,
    /// Where to listen; a relative path starts at FOLDER
    #[arg(long, value_name = "PATH", default_value = strongroom_api::DEFAULT_SOCKET)]
    pub(crate) socket: PathBuf,
    /// Where the audit service listens
    #[arg(long, value_name = "PATH", default_value = strongroom_audit_protocol::DEFAULT_SOCKET)]
    pub(crate) audit_socket: PathBuf,
    /// The folder for all vaults' ciphertext
    #[arg(long, value_name = "PATH", default_value = "store")]
    pub(crate) store: PathBuf,
    /// How many KiB of events may wait for the audit service before new actions are refused
    #[arg(long, value_name = "KIB", default_value_t = strongroom_audit_protocol::DEFAULT_BACKLOG_KIB)]
    #[serde(default = "default_backlog")]
    pub(crate) audit_backlog_kib: NonZeroU32,
}

fn default_backlog() -> NonZeroU32 {
    strongroom_audit_protocol::DEFAULT_BACKLOG_KIB
}

impl Settings {
    pub(crate) fn load(path: &Path) -> Result<Self> {
        let mut settings: Self = config::load(path)?;
        for written in [&mut settings.socket, &mut settings.audit_socket, &mut settings.store] {
            *written = config::resolve(path, written)?;
        }
        Ok(settings)
    }

    /// Everything but the issuer.
    pub(crate) fn to_toml(&self) -> Result<String> {
        Ok(format!(
            "# Where clients connect.\nsocket = {}\n\n\
             # Where the audit service listens.\naudit_socket = {}\n\n\
             # All vaults' ciphertext. Nothing but this service should touch it.\nstore = {}\n\n\
             # How many KiB of events may wait for the audit service before new actions are refused.\n\
             audit_backlog_kib = {}\n",
            config::quote(&self.socket)?,
            config::quote(&self.audit_socket)?,
            config::quote(&self.store)?,
            self.audit_backlog_kib
        ))
    }
}
