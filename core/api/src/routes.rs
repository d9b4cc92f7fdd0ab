//! The paths of the routes. The server matches them, and a client fills them in with [`fill`].

#![expect(missing_docs, reason = "`docs/developers/api.md` has each route's methods, bodies and limits")]

use std::fmt::{Display, Write};

pub const ACCOUNTS: &str = "/v1/accounts";
pub const NAMED_VAULT: &str = "/v1/accounts/{account}/vaults/{name}";
pub const ACCOUNT_KEYS: &str = "/v1/accounts/{account}/keys";
pub const CHALLENGES: &str = "/v1/challenges";
pub const SESSION: &str = "/v1/session";
pub const ADMIN_ACTIONS: &str = "/v1/admin-actions";
pub const ORDERS: &str = "/v1/orders";
pub const LISTING: &str = "/v1/listings/{listed}";
pub const WHY: &str = "/v1/why";
pub const SUMMARY: &str = "/v1/audit-summary";
pub const CLAIM: &str = "/v1/escrow/claim";
pub const OFFICER_SESSION: &str = "/v1/escrow/session";
pub const CERTIFICATES: &str = "/v1/escrow/certificates";
pub const COVER: &str = "/v1/escrow/cover";
pub const PROSPECT: &str = "/v1/escrow/prospect";
pub const ESCROW_STATUS: &str = "/v1/escrow/status";
pub const ESCROWS: &str = "/v1/escrow/accounts";
pub const ESCROWED: &str = "/v1/escrow/accounts/{account}";
pub const TRANSCRIPT: &str = "/v1/escrow/transcripts/{order}";
pub const OVERSIGHT: &str = "/v1/escrow/oversight";
pub const DEPOSIT: &str = "/v1/escrow/deposit";
pub const WORK: &str = "/v1/escrow/work";
pub const CONTRIBUTIONS: &str = "/v1/escrow/contributions";
pub const RECOVERED: &str = "/v1/escrow/recovered";
pub const VM: &str = "/v1/vms/{account}/{name}";
pub const VM_START: &str = "/v1/vms/{account}/{name}/start";
pub const VM_TICKETS: &str = "/v1/vms/{account}/{name}/tickets";
pub const HOST_REPORTS: &str = "/v1/host-reports";
pub const DELEGATION: &str = "/v1/delegations/{delegation}";
pub const DELEGATED_SESSION: &str = "/v1/delegations/{delegation}/session";
pub const DELEGATIONS: &str = "/v1/vaults/{vault}/delegations";
pub const CONDITIONS: &str = "/v1/vaults/{vault}/terms";
pub const KEYRING: &str = "/v1/vaults/{vault}/keyring";
pub const JOURNAL: &str = "/v1/vaults/{vault}/journal";
pub const JOURNAL_FROM: &str = "/v1/vaults/{vault}/journal-from";
pub const NEWS: &str = "/v1/vaults/{vault}/news";
pub const LOCKS: &str = "/v1/vaults/{vault}/locks";
pub const DUPLICATE: &str = "/v1/vaults/{vault}/duplicates/{which}";
pub const SALVAGE: &str = "/v1/vaults/{vault}/salvage";
pub const READ_LEASES: &str = "/v1/vaults/{vault}/pins";
pub const READ_LEASE: &str = "/v1/vaults/{vault}/pins/{reader}";
pub const PACK_LIST: &str = "/v1/vaults/{vault}/packs-from/{pack}";
pub const DISCARDS: &str = "/v1/vaults/{vault}/discards";
pub const SPACE: &str = "/v1/vaults/{vault}/space";
pub const PACK: &str = "/v1/vaults/{vault}/packs/{pack}";
pub const LEASES: &str = "/v1/vaults/{vault}/leases";
pub const LEASE: &str = "/v1/vaults/{vault}/leases/{lease}";
pub const NEW_PACK: &str = "/v1/vaults/{vault}/leases/{lease}/packs/{pack}";
pub const COMMITS: &str = "/v1/vaults/{vault}/leases/{lease}/commits";

/// Puts `values`, which must be URL-safe as names and ids are, in place of a route's parameters.
pub fn fill(route: &str, values: &[&dyn Display]) -> String {
    let (mut path, mut values) = (String::with_capacity(160), values.iter());
    for segment in route.split('/').skip(1) {
        let value = segment.starts_with('{').then(|| values.next()).flatten();
        write!(path, "/{}", value.copied().unwrap_or(&segment)).expect("a String accepts every write");
    }
    path
}
