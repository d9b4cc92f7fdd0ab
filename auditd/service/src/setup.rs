//! `strongroom-auditd setup`.

use strongroom_audit_protocol::DEFAULT_SOCKET;
use strongroom_common::Result;
use strongroom_common::process::say;
use strongroom_daemon::setup::{ask, ask_for_issuer, ask_to_listen, warn_without_tls};

use crate::config::{DEFAULT_CONSOLE, FirstSettings, USUAL_LISTEN, USUAL_MONITOR};
use crate::folder::Folder;

pub(crate) fn guide(folder: &Folder) -> Result<()> {
    if !folder.0.is_made()? {
        let path = folder.0.path().display();
        say(format_args!("This makes the audit service's key and its empty log in {path}."))?;
        folder.create(&FirstSettings {
            issuer: ask_for_issuer()?,
            socket: DEFAULT_SOCKET.into(),
            listen: ask_to_listen("Should it listen for other hosts?", USUAL_LISTEN)?,
            console: ask("Where should the auditors' web console listen?", Some(DEFAULT_CONSOLE))?,
            monitor: ask_to_listen("Should it serve /health and /metrics?", USUAL_MONITOR)?,
        })?;
    }
    let config = folder.config()?;
    if !folder.0.get_certified(&config.issuer)? {
        return Ok(());
    }
    warn_without_tls("console", Some(&config.console))?;
    warn_without_tls("monitor", config.monitor.as_ref())?;
    say("Next, start it: `sudo systemctl enable --now strongroom-auditd`.")?;
    say("Then invite the first auditor, with `strongroom-auditd invite --admin`.")
}
