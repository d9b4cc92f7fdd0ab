//! Every route.

mod access;
mod accounts;
mod admin;
mod call;
mod challenges;
mod ciphertext;
mod delegations;
mod escrow;
mod host_reports;
mod keyring_quota;
mod keyrings;
mod limits;
mod news;
mod questions;
mod sessions;
mod signed;
mod state;
mod vaults;
mod vm_changes;
mod vms;

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::middleware::from_fn_with_state;
use axum::routing::{delete, get, post, put};
use strongroom_api::escrow::MAX_BODY_BYTES;
use strongroom_api::vm::host::MAX_REPORT_BYTES;
use strongroom_api::{MAX_ACTION_BYTES, routes};
use strongroom_daemon::erased;
use strongroom_vault_format::{MAX_COMMIT_BYTES, MAX_KEYRING_BYTES, MAX_PACK_BYTES};

pub(crate) use self::access::DataPath;
pub(crate) use self::call::Common;
pub(crate) use self::state::Parts;
use self::state::RouterState;

/// Room for the longest list of locks.
const MAX_LOCK_REQUEST_BYTES: usize = 1 << 20;

pub(crate) fn all(parts: Parts) -> Router {
    let state = RouterState::from(parts);
    Router::new()
        .route(routes::ACCOUNTS, post(erased(accounts::register)))
        .route(routes::CHALLENGES, post(erased(challenges::issue)))
        .route(routes::SESSION, post(erased(sessions::log_in)).delete(erased(sessions::log_out)))
        .route(routes::ADMIN_ACTIONS, post(erased(admin::act)).layer(DefaultBodyLimit::max(MAX_ACTION_BYTES)))
        .route(routes::ORDERS, post(erased(accounts::execute_order)))
        .route(routes::LISTING, post(erased(questions::list)))
        .route(routes::WHY, post(erased(questions::why)))
        .route(routes::SUMMARY, post(erased(questions::summary)))
        .route(routes::CLAIM, post(erased(sessions::claim)))
        .route(routes::OFFICER_SESSION, post(erased(escrow::log_in)))
        .route(routes::CERTIFICATES, get(erased(escrow::certificates)))
        .route(routes::COVER, post(erased(escrow::cover)))
        .route(routes::PROSPECT, post(erased(escrow::prospect)))
        .route(routes::ESCROW_STATUS, get(erased(escrow::status)))
        .route(routes::ESCROWS, post(erased(escrow::list)))
        .route(routes::ESCROWED, get(erased(escrow::escrowed)))
        .route(routes::TRANSCRIPT, get(erased(escrow::transcript)))
        .route(routes::OVERSIGHT, post(erased(escrow::oversee)).layer(DefaultBodyLimit::max(MAX_BODY_BYTES)))
        .route(routes::DEPOSIT, put(erased(escrow::deposit)).layer(DefaultBodyLimit::max(MAX_BODY_BYTES)))
        .route(routes::WORK, post(erased(escrow::work)))
        .route(
            routes::CONTRIBUTIONS,
            post(erased(escrow::contribute)).layer(DefaultBodyLimit::max(MAX_BODY_BYTES)),
        )
        .route(
            routes::RECOVERED,
            get(erased(escrow::recovered)).put(erased(escrow::rekey)).delete(erased(escrow::conclude)),
        )
        .route(routes::NAMED_VAULT, get(erased(vaults::find)).put(erased(vaults::create)))
        .route(routes::CONDITIONS, get(erased(vaults::conditions)))
        .route(routes::ACCOUNT_KEYS, get(erased(keyrings::keys)))
        .route(
            routes::KEYRING,
            get(erased(ciphertext::keyring))
                .put(erased(keyrings::put))
                .layer(DefaultBodyLimit::max(MAX_KEYRING_BYTES)),
        )
        .route(routes::DELEGATIONS, get(erased(delegations::live)).post(erased(delegations::grant)))
        .route(routes::DELEGATION, delete(erased(delegations::revoke)))
        .route(routes::DELEGATED_SESSION, post(erased(delegations::log_in)))
        .route(routes::VM, get(erased(vms::find)).put(erased(vms::keep_list)))
        .route(routes::VM_START, post(erased(vms::start)))
        .route(routes::VM_TICKETS, post(erased(vms::admit)))
        .route(
            routes::HOST_REPORTS,
            post(erased(host_reports::report)).layer(DefaultBodyLimit::max(MAX_REPORT_BYTES)),
        )
        .route(routes::NEWS, post(erased(news::tell)))
        .route(
            routes::LOCKS,
            post(erased(ciphertext::lock)).layer(DefaultBodyLimit::max(MAX_LOCK_REQUEST_BYTES)),
        )
        .route(routes::JOURNAL_FROM, get(erased(ciphertext::journal_from)))
        .route(routes::JOURNAL, get(erased(ciphertext::journal)))
        .route(routes::DUPLICATE, get(erased(ciphertext::duplicate)))
        .route(routes::SALVAGE, post(erased(ciphertext::salvage)))
        .route(routes::READ_LEASES, get(erased(ciphertext::leased_packs)))
        .route(
            routes::READ_LEASE,
            put(erased(ciphertext::take_read_lease)).delete(erased(ciphertext::end_read_lease)),
        )
        .route(routes::PACK_LIST, get(erased(ciphertext::list_packs)))
        .route(routes::DISCARDS, post(erased(ciphertext::discard)))
        .route(routes::SPACE, get(erased(ciphertext::space)))
        .route(routes::PACK, get(erased(ciphertext::read_pack)))
        .route(routes::LEASES, post(erased(ciphertext::acquire)))
        .route(routes::LEASE, put(erased(ciphertext::renew)).delete(erased(ciphertext::release)))
        .route(
            routes::NEW_PACK,
            put(erased(ciphertext::write_pack)).layer(DefaultBodyLimit::max(MAX_PACK_BYTES)),
        )
        .route(
            routes::COMMITS,
            post(erased(ciphertext::commit)).layer(DefaultBodyLimit::max(MAX_COMMIT_BYTES)),
        )
        .route_layer(from_fn_with_state(state.clone(), call::record_early_refusal))
        .with_state(state)
}
