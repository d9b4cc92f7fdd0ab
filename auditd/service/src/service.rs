//! The running service.

use std::sync::Arc;

use parking_lot::Mutex;
use rusqlite::Connection;
use strongroom_audit_protocol::Event;
use strongroom_common::{Failure, Result};
use strongroom_daemon::{Listener, Peer, start_logging, termination};

use crate::folder::Folder;
use crate::limits::Limits;
use crate::log::{self, Log};
use crate::password::Passwords;
use crate::{actions, routes};

pub(crate) struct Service {
    /// Dropped before the log's connection, which can then fold the write-ahead log into the database.
    pub(crate) reader: Mutex<Connection>,
    pub(crate) log: Log,
    pub(crate) limits: Limits,
    pub(crate) passwords: Passwords,
}

impl Service {
    /// Records, at a limited rate, that `failure` ended `event`. Returns what to tell the caller.
    pub(crate) fn refuse(&self, peer: Peer, event: Event, failure: Failure) -> Failure {
        let event = self.limits.noise.admit(peer, event.with("peer", peer).ended_by(&failure));
        event.and_then(|event| self.log.record(event).err()).unwrap_or(failure)
    }
}

/// Serves until SIGTERM or SIGINT.
pub(crate) fn serve(folder: &Folder) -> Result<()> {
    start_logging();
    let config = folder.config()?;
    let _claim = folder.0.claim()?;
    let log = folder.open_log(&config)?;
    let reader = Mutex::new(log::open_read_only(folder.0.database())?);
    let service = Arc::new(Service { reader, log, limits: Limits::new(), passwords: Passwords::new() });

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let stop = runtime.block_on(async { termination() })?;
    service.log.record(Event::now(actions::START).with("version", env!("CARGO_PKG_VERSION")))?;
    let served = Listener::bind(&config.socket)
        .and_then(|listener| runtime.block_on(listener.serve(routes::all(service.clone()), stop)));
    // This waits for work in progress, so that the stop is the last record.
    drop(runtime);

    let stopped = Event::now(actions::STOP).with("unrecorded", service.limits.noise.unrecorded());
    service.log.record(served.as_ref().err().into_iter().fold(stopped, Event::ended_by))?;
    served
}
