//! `strongroom-auditd setup`.

use strongroom_audit_protocol::DEFAULT_SOCKET;
use strongroom_auditd::{DEFAULT_CONSOLE, FirstSettings, Folder, USUAL_LISTEN, USUAL_MONITOR};
use strongroom_common::Result;
use strongroom_daemon::setup::{ask, ask_for_issuer, ask_to_listen, warn_without_tls};
use strongroom_terminal::process::say;

pub(crate) fn guide(folder: &Folder) -> Result<()> {
    if !folder.common().is_made()? {
        folder.common().require_local_disk()?;
        let path = folder.common().path().display();
        say(format_args!("This makes the audit service's key and its empty log in {path}."))?;
        folder.create(&FirstSettings {
            issuer: ask_for_issuer()?,
            socket: folder.common().choose_socket(DEFAULT_SOCKET),
            listen: ask_to_listen("Should it listen for other hosts?", USUAL_LISTEN)?,
            console: ask("Where should the auditors' web console listen?", Some(DEFAULT_CONSOLE))?,
            monitor: ask_to_listen("Should it serve /health and /metrics?", USUAL_MONITOR)?,
            allow_network_disk: false,
        })?;
    }
    let config = folder.config()?;
    if !folder.common().get_certified(&config.issuer)? {
        return Ok(());
    }
    warn_without_tls("console", Some(&config.console))?;
    warn_without_tls("monitor", config.monitor.as_ref())?;
    folder.common().say_how_to_start("strongroom-auditd", &config.socket)?;
    say("Then invite the first auditor, with `strongroom-auditd invite --admin`.")
}
