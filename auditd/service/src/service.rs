//! The running service.

use std::sync::Arc;

use futures_util::FutureExt;
use strongroom_audit_protocol::Event;
use strongroom_common::files::{self, Readers};
use strongroom_common::{Failure, FailureKind, Result, process};
use strongroom_daemon::{Doors, Peer, Reply, start_logging, termination};

use crate::access::password::Passwords;
use crate::folder::Folder;
use crate::intake::Deliveries;
use crate::lag::Lag;
use crate::limits::Limits;
use crate::log::Log;
use crate::outlets::{self, Outlet};
use crate::verify::background::Verification;
use crate::{actions, console, keeper, routes};

/// With what each may hold, this bounds the service's memory.
const MAX_WORKING_THREADS: usize = 32;

pub(crate) struct Service {
    pub(crate) log: Log,
    pub(crate) deliveries: Deliveries,
    pub(crate) lag: Lag,
    pub(crate) limits: Limits,
    pub(crate) passwords: Passwords,
    pub(crate) outlets: Vec<Outlet>,
    pub(crate) has_tls: bool,
    pub(crate) low_disk_percent: u8,
    pub(crate) verification: Verification,
}

impl Service {
    /// Records, at a limited rate, that `failure` ended `event`. Returns what to tell the caller.
    pub(crate) fn refuse(&self, peer: Peer, event: Event, failure: Failure) -> Failure {
        let event = self.limits.noise.admit(peer, event.with("peer", peer).ended_by(&failure));
        event.and_then(|event| self.log.record(event).err()).unwrap_or(failure)
    }

    /// Records a look at the log, which must come before the look. Returns the record's number.
    pub(crate) fn record_reading(&self, peer: Peer, event: Event) -> Result<u64> {
        self.limits.queries.admit(&peer).map_err(|failure| self.refuse(peer, event.clone(), failure))?;
        self.log.record(event)
    }

    /// Runs an auditor's request. One peer's share of those leaves threads for intake.
    pub(crate) async fn in_turn<T: Send + 'static>(
        self: Arc<Self>,
        peer: Peer,
        work: impl FnOnce(&Arc<Self>) -> Result<T> + Send + 'static,
    ) -> Reply<T> {
        let worker = self.clone();
        self.limits.auditor_requests.run(peer, std::future::ready(Ok(())), move |()| work(&worker)).await
    }
}

/// Serves until SIGTERM or SIGINT.
pub(crate) fn serve(folder: &Folder) -> Result<()> {
    start_logging();
    // A service that had lost the thread which raises its alerts would look well.
    process::abort_on_panic();
    let config = folder.config()?;
    let _claim = folder.0.claim()?;
    let service = Arc::new(Service {
        log: folder.open_log(&config)?,
        deliveries: Deliveries::new(),
        lag: Lag::default(),
        limits: Limits::new(),
        passwords: Passwords::new(),
        outlets: outlets::all(&config)?,
        has_tls: config.console.has_tls(),
        low_disk_percent: config.alerts.low_disk_percent,
        verification: Verification::default(),
    });
    let log = &service.log;
    let web = config.console.bind()?;
    let runtime = tokio::runtime::Builder::new_current_thread()
        .max_blocking_threads(MAX_WORKING_THREADS)
        .enable_all()
        .build()?;
    let stop = runtime.block_on(async { termination() })?.shared();
    log.record(Event::now(actions::START).with("version", env!("CARGO_PKG_VERSION")))?;
    let cursors = service.outlets.iter().map(|outlet| outlet.begin(log)).collect::<Result<Vec<_>>>()?;
    match files::replace(
        &folder.0.path().join("console.url"),
        format!("{}\n", web.url()?).as_bytes(),
        Readers::Everyone,
    ) {
        // The service's own log has the address too.
        Err(failure) if failure.kind() == FailureKind::NoSpace => {}
        other => other?,
    }

    let served = std::thread::scope(|scope| {
        scope.spawn(|| keeper::run(&service, config.alerts));
        for (outlet, cursor) in service.outlets.iter().zip(cursors) {
            scope.spawn(move || outlet.run(log, cursor));
        }
        let doors = Doors::open(service.clone(), &config.socket, config.listen, config.monitor.as_ref());
        let served = doors.and_then(|doors| {
            let (socket, console) = (routes::all(service.clone()), console::routes(service.clone()));
            runtime.block_on(async {
                tokio::try_join!(doors.serve(socket, stop.clone()), web.serve(console, stop))
            })
        });
        // This waits for work in progress, so that the stop is the last record.
        drop(runtime);
        log.grown.stop();
        served.map(drop)
    });
    let stopped = Event::now(actions::STOP).with("unrecorded", service.limits.noise.unrecorded());
    log.record(stopped.ending_in(&served))?;
    served
}
