//! What travels to the site-key admin: an order to be signed, and what they need to judge it.

use serde::{Deserialize, Serialize};
use strongroom_common::{AccountName, Result, SiteId};
use strongroom_keys::{Attestation, Order, PublicIdentity, Signed, Statement};

/// Someone's wish to be an escrow user, signed with their own key. It counts for nothing until a roster has it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Enrolment {
    /// The name wanted.
    pub name: AccountName,
    /// Their keys.
    pub identity: PublicIdentity,
    /// The token that those are on; none if they are in a file.
    pub token: Option<TokenClaim>,
}

impl Statement for Enrolment {
    const KIND: &'static str = "escrow-enrolment";
    const VERSION: u32 = 1;
}

impl Enrolment {
    /// Checks that its maker holds the signature key.
    pub fn verify(signed: &Signed<Self>, site: SiteId) -> Result<Self> {
        Ok(signed.verify_by_own_key(site, |own| own.identity.signing_key)?.into_inner())
    }
}

/// That keys are on a token.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TokenClaim {
    /// Its serial number.
    pub serial: u32,
    /// Its own word for that, if it gives any.
    pub attestation: Option<Attestation>,
}

/// Signed by the super-admin who asks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OrderRequest {
    /// What the site key is to sign, exactly.
    pub order: Order,
    /// Who asks.
    pub requester: AccountName,
    /// The order for the roster in force, so that the signer can see what would change.
    pub roster: Option<Signed<Order>>,
    /// One for each member whom that roster does not have.
    pub enrolments: Vec<Signed<Enrolment>>,
}

impl Statement for OrderRequest {
    const KIND: &'static str = "order-request";
    const VERSION: u32 = 1;
}
