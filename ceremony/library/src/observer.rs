//! Where ceremonies stand, and what was done in them.

use std::sync::Arc;

use serde::de::DeserializeOwned;
use strongroom_api::escrow::{Certificates, Status};
use strongroom_api::routes;
use strongroom_client::escrow::choose_order;
use strongroom_client::{Call, Client, Home, Method};
use strongroom_common::{AccountName, Dialogue, RandomId, Result, text};
use strongroom_escrow::{CertifiedTranscript, Transcript};
use strongroom_keys::Site;

use crate::EscrowUser;

/// Someone who may look at ceremonies: an escrow user, or a super-admin.
pub struct Observer(Connection);

enum Connection {
    EscrowUser(EscrowUser),
    Account(Box<Client>),
}

impl From<EscrowUser> for Observer {
    fn from(user: EscrowUser) -> Self {
        Self(Connection::EscrowUser(user))
    }
}

impl Observer {
    /// The escrow user `name`, or the only one in `home`. Where there is none at all, the account in `home`.
    pub fn open(home: Home, name: Option<&AccountName>, dialogue: Arc<dyn Dialogue>) -> Result<Self> {
        let has_no_escrow_user = name.is_none() && EscrowUser::names_in(&home).is_empty();
        Ok(Self(match has_no_escrow_user && home.registered_profile()?.is_some() {
            true => Connection::Account(Client::at_home(home, dialogue)?.into()),
            false => Connection::EscrowUser(EscrowUser::open(&home, name, dialogue)?),
        }))
    }

    /// Where the escrow groups and every ceremony stand.
    pub fn status(&self) -> Result<Status> {
        self.get(routes::ESCROW_STATUS)
    }

    /// The one order whose id is, or starts with, `start`.
    pub fn find_order(&self, start: &str) -> Result<RandomId> {
        choose_order(Some(start), || self.status(), |_| true)
    }

    /// The transcript of an order's ceremony, with its signatures checked.
    pub fn transcript(&self, order: RandomId) -> Result<CertifiedTranscript> {
        let signed = self.get(&routes::fill(routes::TRANSCRIPT, &[&order]))?;
        let profile = match &self.0 {
            Connection::EscrowUser(user) => user.profile(),
            Connection::Account(client) => client.profile(),
        };
        let offered: Certificates = self.get(routes::CERTIFICATES)?;
        CertifiedTranscript::verify(signed, profile.site.follow(&offered.site)?)
    }

    fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        match &self.0 {
            Connection::EscrowUser(user) => user.get(path),
            Connection::Account(client) => client.call(Method::GET, path, Call::receive_json),
        }
    }
}

/// Checks a printed transcript: both signatures, and that its text is the one that was signed.
pub fn read_transcript(printed: &[u8], site: &Site) -> Result<Transcript> {
    Transcript::read(&text::decode(printed)?, site)
}
