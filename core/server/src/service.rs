//! The running service, and the one way in which it changes anything: together with an event.

use std::sync::atomic::AtomicBool;
use std::time::Duration;

use backon::{BlockingRetryable, ExponentialBuilder};
use parking_lot::Mutex;
use rusqlite::Transaction;
use strongroom_audit_protocol::{Action, Event, Intake, Witness};
use strongroom_common::bell::Bell;
use strongroom_common::{AccountName, Context, Failure, FailureKind, Result};
use strongroom_daemon::Peer;
use strongroom_keys::{Identity, Site};

use crate::actions;
use crate::activity::Activity;
use crate::registry::{Registry, outbox, vaults};
use crate::routes::Limits;
use crate::stores::Stores;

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
    pub(crate) outbox_bell: Bell,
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
        let before = self.registry.read(outbox::last)?;
        self.audited(peer, actions::ESCROW_STEP, |_, entry| {
            entry.note(|event| event.by(actor).on(action));
            Ok(())
        })?;
        self.await_acknowledgement(before).context(|| "nothing was done")?;
        let value = work()?;
        self.await_acknowledgement(before)
            .context(|| "the step is stored, and nothing follows from it until it is on record")
            .map(|()| value)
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
        let is_within_rate =
            event.actor.as_ref().is_some_and(|actor| self.limits.refusals.admit(actor).is_ok());
        let event = if is_within_rate { Some(event) } else { self.limits.noise.admit(peer, event) };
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
