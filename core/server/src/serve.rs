//! Puts the service's parts together, starts them, and stops them in order.

use std::sync::Arc;

use strongroom_audit_protocol::{Backlog, Event, Intake};
use strongroom_common::Result;
use strongroom_common::bell::Bell;
use strongroom_daemon::{Listeners, Running, ServiceFolder, Shutdown};

use crate::activity::Activity;
use crate::backup::review::{Gate, Reviewer};
use crate::config::Settings;
use crate::credentials::Credentials;
use crate::health::Health;
use crate::hosts::Hosts;
use crate::recorder::Recorder;
use crate::registry::{self, Registry, outbox, vaults};
use crate::stores::Stores;
use crate::watch::{AuditStatus, Watcher};
use crate::{actions, routes};

/// Serves `folder` on a thread of this process, and returns once the service takes requests.
pub fn start(folder: ServiceFolder) -> Result<Running> {
    Running::start(move |shutdown| serve(&folder, shutdown))
}

/// Serves `folder` until `shutdown`. It logs through `tracing`.
pub fn serve(folder: &ServiceFolder, shutdown: Shutdown) -> Result<()> {
    let settings = Settings::load(&folder.config())?;
    folder.check_disk(settings.allow_network_disk)?;
    let _claim = folder.claim()?;
    let (site, identity) = folder.certified_identity(&settings.issuer)?;
    let credentials = Arc::new(Credentials { site, identity });
    let Credentials { site, identity } = &*credentials;
    let intake =
        Arc::new(Intake::new(&settings.audit_service, site.clone()).as_main_service(&identity.signing)?);
    // First, since it frees room on a full disk for the registry to open.
    let stores = Arc::new(Stores::new(&settings, folder.path(), site.id())?);
    let registry = Arc::new(Registry::open(folder.database(), site.id())?);
    let (reserve, backlog) = (stores.reserve.clone(), settings.audit_backlog_kib);
    let recorder = Arc::new(Recorder::new(credentials.clone(), registry.clone(), reserve, backlog));
    let activity = Arc::new(Activity::new(recorder.clone(), stores.clone()));
    let audit_status = Arc::new(AuditStatus::in_folder(folder.path()));
    let watcher =
        Watcher { status: &audit_status, site, intake: &intake, recorder: &recorder, stores: &stores };
    let health = Arc::new(Health {
        credentials: credentials.clone(),
        registry: registry.clone(),
        recorder: recorder.clone(),
        stores: stores.clone(),
        audit_status: audit_status.clone(),
    });
    let routes = routes::all(routes::Parts {
        common: Arc::new(routes::Common::new(credentials.clone(), registry.clone(), recorder.clone())),
        data_path: Arc::new(routes::DataPath { stores: stores.clone(), activity: activity.clone() }),
        challenges: Arc::default(),
        audit_status: audit_status.clone(),
        intake: intake.clone(),
        hosts: Arc::new(Hosts::new()),
    });

    registry.write(|db| registry::keep_to_newest_site_key(db, site))?;
    registry.write(outbox::offer_again)?;
    let audit_service = &settings.audit_service;
    let gate =
        Gate::new(Reviewer { registry: &registry, site, identity, audit_service, folder: folder.path() });
    let runtime = tokio::runtime::Runtime::new()?;
    let stop = shutdown.watch(&runtime)?;
    let listeners = Listeners::open(health, &settings.socket, settings.listen, settings.monitor.as_ref())?;
    recorder.record(Event::now(actions::START).with("version", env!("CARGO_PKG_VERSION")))?;
    resume_from_last_run(&registry, &stores, &activity)?;

    let periodic_jobs = Bell::default();
    std::thread::scope(|outer| {
        outer.spawn(|| {
            // A review delivers the outbox itself, and two must not do that at once.
            gate.keep_trying(&recorder.outbox_bell);
            outbox::Outbox(&registry).forward(&intake, &recorder.outbox_bell);
        });
        let served = std::thread::scope(|inner| {
            inner.spawn(|| activity.run());
            inner.spawn(|| stores.sweep_bucket(&periodic_jobs));
            inner.spawn(|| watcher.run(&periodic_jobs));
            inner.spawn(|| stores.unload_idle_vaults(&periodic_jobs));
            let served = runtime.block_on(listeners.serve(gate.guard(routes), stop));
            // This waits for work in progress, so that the stop is the last event.
            drop(runtime);
            activity.bell.stop();
            periodic_jobs.stop();
            served
        });
        let recorded = recorder.record(Event::now(actions::STOP).with("unrecorded", recorder.unrecorded()));
        recorder.outbox_bell.stop();
        served.and(recorded)
    })
}

/// Loads each vault's size, and has the commits recorded that a crash may have left without an event.
fn resume_from_last_run(registry: &Registry, stores: &Stores, activity: &Activity) -> Result<()> {
    for (vault, bytes) in registry.read(vaults::all)? {
        stores.quotas.meter(&vault.name).set(bytes);
    }
    for vault in registry.read(vaults::leased)? {
        stores.measure(&vault);
        activity.committed(&vault);
    }
    activity.bell.ring();
    Ok(())
}
