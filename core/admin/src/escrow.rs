//! A super-admin's oversight of escrow.

use strongroom_api::escrow::{Act, Certificates, Oversight, Status};
use strongroom_api::{Listing, ListingQuery, routes};
use strongroom_client::escrow::choose_order;
use strongroom_client::{Call, Method};
use strongroom_common::{AccountName, RandomId, Remark, Result};
use strongroom_escrow::CertifiedTranscript;
use strongroom_keys::{Order, Signed, Site};

use crate::Admin;

/// The removal of an escrow, or the readmission of a key, before it is signed.
#[must_use = "nothing is done until it is approved"]
pub struct Intervention {
    admin: Admin,
    act: Act,
}

impl Intervention {
    /// What would be signed.
    pub fn act(&self) -> &Act {
        &self.act
    }

    /// Signs it, and has the main service do it.
    pub fn approve(self) -> Result<()> {
        self.admin.oversee(self.act)
    }
}

impl Admin {
    /// Where the escrow groups and every ceremony stand.
    pub fn escrow_status(&self) -> Result<Status> {
        self.client.call(Method::GET, routes::ESCROW_STATUS, Call::receive_json)
    }

    /// Lists who is escrowed.
    pub fn list_escrows(&self, query: &ListingQuery) -> Result<Listing> {
        self.client.call(Method::POST, routes::ESCROWS, |call| call.json(query).receive_json())
    }

    /// The one order whose id is, or starts with, `start`.
    pub fn find_order(&self, start: &str) -> Result<RandomId> {
        choose_order(Some(start), || self.escrow_status(), |_| true)
    }

    /// The transcript of an order's ceremony, with its signatures checked.
    pub fn transcript(&self, order: RandomId) -> Result<CertifiedTranscript> {
        let path = routes::fill(routes::TRANSCRIPT, &[&order]);
        let signed = self.client.call(Method::GET, &path, Call::receive_json)?;
        CertifiedTranscript::verify(signed, self.certificates()?.0)
    }

    /// Prepares to delete an account's escrow and its shares, after which its key cannot be recovered.
    pub fn prepare_escrow_removal(&self, account: AccountName, reason: Remark) -> Intervention {
        Intervention { admin: self.clone(), act: Act::Remove { account, reason } }
    }

    /// Prepares to let in again a key that a cancelled or expired order still shuts out.
    pub fn prepare_readmission(&self, account: AccountName, reason: Remark) -> Intervention {
        Intervention { admin: self.clone(), act: Act::Readmit { account, reason } }
    }

    /// The site under its newest key, and the order for its escrow roster, which is not checked here.
    pub(crate) fn certificates(&self) -> Result<(Site, Option<Signed<Order>>)> {
        let Certificates { site, roster } =
            self.client.call(Method::GET, routes::CERTIFICATES, Call::receive_json)?;
        Ok((self.home.follow_site(&self.client.profile().site, &site)?, roster))
    }

    pub(crate) fn oversee(&self, act: Act) -> Result<()> {
        let signed = self.client.sign_fresh(|id, expires| Oversight { id, expires, act })?;
        self.client.call(Method::POST, routes::OVERSIGHT, |call| call.json(&signed).send())
    }
}
