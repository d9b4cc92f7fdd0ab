//! Asks for a listing.

use strongroom_api::{Listed, Listing, ListingQuery, routes};
use strongroom_common::Result;
use strongroom_transport::Method;

use crate::Client;

pub(crate) const MAX_ANSWER_BYTES: usize = 512 << 20;

impl Client {
    /// Asks for a listing.
    pub fn list(&self, listed: Listed, query: &ListingQuery) -> Result<Listing> {
        let path = routes::fill(routes::LISTING, &[&listed]);
        self.call(Method::POST, &path, |call| call.json(query).receive_json_up_to(MAX_ANSWER_BYTES))
    }
}
