//! The main service's routes and messages. `docs/developers/api.md` describes them.

mod admin;
pub mod escrow;
mod listing;
mod login;
pub mod routes;
mod vault;
pub mod vm;

pub use admin::{AdminAction, Effect, MAX_ACTION_BYTES, MAX_CHANGES, Refused, Report};
pub use listing::{Column, ColumnKind, Listed, Listing, ListingQuery};
pub use login::{Challenge, LoggedIn, Login, LoginRequest, Registration, Session, Standing, TotpChange};
pub use vault::{
    AccessConditions, AccountKeys, FoundGroup, FoundVault, Intent, JournalPlace, Leaseholders, PackRange,
    RevokedDelegation, Sharing, VaultCreation,
};

/// Where the main service listens unless its config says otherwise.
pub const DEFAULT_SOCKET: &str = "/run/strongroom/main.sock";
