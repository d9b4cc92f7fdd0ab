//! What makes a batch acceptable. Intake and `verify` apply the same checks.

use rusqlite::{Connection, OptionalExtension};
use strongroom_audit_protocol::{
    Batch, BatchHeader, MAX_BATCH_EVENTS, MAX_EVENT_BYTES, Origin, SenderGrant, events_hash,
};
use strongroom_common::{FailureKind, Hash, RandomId, Result, Timestamp};
use strongroom_daemon::database::Sql;
use strongroom_keys::{PublicKey, Service, Signed, Site};

use crate::actions;

/// A batch whose header its sender signed. Its events have not been checked.
pub(crate) struct Authentic {
    batch: Batch,
    header: BatchHeader,
    sender: Origin,
    key: PublicKey,
}

impl Authentic {
    pub(crate) fn check(batch: Batch, site: &Site) -> Result<Self> {
        let main_key = &site.service(Service::Main).signing_key;
        let (sender, key) = match &batch.grant {
            None => (Origin::MainService, main_key.clone()),
            Some(grant) => {
                let grant = grant.verify(site.id(), main_key)?.into_inner();
                (Origin::User(grant.account), grant.key)
            }
        };
        let header = batch.header.verify(site.id(), &key)?.into_inner();
        Ok(Self { batch, header, sender, key })
    }

    pub(crate) fn sender(&self) -> &Origin {
        &self.sender
    }

    /// Checks that the events are the ones signed, and that this sender may report them.
    pub(crate) fn check_events(self) -> Result<Acceptable> {
        let Self { batch, header, sender, key } = self;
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
        }
        let digest = batch.header.digest();
        Ok(Acceptable {
            batch,
            key,
            span: Span { sender, stream: header.stream, first: header.first, last, digest },
        })
    }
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

/// How a batch's key compares with the key of its sender's stored batches.
pub(crate) enum Pin {
    Holds,
    FirstUse,
    /// The site key has ordered that this key follow the pinned one.
    Moved,
    Broken,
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

    /// The sender's last stored batch is itself the pin, so that there is no second table to tamper with.
    ///
    /// `stored_at` is the batch's own place, if it is in the log already; then an earlier site key's order counts too.
    pub(crate) fn pin(&self, db: &Connection, site: &Site, stored_at: Option<u64>) -> Result<Pin> {
        // The site key vouches for the main service's key.
        let Some(grant) = self.batch.grant.as_ref().map(Signed::unverified).transpose()? else {
            return Ok(Pin::Holds);
        };
        let query = "SELECT sender_grant FROM batches WHERE sender = ? AND seq < ? ORDER BY seq DESC LIMIT 1";
        let (sender, before) = (self.span.sender.to_string(), stored_at.unwrap_or(i64::MAX.cast_unsigned()));
        let last =
            db.prepare_cached(query).sql()?.query_row((&sender, before), |row| row.get::<_, String>(0));
        let Some(last) = last.optional().sql()? else { return Ok(Pin::FirstUse) };
        if stored_grant(&last)?.key == self.key {
            return Ok(Pin::Holds);
        }
        let verify = if stored_at.is_some() { Site::verify_past_order } else { Site::verify_order };
        let order = grant.succession.and_then(|signed| verify(site, &signed).ok()).filter(|order| {
            order.recovery().is_some_and(|recovery| {
                recovery.replaces_key_of(&grant.account) && recovery.receiver.signing_key == self.key
            })
        });
        Ok(match order {
            // An earlier order must not lead back to a key that has been lost since.
            Some(order) if Some(order.issued) > newest_succession(db, site, &sender, before)? => Pin::Moved,
            _ => Pin::Broken,
        })
    }
}

fn stored_grant(json: &str) -> Result<SenderGrant> {
    Signed::<SenderGrant>::from_json(json.as_bytes())?.unverified()
}

/// When the sender's key was last ordered replaced, by any of their earlier grants. The last grant may leave its order out.
fn newest_succession(db: &Connection, site: &Site, sender: &str, before: u64) -> Result<Option<Timestamp>> {
    let query = "SELECT DISTINCT sender_grant FROM batches WHERE sender = ? AND seq < ?";
    let (mut grants, mut newest) = (db.prepare_cached(query).sql()?, None);
    for json in grants.query_map((sender, before), |row| row.get::<_, String>(0)).sql()? {
        let SenderGrant { account, succession, .. } = stored_grant(&json.sql()?)?;
        let order = succession
            .and_then(|signed| site.verify_past_order(&signed).ok())
            .filter(|order| order.recovery().is_some_and(|recovery| recovery.replaces_key_of(&account)));
        newest = newest.max(order.map(|order| order.issued));
    }
    Ok(newest)
}
