//! Registering and logging in.

use serde::{Deserialize, Serialize};
use strongroom_audit_protocol::SenderGrant;
use strongroom_common::{AccountName, RandomId, Timestamp, Token};
use strongroom_keys::{PublicIdentity, Signed, Statement, TotpSecret};
use strongroom_policy::records::Announcement;
use strongroom_policy::{Role, State};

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

/// What a registration or an order has made of an account.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Standing {
    /// Its name.
    pub name: AccountName,
    /// Its role.
    pub role: Role,
    /// Its state.
    pub state: State,
}

/// A value that one login may sign, within a minute.
#[derive(Debug, Serialize, Deserialize)]
pub struct Challenge {
    /// The value.
    pub challenge: RandomId,
}

/// What an account's key signs to get a session.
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

/// A request for a session. A session that was started with a code, shown as the request's bearer
/// token, stands in for `code`.
#[derive(Serialize, Deserialize)]
pub struct LoginRequest {
    /// Proves the key.
    pub login: Signed<Login>,
    /// Proves the second factor, if the account has one.
    pub code: Option<Token>,
    /// A change to the second factor. Only `code` itself proves the old one for that.
    pub totp: Option<TotpChange>,
}

/// A change to one's own second factor.
#[derive(Clone, Serialize, Deserialize)]
#[serde(tag = "change", rename_all = "kebab-case")]
pub enum TotpChange {
    /// Sets one up, in place of any other.
    Enroll {
        /// The new secret.
        secret: TotpSecret,
        /// A code made from it, which shows that the authenticator has it.
        code: Token,
    },
    /// Goes without.
    Remove,
}

/// The answer to a [`LoginRequest`].
#[derive(Debug, Serialize, Deserialize)]
pub struct LoggedIn {
    /// The new session.
    pub session: Session,
    /// The account's state.
    pub state: State,
    /// To be shown to the user.
    pub announcements: Vec<Announcement>,
    /// How many flags wait for this super-admin.
    pub flags: usize,
    /// Whether the client is to escrow the account's key now.
    pub escrow_wanted: bool,
    /// Warnings, such as of a recovery of the account's key that is under way.
    pub notices: Vec<String>,
}

/// An account's session.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Session {
    /// Shown as a bearer token.
    pub token: Token,
    /// When it ends.
    pub expires: Timestamp,
    /// Lets the account report to the audit service.
    pub grant: Signed<SenderGrant>,
}
