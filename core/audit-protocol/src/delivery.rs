//! Handing sealed batches to the audit service, and its signed answer.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use strongroom_common::{FailureKind, Hash, Result};
use strongroom_keys::{Service, Signed, Site, Statement};
use strongroom_transport::{Address, Endpoint, Method};

use crate::SealedBatch;

/// The largest body of a delivery.
pub const MAX_DELIVERY_BYTES: usize = 8 << 20;
/// The most batches in a delivery.
pub const MAX_DELIVERY_BATCHES: usize = 256;

pub(crate) const TIMEOUT: Duration = Duration::from_secs(5);

/// The body of `POST /v1/batches`: each batch after its length, as a big-endian `u32`.
#[derive(Debug)]
pub struct Delivery {
    /// Stored in this order, in one transaction.
    pub batches: Vec<SealedBatch>,
}

impl Delivery {
    /// The route that takes it.
    pub const ROUTE: &'static str = "/v1/batches";

    fn encode(&self) -> Vec<u8> {
        let mut body = Vec::new();
        for batch in self.batches.iter().map(SealedBatch::as_bytes) {
            body.extend(u32::try_from(batch.len()).unwrap_or(u32::MAX).to_be_bytes());
            body.extend_from_slice(batch);
        }
        body
    }

    /// Reads a request's body.
    pub fn decode(mut body: &[u8]) -> Result<Self> {
        let mut batches = Vec::new();
        while !body.is_empty() {
            if batches.len() == MAX_DELIVERY_BATCHES {
                return Err(FailureKind::Invalid
                    .because(format!("a delivery has at most {MAX_DELIVERY_BATCHES} batches")));
            }
            let split = body
                .split_first_chunk()
                .and_then(|(length, rest)| rest.split_at_checked(u32::from_be_bytes(*length) as usize));
            let batch;
            (batch, body) = split.ok_or_else(|| FailureKind::Invalid.because("the delivery is cut short"))?;
            batches.push(SealedBatch::from_bytes(batch.to_vec()));
        }
        Ok(Self { batches })
    }

    /// Takes from `waiting` as many batches as one delivery holds.
    pub fn gather(waiting: impl IntoIterator<Item = Result<SealedBatch>>) -> Result<Self> {
        let (mut batches, mut bytes) = (Vec::new(), 0);
        for batch in waiting.into_iter().take(MAX_DELIVERY_BATCHES) {
            let batch = batch?;
            bytes += batch.as_bytes().len();
            // Half the limit leaves room for their lengths.
            if bytes > MAX_DELIVERY_BYTES / 2 && !batches.is_empty() {
                break;
            }
            batches.push(batch);
        }
        Ok(Self { batches })
    }

    /// Whether it is one batch that alone is too large to send.
    pub(crate) fn is_oversized(&self) -> bool {
        matches!(&self.batches[..], [only] if only.as_bytes().len() + size_of::<u32>() > MAX_DELIVERY_BYTES)
    }

    /// What a receipt for exactly these batches names.
    pub fn digest(&self) -> Hash {
        let mut hasher = blake3::Hasher::new_derive_key("strongroom audit delivery 1");
        for batch in &self.batches {
            hasher.update(Hash::of(batch.as_bytes()).as_bytes());
        }
        hasher.finalize().into()
    }
}

/// The audit service's word on a delivery, given only once its records are on disk.
#[derive(Debug, Serialize, Deserialize)]
pub struct Receipt {
    /// The [`Delivery::digest`].
    pub delivery: Hash,
    /// One for each batch, in order.
    pub verdicts: Vec<Verdict>,
    /// Which of the site's keys the audit service knows as the present one.
    pub generation: u32,
}

impl Statement for Receipt {
    const KIND: &'static str = "audit-receipt";
    const VERSION: u32 = 1;
}

/// What became of one batch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "verdict", rename_all = "kebab-case")]
pub enum Verdict {
    /// It is in the log, from this delivery or an earlier one.
    Stored,
    /// It will never be accepted. The sender sets it aside and goes on.
    Refused {
        /// Why.
        reason: String,
    },
}

/// A sender's connection to the audit service.
pub struct Intake {
    pub(crate) endpoint: Endpoint,
    pub(crate) site: Site,
}

impl Intake {
    /// The audit service of `site`, listening at `address`.
    pub fn new(address: &Address, site: Site) -> Self {
        Self { endpoint: Endpoint::of(&site, Service::Audit, address), site }
    }

    /// Delivers, and returns one verdict for each batch. After an error, deliver the same again.
    ///
    /// Only a receipt signed with the certified key counts, so whoever takes over the socket
    /// cannot make a sender discard its events.
    pub fn deliver(&self, delivery: &Delivery) -> Result<Vec<Verdict>> {
        self.deliver_for_receipt(delivery).map(|receipt| receipt.verdicts)
    }

    /// The same, for a sender that needs the rest of the receipt.
    pub fn deliver_for_receipt(&self, delivery: &Delivery) -> Result<Receipt> {
        let call = self.endpoint.call(Method::POST, Delivery::ROUTE).timeout(TIMEOUT);
        let signed: Signed<Receipt> = call.bytes(&delivery.encode()).receive_json()?;
        let receipt =
            signed.verify(self.site.id(), &self.site.service(Service::Audit).signing_key)?.into_inner();
        if receipt.delivery != delivery.digest() || receipt.verdicts.len() != delivery.batches.len() {
            return Err(FailureKind::Integrity.because("the audit service's receipt is for another delivery"));
        }
        Ok(receipt)
    }
}
