//! The service's `config.toml`.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::num::{NonZeroU64, NonZeroUsize};
use std::path::{Path, PathBuf};

use serde::Deserialize;
use strongroom_audit_protocol::DEFAULT_SOCKET;
use strongroom_common::Result;
use strongroom_daemon::WebSettings;
use strongroom_keys::PublicKey;
use strongroom_local::config;

/// Where other hosts usually connect.
pub const USUAL_LISTEN: &str = "0.0.0.0:8741";
/// Where `/health` and `/metrics` usually are.
pub const USUAL_MONITOR: &str = "127.0.0.1:8744";
/// Where the console listens unless the config says otherwise.
pub const DEFAULT_CONSOLE: &str = "127.0.0.1:8742";

/// The settings, with their paths resolved.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// The key to which the site's certificates must lead.
    pub issuer: PublicKey,
    pub(crate) allow_network_disk: Option<bool>,
    /// Where it listens on this host.
    #[serde(default = "default_socket")]
    pub socket: PathBuf,
    pub(crate) listen: Option<SocketAddr>,
    /// Where the web console listens.
    #[serde(default = "default_console")]
    pub console: WebSettings,
    /// Where it serves `/health` and `/metrics`.
    pub monitor: Option<WebSettings>,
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

fn default_console() -> WebSettings {
    WebSettings::plain(DEFAULT_CONSOLE.parse().expect("it is an address"))
}

/// What a new folder's config starts with.
pub struct FirstSettings {
    /// The key to which the site's certificates must lead.
    pub issuer: PublicKey,
    /// Where to listen on this host. A relative path starts at the folder.
    pub socket: PathBuf,
    /// Where to listen for other hosts.
    pub listen: Option<SocketAddr>,
    /// Where the web console listens.
    pub console: SocketAddr,
    /// Where to serve `/health` and `/metrics`.
    pub monitor: Option<SocketAddr>,
    /// Whether the folder may be on NFS or the like.
    pub allow_network_disk: bool,
}

impl FirstSettings {
    /// Everything but the issuer.
    pub(crate) fn to_toml(&self) -> Result<String> {
        Ok(format!(
            "# Where senders and auditors on this host connect.\nsocket = {}\n\n\
             # Where those on other hosts do. The service makes its own TLS certificates for this.\n{}\n\n\
             # The web console. Beyond loopback it needs a certificate chain and its key, as PEM files.\n{}\n\
             # /health and /metrics, likewise.\n{}\n\
             # Alerts as JSON, to the URL in a file.\n# [[webhook]]\n# url_file = \"webhook.url\"\n\n\
             # \"alerts\" or all \"records\", as RFC 5424 over TCP.\n# [[syslog]]\n# address = \"logs.example.org:6514\"\n# send = \"records\"\n\
             # If it asks for a client certificate:\n# certificate = \"syslog.crt\"\n# key = \"syslog.key\"\n",
            config::quote(&self.socket)?,
            config::optional_line("listen", self.listen, USUAL_LISTEN),
            WebSettings::to_toml(Some(&WebSettings::plain(self.console)), "console", DEFAULT_CONSOLE)?,
            WebSettings::to_toml(self.monitor.map(WebSettings::plain).as_ref(), "monitor", USUAL_MONITOR)?,
        ))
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
            low_disk_percent: strongroom_local::ballast::LOW_PERCENT,
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Webhook {
    /// The URL is often the hook's only secret, and anyone may read the config.
    pub(crate) url_file: PathBuf,
    /// `url_file` as it is written, which stays the same when the folder moves.
    #[serde(skip)]
    pub(crate) name: String,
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
    /// With `key`, for a server that asks its clients who they are.
    pub(crate) certificate: Option<PathBuf>,
    pub(crate) key: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Sent {
    Alerts,
    Records,
}

impl Config {
    /// Every file that it names.
    pub(crate) fn files(&self) -> BTreeSet<&PathBuf> {
        let of_web = self.monitor.iter().chain([&self.console]).flat_map(WebSettings::files);
        let of_hooks = self.webhook.iter().flat_map(|hook| hook.authorities.iter().chain([&hook.url_file]));
        let of_syslog =
            self.syslog.iter().flat_map(|server| [&server.authorities, &server.certificate, &server.key]);
        of_web.chain(of_hooks).chain(of_syslog.flatten()).collect()
    }

    pub(crate) fn load(path: &Path) -> Result<Self> {
        let mut config: Self = config::load(path)?;
        let Self { socket, console, monitor, webhook, syslog, .. } = &mut config;
        console.settle("the console", path)?;
        monitor.iter_mut().try_for_each(|monitor| monitor.settle("the monitor", path))?;
        webhook.iter_mut().for_each(|hook| hook.name = hook.url_file.display().to_string());
        let of_hooks =
            webhook.iter_mut().flat_map(|hook| hook.authorities.iter_mut().chain([&mut hook.url_file]));
        let of_syslog = syslog
            .iter_mut()
            .flat_map(|server| [&mut server.authorities, &mut server.certificate, &mut server.key]);
        for file in of_hooks.chain(of_syslog.flatten()).chain([socket]) {
            *file = config::resolve(path, file)?;
        }
        Ok(config)
    }
}
