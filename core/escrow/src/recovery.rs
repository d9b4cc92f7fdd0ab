//! A recovery order that may be acted on, and its result.

use std::collections::BTreeMap;
use std::ops::Deref;

use secrecy::ExposeSecret;
use serde::{Deserialize, Serialize};
use strongroom_common::{FailureKind, GroupName, Hash, RandomId, Result, Timestamp};
use strongroom_keys::{DecryptionKey, Order, Recovery, Signed, Site, Statement, base64_text};

use crate::{Escrow, GroupKey};

/// A recovery that the site's present key has ordered, and whose time it is.
pub struct CertifiedRecovery {
    order: Order,
    pub(crate) digest: Hash,
}

impl CertifiedRecovery {
    /// The waiting period is counted from the order's own date, since only the service knows of its execution.
    pub fn verify(signed: &Signed<Order>, site: &Site, now: Timestamp) -> Result<Self> {
        let order = site.verify_order(signed)?.into_inner();
        let recovery =
            order.recovery().ok_or_else(|| FailureKind::Invalid.because("that order is not a recovery"))?;
        match recovery.opens(order.issued) {
            _ if order.expires <= now => {
                Err(FailureKind::Denied.because(format!("the order expired at {}", order.expires)))
            }
            opens if recovery.wait_seconds > 0 && now < opens => Err(FailureKind::Denied
                .because(format!("the order's waiting period lasts until {opens} or later"))),
            _ => Ok(Self { order, digest: signed.digest() }),
        }
    }

    /// The whole order.
    pub fn order(&self) -> &Order {
        &self.order
    }

    /// The order's id.
    pub fn id(&self) -> RandomId {
        self.order.id
    }

    pub(crate) fn check_covers(&self, escrow: &Escrow) -> Result<()> {
        if (escrow.id, &escrow.account, &escrow.identity) != (self.escrow, &self.account, &self.identity) {
            return Err(
                FailureKind::Integrity.because("the service offers another escrow than the order names")
            );
        }
        Ok(())
    }

    /// Opens the escrow, and at once seals its age key to the order's receiving key.
    pub fn deliver(&self, escrow: &Escrow, keys: &BTreeMap<GroupName, GroupKey>) -> Result<Delivery> {
        self.check_covers(escrow)?;
        let key = escrow.open(keys)?.to_age_text();
        let sealed = self.receiver.recipient.encrypt(key.expose_secret().as_bytes())?;
        Ok(Delivery { order: self.id(), sealed })
    }
}

impl Deref for CertifiedRecovery {
    type Target = Recovery;

    fn deref(&self) -> &Recovery {
        self.order.recovery().expect("it was checked to be one")
    }
}

/// The result of a recovery, signed by its designated user.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Delivery {
    /// The order.
    pub order: RandomId,
    /// The user's age key, as an age file for the receiving key.
    #[serde(with = "base64_text")]
    pub sealed: Vec<u8>,
}

impl Statement for Delivery {
    const KIND: &'static str = "escrow-delivery";
    const VERSION: u32 = 1;
}

impl Delivery {
    /// The age key that was recovered. It is checked against the order, so whoever sealed it needs no trust.
    pub fn open(&self, recovery: &Recovery, receiver: &DecryptionKey) -> Result<DecryptionKey> {
        let text = receiver.decrypt(&self.sealed).unwrap_or_default();
        let key = DecryptionKey::from_age_text(str::from_utf8(&text).unwrap_or_default());
        key.ok().filter(|key| key.recipient() == recovery.identity.recipient).ok_or_else(|| {
            FailureKind::Integrity
                .because(format!("what {} delivered is not {}'s key", recovery.designated, recovery.account))
        })
    }
}
