//! An administrator's connection, and what it can read.

use std::sync::Arc;

use strongroom_api::{Listed, Listing, ListingQuery, routes};
use strongroom_audit_protocol::report::{Period, Summary};
use strongroom_client::{Client, Home, Method};
use strongroom_common::{AccountName, Dialogue, Result};
use strongroom_policy::{Explain, Explanation};

/// An account, at work as an administrator. Its clones share one session and one unlocked identity.
#[derive(Clone)]
pub struct Admin {
    pub(crate) client: Arc<Client>,
    pub(crate) home: Home,
}

impl Admin {
    /// Acts as the account in `home`. It logs in, and asks for the passphrase, only once it must.
    pub fn open(home: Home, dialogue: Arc<dyn Dialogue>) -> Result<Self> {
        Ok(Self { client: Client::at_home(home.clone(), dialogue)?.into(), home })
    }

    /// The account's name.
    pub fn account(&self) -> &AccountName {
        &self.client.profile().account
    }

    /// The connection, for what any account does, such as logging out.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// Lists what is within the account's reach.
    pub fn list(&self, listed: Listed, query: &ListingQuery) -> Result<Listing> {
        self.client.list(listed, query)
    }

    /// Explains why an account may or may not do something.
    pub fn why(&self, question: &Explain) -> Result<Explanation> {
        self.client.call(Method::POST, routes::WHY, |call| call.json(question).receive_json())
    }

    /// Counts and trends from the audit log, for a super-admin.
    pub fn audit_summary(&self, period: Period) -> Result<Summary> {
        self.client.call(Method::POST, routes::SUMMARY, |call| call.json(&period).receive_json())
    }
}
