//! Every route, and the limits on calling them.

mod access;
mod accounts;
mod admin;
mod ciphertext;
mod sessions;
mod vaults;

use std::sync::Arc;

use axum::Router;
use axum::extract::{DefaultBodyLimit, FromRequestParts};
use axum::http::request::Parts;
use axum::routing::{get, post, put};
use rusqlite::Transaction;
use strongroom_api::routes;
use strongroom_audit_protocol::Action;
use strongroom_common::{AccountName, Result, Token};
use strongroom_daemon::{Bearer, Json, Noise, Peer, Refusal, Reply, Throttle, Turns, blocking};
use strongroom_policy::Actor;
use strongroom_store::{MAX_COMMIT_BYTES, MAX_PACK_BYTES};

use crate::registry;
use crate::service::{Entry, Service};

pub(crate) fn all(service: Arc<Service>) -> Router {
    Router::new()
        .route(routes::ACCOUNTS, post(accounts::register).get(accounts::list))
        .route(routes::ACCOUNT, get(accounts::view))
        .route(routes::CHALLENGES, post(sessions::challenge))
        .route(routes::SESSION, post(sessions::log_in).delete(sessions::log_out))
        .route(routes::ADMIN_ACTIONS, post(admin::act))
        .route(routes::ORDERS, post(admin::execute_order))
        .route(routes::NAMED_VAULT, get(vaults::find).put(vaults::create))
        .route(routes::KEYRING, get(ciphertext::keyring))
        .route(routes::JOURNAL, get(ciphertext::journal))
        .route(routes::DUPLICATE, get(ciphertext::duplicate))
        .route(routes::SALVAGE, post(ciphertext::salvage))
        .route(routes::PINS, get(ciphertext::pinned))
        .route(routes::PIN, put(ciphertext::pin).delete(ciphertext::unpin))
        .route(routes::PACK_LIST, get(ciphertext::list_packs))
        .route(routes::DISCARDS, post(ciphertext::discard))
        .route(routes::SPACE, get(ciphertext::space))
        .route(routes::PACK, get(ciphertext::read_pack))
        .route(routes::LEASES, post(ciphertext::acquire))
        .route(routes::LEASE, put(ciphertext::renew).delete(ciphertext::release))
        .route(routes::NEW_PACK, put(ciphertext::write_pack).layer(DefaultBodyLimit::max(MAX_PACK_BYTES)))
        .route(routes::COMMITS, post(ciphertext::commit).layer(DefaultBodyLimit::max(MAX_COMMIT_BYTES)))
        .with_state(service)
}

pub(crate) struct Limits {
    registrations: Throttle<Peer>,
    logins: Throttle<Peer>,
    /// Reading a journal verifies all of it.
    journals: Throttle<AccountName>,
    large_bodies: Turns<AccountName>,
    challenges: sessions::Challenges,
    pub(crate) noise: Noise,
}

impl Limits {
    pub(crate) fn new() -> Self {
        Self {
            registrations: Throttle::new("registrations", 60, 200),
            logins: Throttle::new("logins", 600, 600),
            journals: Throttle::new("openings of a vault", 600, 600),
            large_bodies: Turns::new(16),
            challenges: sessions::Challenges::default(),
            noise: Noise::new(60, 200),
        }
    }
}

/// A request, and whatever it shows of its sender.
struct Call {
    service: Arc<Service>,
    peer: Peer,
    token: Option<Token>,
}

impl FromRequestParts<Arc<Service>> for Call {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, service: &Arc<Service>) -> Reply<Self> {
        let Bearer(token) = Bearer::from_request_parts(parts, &()).await?;
        Ok(Self { service: service.clone(), peer: Peer::from_request_parts(parts, &()).await?, token })
    }
}

impl Call {
    /// Answers with what `work` returns, through [`Service::audited`].
    async fn audited<T: Send + 'static>(
        self,
        action: Action,
        work: impl FnOnce(&Self, &Transaction, &mut Entry) -> Result<T> + Send + 'static,
    ) -> Reply<Json<T>> {
        blocking(move || {
            self.service.audited(self.peer, action, |db, entry| work(&self, db, entry)).map(Json)
        })
        .await
    }

    /// The logged-in account, which also goes into the entry.
    fn actor(&self, db: &Transaction, entry: &mut Entry) -> Result<Actor> {
        registry::sessions::actor(db, self.token.as_ref())
            .inspect(|actor| entry.note(|event| event.by(&actor.name)))
    }
}
