//! `strongroomd init`, and `setup`, which asks for the same.

use std::path::PathBuf;

use strongroom_common::process::say;
use strongroom_common::{Result, files};
use strongroom_daemon::setup::{ask, ask_for_issuer, ask_to_listen, warn_without_tls};
use strongroom_daemon::{ServiceFolder, WebSettings};
use strongroom_keys::Identity;

use crate::config::{Settings, USUAL_LISTEN, USUAL_MONITOR};
use crate::registry;

pub(crate) fn init(folder: &ServiceFolder, settings: &Settings) -> Result<()> {
    let fingerprint = create(folder, settings)?.public().fingerprint();
    say(format_args!("Made the main service's key, with fingerprint {fingerprint}."))?;
    say(format_args!("Next, {}.", folder.how_to_get_certified()))
}

fn create(folder: &ServiceFolder, settings: &Settings) -> Result<Identity> {
    // One elsewhere is the likeliest to fail, so it is made before anything else is.
    if settings.store.is_absolute() && !settings.store.starts_with(std::path::absolute(folder.path())?) {
        files::create_private_folder(&settings.store)?;
    }
    let identity =
        folder.create(&settings.issuer, &settings.to_toml()?, |_| registry::create(folder.database()))?;
    files::create_private_folder(&Settings::load(&folder.config())?.store).map(|()| identity)
}

pub(crate) fn guide(folder: &ServiceFolder) -> Result<()> {
    if !folder.is_made()? {
        let path = folder.path().display();
        say(format_args!("This makes the main service's key and its empty registry in {path}."))?;
        let settings = Settings {
            issuer: ask_for_issuer()?,
            socket: strongroom_api::DEFAULT_SOCKET.into(),
            listen: ask_to_listen("Should it listen for other hosts?", USUAL_LISTEN)?,
            audit_service: ask(
                "Where is the audit service? Give HOST:PORT if it has a host of its own.",
                Some(strongroom_audit_protocol::DEFAULT_SOCKET),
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
        };
        create(folder, &settings)?;
    }
    let settings = Settings::load(&folder.config())?;
    if !folder.get_certified(&settings.issuer)? {
        return Ok(());
    }
    if !settings.store.starts_with(std::path::absolute(folder.path())?) {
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
    say("Next, start it: `sudo systemctl enable --now strongroomd`.")?;
    say("Then the site-key admin makes the file that users join with: `strongroom-ceremony site invitation`.")
}
