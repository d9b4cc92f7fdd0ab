//! Numbered events, signed by their sender and encrypted to the audit service.

use serde::{Deserialize, Serialize};
use strongroom_common::{AccountName, FailureKind, Hash, RandomId, Result, SiteId, Timestamp};
use strongroom_keys::{DecryptionKey, Order, PublicKey, Service, Signed, Signer, Site, Statement, Verified};
use strongroom_vault_format::Delegation;

use crate::Event;

/// The most events in one batch.
pub const MAX_BATCH_EVENTS: usize = 4096;

/// Once a batch holds this much, the next event starts another. JSON may make it six times larger.
const BATCH_ENCODED_BYTES: usize = 256 << 10;

/// The main service's word that a key belongs to an account, so that it may report its own actions.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SenderGrant {
    /// The account.
    pub account: AccountName,
    /// The key that signs its batches.
    pub key: PublicKey,
    /// When it last logged in. A grant does not expire, since a spool may be delivered at any later time.
    pub issued: Timestamp,
    /// The site key's order that gave the account this key, if it has lost an earlier one.
    pub succession: Option<Signed<Order>>,
    /// With this, which `key` has signed, its delegate signs the batches instead.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delegation: Option<Signed<Delegation>>,
}

impl SenderGrant {
    /// Its delegation, if it has one and the account's key has signed that.
    pub fn delegated(&self, site: SiteId) -> Result<Option<Verified<Delegation>>> {
        let Some(signed) = &self.delegation else { return Ok(None) };
        match signed.verify(site, &self.key)? {
            terms if terms.account == self.account => Ok(Some(terms)),
            _ => Err(FailureKind::Integrity.because("the grant has another account's delegation")),
        }
    }

    /// The key that signs under it, given what [`SenderGrant::delegated`] returned.
    pub fn signer<'a>(&'a self, delegated: Option<&'a Verified<Delegation>>) -> &'a PublicKey {
        delegated.map_or(&self.key, |terms| &terms.delegate.signing_key)
    }
}

impl Statement for SenderGrant {
    const KIND: &'static str = "sender-grant";
    const VERSION: u32 = 2;

    fn version(&self) -> u32 {
        if self.delegation.is_some() { 2 } else { 1 }
    }
}

/// What a sender signs. Its version is the version of the whole batch.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BatchHeader {
    /// The sequence of events that the batch belongs to: one for each mount, one for the main service.
    pub stream: RandomId,
    /// The number of its first event. A stream counts from 1.
    pub first: u64,
    /// How many events it has.
    pub count: u64,
    /// Their [`events_hash`].
    pub events: Hash,
}

impl Statement for BatchHeader {
    const KIND: &'static str = "audit-batch";
    const VERSION: u32 = 1;
}

/// The hash of `events` in their canonical encoding.
pub fn events_hash<'a>(events: impl IntoIterator<Item = &'a Event>) -> Hash {
    let mut encoded = Vec::new();
    events.into_iter().for_each(|event| event.encode(&mut encoded));
    blake3::Hasher::new_derive_key("strongroom audit events 1").update(&encoded).finalize().into()
}

/// The plaintext of a [`SealedBatch`]. Nothing in it has been checked.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Batch {
    /// Signed by the key in `grant`, or by the main service if there is none.
    pub header: Signed<BatchHeader>,
    /// Present when a user sends.
    pub grant: Option<Signed<SenderGrant>>,
    /// The events, in order.
    pub events: Vec<Event>,
}

impl Batch {
    /// Encrypts the batch to the site's audit service.
    pub fn seal(&self, site: &Site) -> Result<SealedBatch> {
        let json = serde_json::to_vec(self).map_err(std::io::Error::from)?;
        site.service(Service::Audit).recipient.encrypt(&json).map(SealedBatch)
    }
}

/// A batch as it waits on disk and as it travels: an age file that only the audit service opens.
#[derive(Clone, Debug)]
pub struct SealedBatch(Vec<u8>);

impl SealedBatch {
    /// Wraps bytes read from a spool.
    pub fn from_bytes(bytes: Vec<u8>) -> Self {
        Self(bytes)
    }

    /// The bytes to keep in a spool.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Decrypts and parses the batch.
    pub fn open(&self, key: &DecryptionKey) -> Result<Batch> {
        serde_json::from_slice(&key.decrypt(&self.0)?)
            .map_err(|error| FailureKind::Invalid.because(format!("not an audit batch: {error}")))
    }
}

/// Who is sending, and on which stream.
pub struct Sender<'a> {
    /// The site whose audit service receives.
    pub site: &'a Site,
    /// Signs the batches.
    pub signer: &'a dyn Signer,
    /// Needed by every sender but the main service.
    pub grant: Option<&'a Signed<SenderGrant>>,
    /// The stream.
    pub stream: RandomId,
}

impl Sender<'_> {
    /// Seals `events`, numbered from `first`, into as many batches as the limits need.
    pub fn seal(&self, mut first: u64, mut events: &[Event]) -> Result<Vec<SealedBatch>> {
        let mut sealed = Vec::new();
        while !events.is_empty() {
            let mut encoded = Vec::new();
            let has_room = |event: &&Event| {
                let had_room = encoded.len() < BATCH_ENCODED_BYTES;
                event.encode(&mut encoded);
                had_room
            };
            let (batch, rest) =
                events.split_at(events.iter().take(MAX_BATCH_EVENTS).take_while(has_room).count());
            sealed.push(self.sign(first, batch)?.seal(self.site)?);
            first += batch.len() as u64;
            events = rest;
        }
        Ok(sealed)
    }

    /// Signs `events`, numbered from `first`, as one batch.
    pub fn sign(&self, first: u64, events: &[Event]) -> Result<Batch> {
        let header = BatchHeader {
            stream: self.stream,
            first,
            count: events.len() as u64,
            events: events_hash(events),
        };
        let header = Signed::sign(&header, self.site.id(), self.signer)?;
        Ok(Batch { header, grant: self.grant.cloned(), events: events.to_vec() })
    }
}

#[cfg(test)]
mod tests {
    use strongroom_test_site::TestSite;

    use super::*;
    use crate::{Action, MAX_DELIVERY_BYTES};

    #[test]
    fn many_large_events_become_consecutive_batches_that_fit_a_delivery() {
        let made = TestSite::generate();
        let sender = Sender {
            site: &made.site,
            signer: &made.main.signing,
            grant: None,
            stream: RandomId::generate(),
        };
        let events = vec![Event::now(Action::named("file.open")).at_path(&[1; 8000]); 100];

        let sealed = sender.seal(7, &events).unwrap();
        assert!(sealed.len() > 1);
        let mut next = 7;
        for batch in &sealed {
            assert!(batch.as_bytes().len() < MAX_DELIVERY_BYTES / 2);
            let refusal = batch.open(&made.main.decryption).err().unwrap();
            assert!(refusal.to_string().contains("it does not decrypt"), "{refusal}");
            let batch = batch.open(&made.audit.decryption).unwrap();
            let header = batch.header.verify(made.site.id(), &made.main.public().signing_key).unwrap();
            assert_eq!((header.first, header.events), (next, events_hash(&batch.events)));
            next += header.count;
        }
        assert_eq!(next, 107);
    }
}
