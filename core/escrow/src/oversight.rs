//! What a super-admin signs in a ceremony.

use serde::{Deserialize, Serialize};
use strongroom_common::{AccountName, RandomId, Remark, Timestamp};
use strongroom_keys::{Order, Signed, Statement};

use crate::OrderRequest;

/// A super-admin's part in a ceremony, signed by them. It runs once, before it expires.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Oversight {
    /// The service remembers it, and refuses it a second time.
    pub id: RandomId,
    /// When it stops being valid.
    pub expires: Timestamp,
    /// What to do.
    pub act: Act,
}

impl Statement for Oversight {
    const KIND: &'static str = "escrow-oversight";
    const VERSION: u32 = 1;
}

/// What an [`Oversight`] does.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub enum Act {
    /// Checks a request before it goes to the site-key admin, and notes it.
    Request(Signed<OrderRequest>),
    /// Carries out an order that was requested.
    Execute(Signed<Order>),
    /// Stops an order, or ends a lawful access.
    Cancel {
        /// Which.
        order: RandomId,
        /// Why.
        reason: Remark,
    },
    /// Lets in again a key that an order shut out before it was cancelled or expired.
    Readmit {
        /// Whose.
        account: AccountName,
        /// Why.
        reason: Remark,
    },
    /// Deletes an account's escrow, with its shares.
    Remove {
        /// Whose.
        account: AccountName,
        /// Why.
        reason: Remark,
    },
}
