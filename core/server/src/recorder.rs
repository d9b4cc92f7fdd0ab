//! The one way in which the running service changes anything: together with an audit event.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use backon::{BlockingRetryable, ExponentialBuilder};
use rusqlite::Transaction;
use strongroom_audit_protocol::{Action, Event};
use strongroom_common::bell::Bell;
use strongroom_common::{AccountName, Context, Failure, FailureKind, Reason, Result};
use strongroom_daemon::{Noise, Peer, Throttle};
use strongroom_store::Reserve;

use crate::actions;
use crate::credentials::Credentials;
use crate::registry::{Registry, outbox, vaults};

/// Twice this is less than a client waits for an answer.
const ACKNOWLEDGEMENT_PATIENCE: Duration = Duration::from_secs(7);

/// Stores each change to the registry in one transaction with its events, which then wait in the outbox.
pub(crate) struct Recorder {
    credentials: Arc<Credentials>,
    registry: Arc<Registry>,
    reserve: Arc<Reserve>,
    /// Rings when the outbox may have grown.
    pub(crate) outbox_bell: Bell,
    pub(crate) max_backlog_bytes: u64,
    refusals: Throttle<AccountName>,
    noise: Noise,
}

/// The work of one request. It is boxed so that the code around it is compiled once.
type Work<'a> = Box<dyn FnOnce(&Transaction, &mut AuditEntry) -> Result<()> + 'a>;

/// The events of one request, filled in as the request becomes known.
pub(crate) struct AuditEntry {
    pub(crate) event: Event,
    /// Recorded after it, and only if the request succeeds.
    pub(crate) consequences: Vec<Event>,
}

impl AuditEntry {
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

impl Recorder {
    pub(crate) fn new(
        credentials: Arc<Credentials>,
        registry: Arc<Registry>,
        reserve: Arc<Reserve>,
        max_backlog_kib: NonZeroU32,
    ) -> Self {
        Self {
            credentials,
            registry,
            reserve,
            outbox_bell: Bell::default(),
            max_backlog_bytes: u64::from(max_backlog_kib.get()) << 10,
            refusals: Throttle::new("refusals", 1200, 1200),
            noise: Noise::new(60, 200),
        }
    }

    /// Does `work` and stores its event in one transaction. If it fails, stores the refusal alone.
    pub(crate) fn audited<T>(
        &self,
        peer: Peer,
        action: Action,
        work: impl FnOnce(&Transaction, &mut AuditEntry) -> Result<T>,
    ) -> Result<T> {
        self.check_backlog()?;
        self.audited_however_many_wait(peer, action, work)
    }

    /// Like [`Recorder::audited`], but lets in an account whose mount may have changes to save.
    pub(crate) fn audited_for<T>(
        &self,
        account: &AccountName,
        peer: Peer,
        action: Action,
        work: impl FnOnce(&Transaction, &mut AuditEntry) -> Result<T>,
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
        work: impl FnOnce(&Transaction, &mut AuditEntry) -> Result<T>,
    ) -> Result<T> {
        let mut value = None;
        self.run_audited(peer, action, Box::new(|db, entry| work(db, entry).map(|made| value = Some(made))))?;
        Ok(value.expect("the work has succeeded"))
    }

    fn run_audited(&self, peer: Peer, action: Action, work: Work) -> Result<()> {
        let mut entry = AuditEntry { event: Event::now(action).with("peer", peer), consequences: Vec::new() };
        let outcome = self.write(|db| {
            work(db, &mut entry)?;
            Ok(std::iter::once(entry.event.clone()).chain(entry.consequences.drain(..)).collect())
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
        let before = self.announce(peer, actor, action)?;
        let value = work()?;
        self.await_acknowledgement(before)
            .context(|| "the step is stored, and nothing follows from it until it is on record")
            .map(|()| value)
    }

    /// Returns the number of the last batch before the announcement, once the audit service has that.
    fn announce(&self, peer: Peer, actor: &AccountName, action: &Action) -> Result<i64> {
        let before = self.registry.read(outbox::last)?;
        self.audited(peer, actions::ESCROW_STEP, |_, entry| {
            entry.note(|event| event.by(actor).on(action));
            Ok(())
        })?;
        self.await_acknowledgement(before).context(|| "nothing was done").map(|()| before)
    }

    /// Of every batch that has been added since the one numbered `before`.
    fn await_acknowledgement(&self, before: i64) -> Result<()> {
        let batches = before + 1..=self.registry.read(outbox::last)?;
        let taken = || match self.registry.read(|db| outbox::unstored(db, &batches))? {
            (0, 0) => Ok(()),
            (_, 0) => Err(FailureKind::Unavailable
                .because("every step of escrow waits for the audit service, which is not taking records")),
            _ => Err(FailureKind::Failed.because("the audit service has refused this step's records")),
        };
        let pauses = ExponentialBuilder::new()
            .with_min_delay(Duration::from_millis(1))
            .with_max_delay(Duration::from_millis(50));
        taken
            .retry(pauses.without_max_times().with_total_delay(Some(ACKNOWLEDGEMENT_PATIENCE)))
            .when(|failure| failure.kind() == FailureKind::Unavailable)
            .call()
    }

    /// Records that `failure` ended `event`, and returns what to tell the caller.
    pub(crate) fn refuse(&self, peer: Peer, event: Event, failure: Failure) -> Failure {
        let event = event.with("peer", peer).ended_by(&failure);
        // Anyone can be refused without an account, so those records are rationed, as are a flood of one account's.
        let is_within_rate = event.actor.as_ref().is_some_and(|actor| self.refusals.admit(actor).is_ok());
        let event = if is_within_rate { Some(event) } else { self.noise.admit(peer, event) };
        let record = |event| self.check_backlog().and_then(|()| self.record(event));
        event.and_then(|event| record(event).err()).unwrap_or(failure)
    }

    /// Records what anyone can bring about at will, unless it is too frequent or too many events wait.
    pub(crate) fn record_rationed(&self, peer: Peer, event: Event) {
        if let Some(event) = self.noise.admit(peer, event.with("peer", peer)) {
            // The request stands or falls by its own cause, which this must not hide.
            let _ = self.check_backlog().and_then(|()| self.record(event));
        }
    }

    /// How many rationed events were left out, and have not been counted in a record.
    pub(crate) fn unrecorded(&self) -> u64 {
        self.noise.unrecorded()
    }

    /// Stores `event`, however many wait already.
    pub(crate) fn record(&self, event: Event) -> Result<()> {
        self.write(|_| Ok(vec![event]))
    }

    /// Commits `work` together with the events that it returns, however many wait already.
    pub(crate) fn write(&self, work: impl FnOnce(&Transaction) -> Result<Vec<Event>>) -> Result<()> {
        // On a full disk this frees the space that is kept in reserve.
        self.reserve.make_way(0);
        self.registry.write(|db| self.append(db, work(db)?))?;
        self.outbox_bell.ring();
        Ok(())
    }

    fn append(&self, db: &Transaction, events: Vec<Event>) -> Result<()> {
        let Credentials { site, identity } = &*self.credentials;
        if events.is_empty() { Ok(()) } else { outbox::append(db, site, &identity.signing, &events) }
    }

    pub(crate) fn check_backlog(&self) -> Result<()> {
        if self.registry.read(outbox::backlog)? >= self.max_backlog_bytes {
            return Err(Reason::AuditBacklogFull.because(
                "the audit service is not taking records, and too many are waiting; \
                 the main service refuses new actions until it does",
            ));
        }
        Ok(())
    }
}
