//! Every route, and the limits on calling them.

mod access;
mod accounts;
mod admin;
mod call;
mod ciphertext;
mod escrow;
mod groups;
mod news;
mod questions;
mod sessions;
mod signed;
mod vaults;

use std::sync::Arc;

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::middleware::from_fn_with_state;
use axum::routing::{get, post, put};
use strongroom_api::escrow::MAX_BODY_BYTES;
use strongroom_api::{MAX_ACTION_BYTES, routes};
use strongroom_common::AccountName;
use strongroom_daemon::{Noise, Peer, Throttle, Turns};
use strongroom_store::{MAX_COMMIT_BYTES, MAX_KEYRING_BYTES, MAX_PACK_BYTES};

use self::call::Call;
pub(crate) use self::news::Waker;
use crate::service::Service;

pub(crate) fn all(service: Arc<Service>) -> Router {
    Router::new()
        .route(routes::ACCOUNTS, post(accounts::register))
        .route(routes::CHALLENGES, post(sessions::challenge))
        .route(routes::SESSION, post(sessions::log_in).delete(sessions::log_out))
        .route(routes::ADMIN_ACTIONS, post(admin::act).layer(DefaultBodyLimit::max(MAX_ACTION_BYTES)))
        .route(routes::ORDERS, post(accounts::execute_order))
        .route(routes::LISTING, post(questions::list))
        .route(routes::WHY, post(questions::why))
        .route(routes::SUMMARY, post(questions::summary))
        .route(routes::CLAIM, post(sessions::claim))
        .route(routes::OFFICER_SESSION, post(escrow::log_in))
        .route(routes::CERTIFICATES, get(escrow::certificates))
        .route(routes::ESCROW_STATUS, get(escrow::status))
        .route(routes::ESCROWS, post(escrow::list))
        .route(routes::ESCROWED, get(escrow::escrowed))
        .route(routes::TRANSCRIPT, get(escrow::transcript))
        .route(routes::OVERSIGHT, post(escrow::oversee).layer(DefaultBodyLimit::max(MAX_BODY_BYTES)))
        .route(routes::DEPOSIT, put(escrow::deposit).layer(DefaultBodyLimit::max(MAX_BODY_BYTES)))
        .route(routes::WORK, post(escrow::work))
        .route(routes::CONTRIBUTIONS, post(escrow::contribute).layer(DefaultBodyLimit::max(MAX_BODY_BYTES)))
        .route(routes::RECOVERED, get(escrow::recovered).put(escrow::rekey).delete(escrow::conclude))
        .route(routes::NAMED_VAULT, get(vaults::find).put(vaults::create))
        .route(routes::TERMS, get(vaults::terms))
        .route(routes::ACCOUNT_KEYS, get(groups::keys))
        .route(
            routes::KEYRING,
            get(ciphertext::keyring).put(groups::put_keyring).layer(DefaultBodyLimit::max(MAX_KEYRING_BYTES)),
        )
        .route(routes::NEWS, post(news::tell))
        .route(routes::JOURNAL_FROM, get(ciphertext::journal_from))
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
        .route_layer(from_fn_with_state(service.clone(), call::record_turned_away))
        .with_state(service)
}

pub(crate) struct Limits {
    registrations: Throttle<Peer>,
    logins: Throttle<Peer>,
    /// Reading a journal verifies all of it.
    journals: Throttle<AccountName>,
    codes: Throttle<AccountName>,
    /// Changes, listings and questions.
    admin_requests: Throttle<AccountName>,
    large_bodies: Turns<AccountName>,
    large_answers: Turns<AccountName>,
    pack_answers: Turns<AccountName>,
    action_bodies: Turns<AccountName>,
    /// Their senders are known only afterwards.
    escrow_bodies: Turns<Peer>,
    registry_work: Turns<Peer>,
    challenges: sessions::Challenges,
    pub(crate) refusals: Throttle<AccountName>,
    pub(crate) noise: Noise,
}

impl Limits {
    pub(crate) fn new() -> Self {
        Self {
            registrations: Throttle::new("registrations", 60, 200),
            logins: Throttle::new("logins", 600, 600),
            journals: Throttle::new("openings of a vault", 600, 600),
            codes: Throttle::new("one-time codes", 1, 10),
            admin_requests: Throttle::new("requests", 1200, 1200),
            large_bodies: Turns::new(16),
            large_answers: Turns::new(16),
            pack_answers: Turns::new(32),
            action_bodies: Turns::new(1),
            escrow_bodies: Turns::new(8),
            registry_work: Turns::new(8),
            challenges: sessions::Challenges::default(),
            refusals: Throttle::new("refusals", 1200, 1200),
            noise: Noise::new(60, 200),
        }
    }
}
