//! The service's settings, as `init` takes them and `config.toml` keeps them.

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use strongroom_bucket::{BucketSettings, PackLocation};
use strongroom_common::{FailureKind, Result};
use strongroom_daemon::WebSettings;
use strongroom_keys::PublicKey;
use strongroom_local::config;
use strongroom_transport::Address;

/// Where the service usually listens for other hosts.
pub const USUAL_LISTEN: &str = "0.0.0.0:8740";
/// Where it usually serves `/health` and `/metrics`.
pub const USUAL_MONITOR: &str = "127.0.0.1:8743";

/// The service's settings. A relative path starts at its folder.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    /// The issuer's public key, to which the site's certificates must lead.
    pub issuer: PublicKey,
    /// Where clients on this host connect.
    pub socket: PathBuf,
    /// Where those on other hosts do, under TLS.
    pub listen: Option<SocketAddr>,
    /// Where the audit service listens.
    pub audit_service: Address,
    /// The folder for all vaults' ciphertext.
    pub store: PathBuf,
    /// Where new packs go.
    #[serde(default)]
    pub packs: PackLocation,
    /// S3-compatible storage for packs.
    pub bucket: Option<BucketSettings>,
    /// How many KiB of events may wait for the audit service before new actions are refused.
    #[serde(default = "default_backlog")]
    pub audit_backlog_kib: NonZeroU32,
    /// Where to serve `/health` and `/metrics`.
    pub monitor: Option<WebSettings>,
    /// Whether the folder may be on NFS or the like. If it is not set, that only draws a warning.
    pub allow_network_disk: Option<bool>,
}

fn default_backlog() -> NonZeroU32 {
    strongroom_audit_protocol::DEFAULT_BACKLOG_KIB
}

impl Settings {
    /// Reads a config, and resolves its paths.
    pub fn load(path: &Path) -> Result<Self> {
        let mut settings: Self = config::load(path)?;
        for written in [&mut settings.socket, &mut settings.store] {
            *written = config::resolve(path, written)?;
        }
        settings.audit_service = settings.audit_service.written_in(path)?;
        settings.monitor.iter_mut().try_for_each(|monitor| monitor.settle("the monitor", path))?;
        match &mut settings.bucket {
            Some(bucket) => bucket.settle(path)?,
            None if settings.packs == PackLocation::Bucket => {
                let message = format!("{} sends packs to a bucket, but has no [bucket]", path.display());
                return Err(FailureKind::Invalid.because(message));
            }
            None => {}
        }
        Ok(settings)
    }

    /// The certificates and keys that it names.
    pub(crate) fn named_files(&self) -> impl Iterator<Item = &PathBuf> {
        self.monitor
            .iter()
            .flat_map(WebSettings::files)
            .chain(self.bucket.iter().flat_map(BucketSettings::files))
    }

    /// Everything but the issuer.
    pub(crate) fn to_toml(&self) -> Result<String> {
        Ok(format!(
            "# Where clients on this host connect.\nsocket = {}\n\n\
             # Where those on other hosts do. The service makes its own TLS certificates for this.\n{}\n\n\
             # Where the audit service listens: HOST:PORT, or its socket's path.\naudit_service = {}\n\n\
             # All vaults' ciphertext. Nothing but this service should touch it.\nstore = {}\n\n\
             # Where new packs go: \"folder\" or \"bucket\". `strongroomd packs move` takes the others there.\n\
             packs = \"{}\"\n\n\
             # How many KiB of events may wait for the audit service before new actions are refused.\n\
             audit_backlog_kib = {}\n\n\
             # /health and /metrics. Beyond loopback they need a certificate chain and its key, as PEM files.\n{}\n\
             # S3-compatible storage for packs.\n{}",
            config::quote(&self.socket)?,
            config::optional_line("listen", self.listen, USUAL_LISTEN),
            self.audit_service.quote()?,
            config::quote(&self.store)?,
            self.packs.name(),
            self.audit_backlog_kib,
            WebSettings::to_toml(self.monitor.as_ref(), "monitor", USUAL_MONITOR)?,
            BucketSettings::to_toml(self.bucket.as_ref())?,
        ))
    }
}
