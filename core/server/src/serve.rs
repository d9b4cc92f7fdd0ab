//! `strongroomd serve`: starts the service's parts, and stops them in order.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;
use strongroom_audit_protocol::{Backlog, Event, Intake, Witness};
use strongroom_common::Result;
use strongroom_common::bell::Bell;
use strongroom_daemon::{Doors, ServiceFolder, start_logging, termination};

use crate::activity::{self, Activity};
use crate::config::Settings;
use crate::registry::{self, Registry, outbox, vaults};
use crate::routes::{self, Limits};
use crate::service::Service;
use crate::stores::Stores;
use crate::{actions, watch};

/// Serves until SIGTERM or SIGINT.
pub(crate) fn serve(folder: &ServiceFolder) -> Result<()> {
    start_logging();
    let settings = Settings::load(&folder.config())?;
    let _claim = folder.claim()?;
    let (site, identity) = folder.certified_identity(&settings.issuer)?;
    let intake = Intake::new(&settings.audit_service, site.clone());
    // First, since it frees room on a full disk for the registry to open.
    let stores = Stores::new(&settings, folder.path(), site.id())?;
    let service = Arc::new(Service {
        registry: Registry::open(folder.database(), site.id())?,
        stores,
        site,
        identity,
        limits: Limits::new(),
        activity: Activity::default(),
        activity_bell: Bell::default(),
        intake,
        unproved: Mutex::default(),
        audit_answers: AtomicBool::new(true),
        witness: Witness::at(folder.path().join("audit-checkpoint")),
        outbox_bell: Bell::default(),
        max_backlog_bytes: u64::from(settings.audit_backlog_kib.get()) << 10,
    });
    service.registry.write(|db| registry::keep_to_newest_site_key(db, &service.site))?;
    service.registry.write(outbox::offer_again)?;
    let runtime = tokio::runtime::Runtime::new()?;
    let stop = runtime.block_on(async { termination() })?;
    let doors = Doors::open(service.clone(), &settings.socket, settings.listen, settings.monitor.as_ref())?;

    service
        .write(|_| Ok(((), vec![Event::now(actions::START).with("version", env!("CARGO_PKG_VERSION"))])))?;
    for (vault, bytes) in service.registry.read(vaults::all)? {
        service.stores.quotas.meter(&vault.name).set(bytes);
    }
    for vault in service.registry.read(vaults::leased)? {
        service.stores.measure(&vault);
        service.activity.committed(&vault);
    }
    service.activity_bell.ring();

    std::thread::scope(|outer| {
        outer.spawn(|| outbox::Outbox(&service.registry).forward(&service.intake, &service.outbox_bell));
        let served = std::thread::scope(|inner| {
            inner.spawn(|| activity::run(&service));
            inner.spawn(|| crate::packs::sweep(&service));
            inner.spawn(|| watch::run(&service));
            let served = runtime.block_on(doors.serve(routes::all(service.clone()), stop));
            // This waits for work in progress, so that the stop is the last event.
            drop(runtime);
            service.activity_bell.stop();
            served
        });
        let stopped = Event::now(actions::STOP).with("unrecorded", service.limits.noise.unrecorded());
        let recorded = service.write(|_| Ok(((), vec![stopped])));
        service.outbox_bell.stop();
        served.and(recorded)
    })
}
