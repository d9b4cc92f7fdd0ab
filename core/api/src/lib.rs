//! The main service's routes and messages. `docs/api.md` describes them.

pub mod routes;

use serde::{Deserialize, Serialize};
use strongroom_audit_protocol::SenderGrant;
use strongroom_common::{AccountName, RandomId, Timestamp, Token, VaultId};
use strongroom_keys::{PublicIdentity, Signed, Statement, base64_text};
use strongroom_policy::{Role, State};
use strongroom_store::Keyring;

/// Where the main service listens unless its config says otherwise.
pub const DEFAULT_SOCKET: &str = "/run/strongroom/main.sock";

/// A request for an account, signed with its own key to prove that the asker holds it.
#[derive(Debug, Serialize, Deserialize)]
pub struct Registration {
    /// The name wanted.
    pub account: AccountName,
    /// Its keys.
    pub identity: PublicIdentity,
}

impl Statement for Registration {
    const KIND: &'static str = "registration";
    const VERSION: u32 = 1;
}

/// A value that one login may sign, within a minute.
#[derive(Debug, Serialize, Deserialize)]
pub struct Challenge {
    /// The value.
    pub challenge: RandomId,
}

/// A request for a session, signed with the account's key.
#[derive(Debug, Serialize, Deserialize)]
pub struct Login {
    /// The account.
    pub account: AccountName,
    /// From a [`Challenge`].
    pub challenge: RandomId,
}

impl Statement for Login {
    const KIND: &'static str = "login";
    const VERSION: u32 = 1;
}

/// The answer to a [`Login`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Session {
    /// Shown as a bearer token.
    pub token: Token,
    /// When it ends.
    pub expires: Timestamp,
    /// Lets the account report to the audit service.
    pub grant: Signed<SenderGrant>,
}

/// An account as the registry has it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Account {
    /// Its name.
    pub name: AccountName,
    /// Its role.
    pub role: Role,
    /// Its state.
    pub state: State,
    /// The permissions granted to it by name. A super-admin needs none.
    pub permissions: Vec<String>,
    /// Its keys.
    pub identity: PublicIdentity,
    /// When it was registered.
    pub registered: Timestamp,
}

/// The query of a listing of accounts. Each page continues the last, and an empty one ends it.
#[derive(Debug, Serialize, Deserialize)]
pub struct AccountsPage {
    /// The last name of the page before.
    pub after: Option<AccountName>,
}

/// A change signed by the administrator who makes it. It runs once, before it expires.
#[derive(Debug, Serialize, Deserialize)]
pub struct AdminAction {
    /// The service remembers it, and refuses it a second time.
    pub id: RandomId,
    /// When it stops being valid.
    pub expires: Timestamp,
    /// What to do.
    pub change: Change,
}

impl Statement for AdminAction {
    const KIND: &'static str = "admin-action";
    const VERSION: u32 = 1;
}

/// What an [`AdminAction`] does.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Change {
    /// Lets a new account be used.
    Activate {
        /// The account.
        account: AccountName,
    },
}

/// A new vault.
#[derive(Debug, Serialize, Deserialize)]
pub struct VaultCreation {
    /// Its keys.
    pub keyring: Signed<Keyring>,
    /// The frame of its first commit.
    #[serde(with = "base64_text")]
    pub first_commit: Vec<u8>,
}

/// A vault as the registry has it.
#[derive(Debug, Serialize, Deserialize)]
pub struct VaultRecord {
    /// Its id.
    pub id: VaultId,
}

/// The query of a read from a pack.
#[derive(Debug, Serialize, Deserialize)]
pub struct PackRange {
    /// Where to start in the pack's file.
    pub offset: u64,
    /// The most bytes wanted.
    pub length: usize,
}
