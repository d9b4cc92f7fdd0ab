//! `strongroomd init`, and `setup`, which asks for the same.

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::PathBuf;

use strongroom_common::Result;
use strongroom_daemon::setup::{ask, ask_for_issuer, ask_to_listen, warn_without_tls};
use strongroom_daemon::{ServiceFolder, WebSettings};
use strongroom_keys::PublicKey;
use strongroom_terminal::process::say;
use strongroom_transport::Address;
use strongroomd::{Settings, USUAL_LISTEN, USUAL_MONITOR, likely_audit_socket};

#[derive(clap::Args)]
pub(crate) struct InitOptions {
    /// The issuer's public key, to which the site's certificates must lead
    #[arg(long, value_name = "KEY")]
    issuer: PublicKey,
    /// Where to listen; a relative path starts at FOLDER
    #[arg(long, value_name = "PATH", default_value = strongroom_api::DEFAULT_SOCKET)]
    socket: PathBuf,
    /// Where to listen for other hosts, under TLS
    #[arg(long, value_name = "ADDRESS:PORT")]
    listen: Option<SocketAddr>,
    /// Where the audit service listens: HOST:PORT, or its socket's path
    #[arg(long, value_name = "ADDRESS", default_value = strongroom_audit_protocol::DEFAULT_SOCKET)]
    audit_service: Address,
    /// The folder for all vaults' ciphertext
    #[arg(long, value_name = "PATH", default_value = "store")]
    store: PathBuf,
    /// How many KiB of events may wait for the audit service before new actions are refused
    #[arg(long, value_name = "KIB", default_value_t = strongroom_audit_protocol::DEFAULT_BACKLOG_KIB)]
    audit_backlog_kib: NonZeroU32,
    /// Where to serve /health and /metrics
    #[arg(long, value_name = "ADDRESS:PORT", value_parser = |text: &str| text.parse().map(WebSettings::plain))]
    monitor: Option<WebSettings>,
    /// Let FOLDER be on NFS or the like, where SQLite can lose data
    #[arg(long, action = clap::ArgAction::SetTrue)]
    allow_network_disk: Option<bool>,
}

pub(crate) fn init(folder: &ServiceFolder, options: InitOptions) -> Result<()> {
    let settings = Settings {
        issuer: options.issuer,
        socket: options.socket,
        listen: options.listen,
        audit_service: options.audit_service,
        store: options.store,
        packs: Default::default(),
        bucket: None,
        audit_backlog_kib: options.audit_backlog_kib,
        monitor: options.monitor,
        allow_network_disk: options.allow_network_disk,
    };
    let fingerprint = strongroomd::init(folder, &settings)?.fingerprint();
    say(format_args!("Made the main service's key, with fingerprint {fingerprint}."))?;
    say(format_args!("Next, {}.", folder.how_to_get_certified()))
}

pub(crate) fn guide(folder: &ServiceFolder) -> Result<()> {
    if !folder.is_made()? {
        folder.require_local_disk()?;
        let path = folder.path().display();
        say(format_args!("This makes the main service's key and its empty registry in {path}."))?;
        let settings = Settings {
            issuer: ask_for_issuer()?,
            socket: folder.choose_socket(strongroom_api::DEFAULT_SOCKET),
            listen: ask_to_listen("Should it listen for other hosts?", USUAL_LISTEN)?,
            audit_service: ask(
                "Where is the audit service? Give HOST:PORT if it has a host of its own.",
                Some(&likely_audit_socket(folder)?.to_string_lossy()),
            )?,
            store: ask::<PathBuf>(
                &format!("Where should the vaults be kept? A relative path starts at {path}."),
                Some("store"),
            )?,
            packs: Default::default(),
            bucket: None,
            audit_backlog_kib: strongroom_audit_protocol::DEFAULT_BACKLOG_KIB,
            monitor: ask_to_listen("Should it serve /health and /metrics?", USUAL_MONITOR)?
                .map(WebSettings::plain),
            allow_network_disk: Some(false),
        };
        strongroomd::init(folder, &settings)?;
    }
    let settings = Settings::load(&folder.config())?;
    if !folder.get_certified(&settings.issuer)? {
        return Ok(());
    }
    if folder.is_packaged() && !settings.store.starts_with(std::path::absolute(folder.path())?) {
        say("Its unit may write only to its own folder. Run `sudo systemctl edit strongroomd`, and add:")?;
        let store = settings.store.display();
        for line in [
            "[Unit]",
            &format!("RequiresMountsFor=\"{store}\""),
            "[Service]",
            &format!("ReadWritePaths=\"{store}\""),
        ] {
            say(format_args!("  {line}"))?;
        }
        if settings.store.starts_with("/home") {
            say("  ProtectHome=read-only")?;
        }
    }
    warn_without_tls("monitor", settings.monitor.as_ref())?;
    folder.say_how_to_start("strongroomd", &settings.socket)?;
    say("Then the site-key admin makes the file that users join with: `strongroom-ceremony site invitation`.")
}
