//! The service's `config.toml`.

use std::net::SocketAddr;
use std::num::{NonZeroU64, NonZeroUsize};
use std::path::{Path, PathBuf};

use serde::Deserialize;
use strongroom_audit_protocol::DEFAULT_SOCKET;
use strongroom_common::{Context, FailureKind, Result, config};
use strongroom_keys::PublicKey;

pub(crate) const DEFAULT_CONSOLE: &str = "127.0.0.1:8742";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Config {
    pub(crate) issuer: PublicKey,
    #[serde(default = "default_socket")]
    pub(crate) socket: PathBuf,
    #[serde(default)]
    pub(crate) console: Console,
    #[serde(default)]
    pub(crate) alerts: Thresholds,
    #[serde(default)]
    pub(crate) webhook: Vec<Webhook>,
    #[serde(default)]
    pub(crate) syslog: Vec<Syslog>,
}

fn default_socket() -> PathBuf {
    DEFAULT_SOCKET.into()
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Console {
    pub(crate) listen: SocketAddr,
    certificate: Option<PathBuf>,
    key: Option<PathBuf>,
}

impl Default for Console {
    fn default() -> Self {
        Self { listen: DEFAULT_CONSOLE.parse().expect("it is an address"), certificate: None, key: None }
    }
}

impl Console {
    pub(crate) fn tls(&self) -> Option<(&Path, &Path)> {
        self.certificate.as_deref().zip(self.key.as_deref())
    }
}

#[derive(Clone, Copy, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Thresholds {
    pub(crate) failed_logins: NonZeroUsize,
    pub(crate) bulk_files: NonZeroU64,
    pub(crate) bulk_mib: NonZeroU64,
    pub(crate) low_disk_percent: u8,
}

impl Default for Thresholds {
    fn default() -> Self {
        Self {
            failed_logins: const { NonZeroUsize::new(5).unwrap() },
            bulk_files: const { NonZeroU64::new(5000).unwrap() },
            bulk_mib: const { NonZeroU64::new(20 << 10).unwrap() },
            low_disk_percent: strongroom_common::ballast::LOW_PERCENT,
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Webhook {
    /// The URL is often the hook's only secret, and anyone may read the config.
    pub(crate) url_file: PathBuf,
    pub(crate) authorities: Option<PathBuf>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Syslog {
    /// `HOST:PORT`.
    pub(crate) address: String,
    pub(crate) send: Sent,
    /// Unless it is said, TLS is used for any host but this one.
    pub(crate) tls: Option<bool>,
    pub(crate) authorities: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Sent {
    Alerts,
    Records,
}

impl Config {
    /// What `init` writes after the issuer.
    pub(crate) fn first_text(socket: &Path, console: SocketAddr) -> Result<String> {
        Ok(format!(
            "# Where senders and auditors connect.\nsocket = {}\n\n\
             # The web console. Beyond loopback it needs a certificate chain and its key, as PEM files.\n\
             [console]\nlisten = \"{console}\"\n# certificate = \"console.crt\"\n# key = \"console.key\"\n\n\
             # Alerts as JSON, to the URL in a file.\n# [[webhook]]\n# url_file = \"webhook.url\"\n\n\
             # \"alerts\" or all \"records\", as RFC 5424 over TCP.\n# [[syslog]]\n# address = \"logs.example.org:6514\"\n# send = \"records\"\n",
            config::quote(socket)?
        ))
    }

    pub(crate) fn load(path: &Path) -> Result<Self> {
        let mut config: Self = config::load(path)?;
        let Self { socket, console, webhook, syslog, .. } = &mut config;
        if console.certificate.is_some() != console.key.is_some() {
            return Err(
                FailureKind::Invalid.because("the console needs both a certificate and a key, or neither")
            )
            .context(|| format!("cannot use {}", path.display()));
        }
        let of_hooks =
            webhook.iter_mut().flat_map(|hook| hook.authorities.iter_mut().chain([&mut hook.url_file]));
        let others = syslog
            .iter_mut()
            .flat_map(|server| &mut server.authorities)
            .chain(&mut console.certificate)
            .chain(&mut console.key);
        for file in of_hooks.chain(others).chain([socket]) {
            *file = config::resolve(path, file)?;
        }
        Ok(config)
    }
}
