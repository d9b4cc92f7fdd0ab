//! Puts the service's parts together, and runs them. Nothing else knows them all.

use std::sync::Arc;

use strongroom_audit_protocol::Event;
use strongroom_common::{FailureKind, Result};
use strongroom_daemon::{Listeners, Running, Shutdown, WebListener};
use strongroom_local::files::{self, Readers};

use crate::access::login::Logins;
use crate::access::password::Passwords;
use crate::backpressure::Backpressure;
use crate::config::Config;
use crate::folder::Folder;
use crate::forwarders::{self, Forwarder};
use crate::health::Health;
use crate::intake::Intake;
use crate::limits::Limits;
use crate::newest_commit::CommitQuestions;
use crate::recorder::Recorder;
use crate::tuning::Tuning;
use crate::verify::background::Verifier;
use crate::{actions, console, follower, routes};

/// With what each may hold, this bounds the service's memory.
const MAX_WORKING_THREADS: usize = 32;

/// Serves on this thread until `shutdown` comes.
pub fn serve(folder: &Folder, shutdown: Shutdown) -> Result<()> {
    claim_and_run(folder, Tuning::default(), shutdown)
}

/// Starts the service on threads of its own, and returns once it listens.
pub fn start(folder: &Folder, tuning: Tuning) -> Result<Running> {
    let folder = Folder::at(folder.0.path().to_owned());
    Running::start(move |shutdown| claim_and_run(&folder, tuning, shutdown))
}

fn claim_and_run(folder: &Folder, tuning: Tuning, shutdown: Shutdown) -> Result<()> {
    let config = folder.config()?;
    folder.0.check_disk(config.allow_network_disk)?;
    let claim = folder.0.claim()?;
    let outcome = run(folder, &config, tuning, shutdown);
    // Closing it is not enough: a child that another thread is just spawning has a copy.
    let _ = claim.unlock();
    outcome
}

fn run(folder: &Folder, config: &Config, tuning: Tuning, shutdown: Shutdown) -> Result<()> {
    let log = Arc::new(folder.open_log(config)?);
    let forwarders: Arc<[Forwarder]> = forwarders::all(config)?.into();
    let (limits, backpressure) = (Arc::new(Limits::new()), Arc::new(Backpressure::default()));
    let recorder = Arc::new(Recorder::new(log.clone()));
    let verifier = Arc::new(Verifier::new(log.clone()));
    let commits = Arc::new(CommitQuestions::new(log.clone()));
    let intake = Arc::new(Intake::new(recorder.clone(), backpressure.clone()));
    let logins = Arc::new(Logins::new(recorder.clone(), Passwords::new(tuning.password_memory_kib)));
    let health = Arc::new(Health { log: log.clone(), low_disk_percent: config.alerts.low_disk_percent });
    let routes = routes::for_senders(&limits, &recorder, &intake, &commits)
        .merge(routes::for_auditors(&limits, &recorder, &logins));
    let pages =
        console::routes(&limits, &recorder, &logins, &verifier, &forwarders, config.console.has_tls());

    let web = config.console.bind()?;
    let runtime = tokio::runtime::Builder::new_current_thread()
        .max_blocking_threads(MAX_WORKING_THREADS)
        .enable_all()
        .build()?;
    let stop = shutdown.watch(&runtime)?;
    log.record(Event::now(actions::START).with("version", env!("CARGO_PKG_VERSION")))?;
    let cursors = forwarders.iter().map(|forwarder| forwarder.begin(&log)).collect::<Result<Vec<_>>>()?;
    write_console_url(folder, &web)?;

    let served = std::thread::scope(|scope| {
        let log = &*log;
        scope.spawn(|| follower::run(log, &backpressure, &verifier, config.alerts, tuning.follower_pause));
        for (forwarder, cursor) in forwarders.iter().zip(cursors) {
            scope.spawn(move || forwarder.run(log, cursor));
        }
        let listeners = Listeners::open(health, &config.socket, config.listen, config.monitor.as_ref());
        let served = listeners.and_then(|listeners| {
            runtime.block_on(async {
                tokio::try_join!(listeners.serve(routes, stop.clone()), web.serve(pages, stop))
            })
        });
        // This waits for work in progress, so that the stop is the last record.
        drop(runtime);
        log.grown.stop();
        served.map(drop)
    });
    let stopped = Event::now(actions::STOP).with("unrecorded", recorder.noise.unrecorded());
    log.record(stopped.ending_in(&served))?;
    served
}

fn write_console_url(folder: &Folder, console: &WebListener) -> Result<()> {
    let line = format!("{}\n", console.url()?);
    match files::replace(&folder.0.path().join("console.url"), line.as_bytes(), Readers::Everyone) {
        // The service's own log has the address too.
        Err(failure) if failure.kind() == FailureKind::NoSpace => Ok(()),
        other => other,
    }
}
