//! What makes a batch acceptable. Intake and `verify` apply the same checks.

use strongroom_audit_protocol::{
    Batch, BatchHeader, Event, MAX_BATCH_EVENTS, MAX_EVENT_BYTES, Origin, events_hash,
};
use strongroom_common::{FailureKind, Hash, RandomId, Result};
use strongroom_keys::{PublicKey, Service, Site, Verified};
use strongroom_vault_format::Delegation;

use crate::actions;

/// A batch whose header its sender signed. Its events have not been checked.
pub(crate) struct Authentic {
    batch: Batch,
    header: BatchHeader,
    sender: Origin,
    /// The sender's own, even if a delegate signs.
    key: PublicKey,
    delegation: Option<Verified<Delegation>>,
}

impl Authentic {
    pub(crate) fn check(batch: Batch, site: &Site) -> Result<Self> {
        let main_key = &site.service(Service::Main).signing_key;
        let Some(grant) = &batch.grant else {
            let header = batch.header.verify(site.id(), main_key)?.into_inner();
            return Ok(Self {
                batch,
                header,
                sender: Origin::MainService,
                key: main_key.clone(),
                delegation: None,
            });
        };
        let grant = grant.verify(site.id(), main_key)?.into_inner();
        let delegation = grant.delegated(site.id())?;
        let header = batch.header.verify(site.id(), grant.signer(delegation.as_ref()))?.into_inner();
        Ok(Self { batch, header, sender: Origin::User(grant.account), key: grant.key, delegation })
    }

    pub(crate) fn sender(&self) -> &Origin {
        &self.sender
    }

    /// Checks that the events are the ones signed, and that this sender may report them.
    pub(crate) fn check_events(self) -> Result<Acceptable> {
        let Self { batch, header, sender, key, delegation } = self;
        let count = batch.events.len();
        if !(1..=MAX_BATCH_EVENTS).contains(&count) {
            let message = format!("a batch has 1 to {MAX_BATCH_EVENTS} events, not {count}");
            return Err(FailureKind::Invalid.because(message));
        }
        if header.count != count as u64 || header.events != events_hash(&batch.events) {
            return Err(FailureKind::Integrity.because("the events are not the ones that the sender signed"));
        }
        let last = header.first.saturating_add(header.count - 1);
        if header.first == 0 || i64::try_from(last).is_err() {
            return Err(FailureKind::Invalid.because("a stream's numbers run from 1 to 2^63 - 1"));
        }
        let mut encoded = Vec::new();
        for event in &batch.events {
            encoded.clear();
            event.encode(&mut encoded);
            if encoded.len() > MAX_EVENT_BYTES {
                let message = format!("an event is larger than the limit of {MAX_EVENT_BYTES} bytes");
                return Err(FailureKind::Invalid.because(message));
            }
            if !actions::may_report(&sender, &event.action) {
                return Err(FailureKind::Denied.because(format!("{sender} may not report {}", event.action)));
            }
            if matches!(&sender, Origin::User(account) if event.actor.as_ref() != Some(account)) {
                return Err(
                    FailureKind::Denied.because(format!("{sender} may report only their own actions"))
                );
            }
            delegation.iter().try_for_each(|terms| check_delegated(event, terms))?;
        }
        let digest = batch.header.digest();
        Ok(Acceptable {
            batch,
            key,
            span: Span { sender, stream: header.stream, first: header.first, last, digest },
        })
    }
}

fn check_delegated(event: &Event, terms: &Delegation) -> Result<()> {
    let rule = if !actions::delegate_may_report(&event.action) {
        "only what a mount does"
    } else if event.vault != Some(terms.vault) {
        "only on its own vault"
    } else if !event.is_under(terms.id, &terms.name) {
        "only under its own name"
    } else {
        return Ok(());
    };
    Err(FailureKind::Denied.because(format!("a delegate may report {rule}")))
}

/// A batch that has passed every check that needs no database.
pub(crate) struct Acceptable {
    batch: Batch,
    key: PublicKey,
    span: Span,
}

/// Which events of which stream a batch holds.
#[derive(PartialEq, Eq)]
pub(crate) struct Span {
    pub(crate) sender: Origin,
    pub(crate) stream: RandomId,
    pub(crate) first: u64,
    pub(crate) last: u64,
    /// The digest of the header, which tells a retry from other events under the same numbers.
    pub(crate) digest: Hash,
}

impl Acceptable {
    pub(crate) fn batch(&self) -> &Batch {
        &self.batch
    }

    pub(crate) fn key(&self) -> &PublicKey {
        &self.key
    }

    pub(crate) fn span(&self) -> &Span {
        &self.span
    }
}
