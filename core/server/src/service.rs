//! The running service, and the one way in which it changes anything: together with an event.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use backon::{BlockingRetryable, ExponentialBuilder};
use parking_lot::Mutex;
use rusqlite::Transaction;
use strongroom_audit_protocol::{Action, Backlog, Event, Intake, Witness};
use strongroom_common::bell::Bell;
use strongroom_common::{AccountName, Context, Failure, FailureKind, Result};
use strongroom_daemon::{Doors, Peer, ServiceFolder, start_logging, termination};
use strongroom_keys::{Identity, Site};

use crate::activity::{self, Activity};
use crate::config::Settings;
use crate::registry::{self, Registry, outbox, vaults};
use crate::routes::{self, Limits};
use crate::stores::Stores;
use crate::{actions, watch};

/// Twice this is less than a client waits for an answer.
const ACKNOWLEDGEMENT_PATIENCE: Duration = Duration::from_secs(7);

pub(crate) struct Service {
    pub(crate) site: Site,
    pub(crate) identity: Identity,
    pub(crate) registry: Registry,
    pub(crate) stores: Stores,
    pub(crate) limits: Limits,
    pub(crate) activity: Activity,
    pub(crate) activity_bell: Bell,
    pub(crate) intake: Intake,
    pub(crate) witness: Witness,
    /// Why the witness has no sound checkpoint, if it has none.
    pub(crate) unproved: Mutex<Option<Failure>>,
    /// Whether the audit service answered the last look at its checkpoint.
    pub(crate) audit_answers: AtomicBool,
    outbox_bell: Bell,
    pub(crate) max_backlog_bytes: u64,
}

/// The events of one request, filled in as the request becomes known.
pub(crate) struct Entry {
    pub(crate) event: Event,
    /// Recorded after it, and only if the request succeeds.
    pub(crate) consequences: Vec<Event>,
}

impl Entry {
    /// Makes a signature that does not hold, sent or stored, a security violation.
    pub(crate) fn authentic<T>(&mut self, checked: Result<T>) -> Result<T> {
        checked.or_else(|failure| match failure.kind() {
            FailureKind::Integrity => {
                let during = std::mem::replace(&mut self.event.action, actions::VIOLATION);
                self.note(|event| event.with("during", during));
                Err(failure.with_kind(FailureKind::Denied))
                    .context(|| "refused and recorded as a security violation")
            }
            _ => Err(failure),
        })
    }

    pub(crate) fn note(&mut self, add: impl FnOnce(Event) -> Event) {
        self.event = add(self.event.clone());
    }
}

impl Service {
    /// Does `work` and stores its event in one transaction. If it fails, stores the refusal alone.
    pub(crate) fn audited<T>(
        &self,
        peer: Peer,
        action: Action,
        work: impl FnOnce(&Transaction, &mut Entry) -> Result<T>,
    ) -> Result<T> {
        self.check_backlog()?;
        self.audited_however_many_wait(peer, action, work)
    }

    /// Like [`Service::audited`], but lets in an account whose mount may have changes to save.
    pub(crate) fn audited_for<T>(
        &self,
        account: &AccountName,
        peer: Peer,
        action: Action,
        work: impl FnOnce(&Transaction, &mut Entry) -> Result<T>,
    ) -> Result<T> {
        if !self.registry.read(|db| vaults::any_leased_by(db, account))? {
            self.check_backlog()?;
        }
        self.audited_however_many_wait(peer, action, work)
    }

    fn audited_however_many_wait<T>(
        &self,
        peer: Peer,
        action: Action,
        work: impl FnOnce(&Transaction, &mut Entry) -> Result<T>,
    ) -> Result<T> {
        let mut entry = Entry { event: Event::now(action).with("peer", peer), consequences: Vec::new() };
        let outcome = self.write(|db| {
            let value = work(db, &mut entry)?;
            Ok((value, std::iter::once(entry.event.clone()).chain(entry.consequences.drain(..)).collect()))
        });
        outcome.map_err(|failure| self.refuse(peer, entry.event, failure))
    }

    /// Does `work`, which records itself, between two acknowledgements from the audit service.
    pub(crate) fn announced<T>(
        &self,
        peer: Peer,
        actor: &AccountName,
        action: &Action,
        work: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        self.audited(peer, actions::ESCROW_STEP, |_, entry| {
            entry.note(|event| event.by(actor).on(action));
            Ok(())
        })?;
        self.await_acknowledgement().context(|| "nothing was done")?;
        let value = work()?;
        self.await_acknowledgement()
            .context(|| "the step is stored, and nothing follows from it until it is on record")
            .map(|()| value)
    }

    fn await_acknowledgement(&self) -> Result<()> {
        let newest = self.registry.read(outbox::newest)?;
        let taken = || match self.registry.read(|db| outbox::holds(db, newest))? {
            true => Err(FailureKind::Unavailable
                .because("every step of escrow waits for the audit service, which is not taking records")),
            false => Ok(()),
        };
        let pauses = ExponentialBuilder::new()
            .with_min_delay(Duration::from_millis(1))
            .with_max_delay(Duration::from_millis(50));
        taken.retry(pauses.without_max_times().with_total_delay(Some(ACKNOWLEDGEMENT_PATIENCE))).call()
    }

    /// Records that `failure` ended `event`, and returns what to tell the caller.
    pub(crate) fn refuse(&self, peer: Peer, event: Event, failure: Failure) -> Failure {
        let event = event.with("peer", peer).ended_by(&failure);
        // Anyone can be refused without an account, so those records are rationed.
        let event = if event.actor.is_some() { Some(event) } else { self.limits.noise.admit(peer, event) };
        let record = |event| self.check_backlog().and_then(|()| self.write(|_| Ok(((), vec![event]))));
        event.and_then(|event| record(event).err()).unwrap_or(failure)
    }

    /// Records what anyone can bring about at will, unless it is too frequent or too many events wait.
    pub(crate) fn record_rationed(&self, peer: Peer, event: Event) {
        if let Some(event) = self.limits.noise.admit(peer, event.with("peer", peer)) {
            // The request stands or falls by its own cause, which this must not hide.
            let _ = self.check_backlog().and_then(|()| self.write(|_| Ok(((), vec![event]))));
        }
    }

    /// Commits `work` together with the events that it returns, however many wait already.
    pub(crate) fn write<T>(&self, work: impl FnOnce(&Transaction) -> Result<(T, Vec<Event>)>) -> Result<T> {
        self.stores.make_way();
        let value = self.registry.write(|db| {
            let (value, events) = work(db)?;
            if !events.is_empty() {
                outbox::append(db, &self.site, &self.identity.signing, &events)?;
            }
            Ok(value)
        })?;
        self.outbox_bell.ring();
        Ok(value)
    }

    pub(crate) fn check_backlog(&self) -> Result<()> {
        if self.registry.read(outbox::backlog)? >= self.max_backlog_bytes {
            return Err(FailureKind::Unavailable.because(
                "the audit service is not taking records, and too many are waiting; \
                 the main service refuses new actions until it does",
            ));
        }
        Ok(())
    }
}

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
            inner.spawn(|| watch::run(&service, &service.activity_bell));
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
