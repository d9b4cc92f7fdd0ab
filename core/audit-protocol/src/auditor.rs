//! What auditors ask of the audit service. `session` is a session's token, or for reading an API token.

use serde::{Deserialize, Serialize};
use strongroom_common::{AccountName, Timestamp, Token};
use strongroom_keys::TotpSecret;
use zeroize::Zeroizing;

use crate::report::{Period, Report};
use crate::{Alert, Evidence, ExportFormat, Filter, Record, Request};

macro_rules! requests {
    ($($request:ty: $route:literal -> $answer:ty;)*) => {$(
        impl Request for $request {
            const ROUTE: &'static str = concat!("/v1/auditor/", $route);
            type Answer = $answer;
        }
    )*};
}

requests! {
    Enroll: "enroll" -> Session;
    Login: "login" -> Session;
    Logout: "logout" -> ();
    StartQuery: "query" -> u64;
    ReadPage: "page" -> Page;
    MakeEvidence: "evidence" -> Evidence;
    MakeReport: "report" -> Report;
    ListAlerts: "alerts" -> Vec<Alert>;
    Acknowledge: "acknowledge" -> ();
    ListAccess: "access" -> Access;
    ChangeAccess: "change-access" -> Option<Token>;
}

/// What an authenticator app files an auditor's secret under.
pub const AUTHENTICATOR_LABEL: &str = "Strongroom-audit";
/// How long an auditor's invitation lasts.
pub const INVITATION_HOURS: u64 = 72;

/// Spends an invitation to set an auditor's password and second factor.
#[derive(Serialize, Deserialize)]
pub struct Enroll {
    /// The auditor who was invited.
    pub name: AccountName,
    /// The invitation.
    pub invitation: Token,
    /// The new password.
    pub password: Zeroizing<String>,
    /// What their authenticator has been given.
    pub secret: TotpSecret,
    /// What it shows.
    pub code: Token,
}

/// Starts a session.
#[derive(Serialize, Deserialize)]
pub struct Login {
    /// The auditor.
    pub name: AccountName,
    /// Their password.
    pub password: Zeroizing<String>,
    /// What their authenticator shows.
    pub code: Token,
}

/// An auditor's session.
#[derive(Debug, Serialize, Deserialize)]
pub struct Session {
    /// Admits whoever shows it.
    pub token: Token,
    /// When it stops doing so.
    pub expires: Timestamp,
}

/// Ends a session.
#[derive(Serialize, Deserialize)]
pub struct Logout {
    /// Who asks.
    pub session: Token,
}

/// Records a query. The answer is that record's number, and the query covers the records before it.
#[derive(Serialize, Deserialize)]
pub struct StartQuery {
    /// Who asks.
    pub session: Token,
    /// Which records.
    pub filter: Filter,
    /// The kind of file that they go into, if it is an export.
    pub export: Option<ExportFormat>,
}

/// Reads on in a query that this session has started.
#[derive(Serialize, Deserialize)]
pub struct ReadPage {
    /// Who asks.
    pub session: Token,
    /// The answer to [`StartQuery`].
    pub query: u64,
    /// The number of the last record to pass over: 0, or an earlier page's `resume_after`.
    pub after: u64,
}

/// Some of a query's matches.
#[derive(Debug, Serialize, Deserialize)]
pub struct Page {
    /// In the order asked for. There may be none even though later pages have some.
    pub records: Vec<Record>,
    /// Where the next page starts, unless this is the last.
    pub resume_after: Option<u64>,
}

/// Bundles the records that match, with their proofs.
#[derive(Serialize, Deserialize)]
pub struct MakeEvidence {
    /// Who asks.
    pub session: Token,
    /// Which records.
    pub filter: Filter,
}

/// Sums up a period.
#[derive(Serialize, Deserialize)]
pub struct MakeReport {
    /// Who asks.
    pub session: Token,
    /// The period.
    pub period: Period,
}

/// Lists alerts, newest first.
#[derive(Serialize, Deserialize)]
pub struct ListAlerts {
    /// Who asks.
    pub session: Token,
    /// Whether acknowledged ones are wanted too.
    pub all: bool,
}

/// Says that alerts have been dealt with.
#[derive(Serialize, Deserialize)]
pub struct Acknowledge {
    /// Who asks.
    pub session: Token,
    /// Their ids.
    pub alerts: Vec<u64>,
    /// What was found.
    pub note: String,
}

/// Asks who has access: everyone for an audit-admin, and otherwise the asker alone.
#[derive(Serialize, Deserialize)]
pub struct ListAccess {
    /// Who asks.
    pub session: Token,
}

/// Who has access.
#[derive(Debug, Serialize, Deserialize)]
pub struct Access {
    /// Those who have enrolled, or whose invitation is still good.
    pub auditors: Vec<Auditor>,
    /// Their API tokens.
    pub tokens: Vec<ApiToken>,
}

/// An account at the audit service.
#[derive(Debug, Serialize, Deserialize)]
pub struct Auditor {
    /// Its name.
    pub name: AccountName,
    /// Whether it may invite and remove others.
    pub admin: bool,
    /// Until when it may enrol, if this is an invitation.
    pub invited_until: Option<Timestamp>,
}

/// A credential that reads in an auditor's name, and changes nothing.
#[derive(Debug, Serialize, Deserialize)]
pub struct ApiToken {
    /// Whose it is.
    pub auditor: AccountName,
    /// What they call it.
    pub label: AccountName,
    /// When it ends, if it does.
    pub expires: Option<Timestamp>,
}

/// Changes who has access. The answer is the invitation or the token, if it makes one.
#[derive(Serialize, Deserialize)]
pub struct ChangeAccess {
    /// Who asks.
    pub session: Token,
    /// The change.
    pub change: AccessChange,
}

/// What a [`ChangeAccess`] does.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum AccessChange {
    /// Invites an auditor, or lets one enrol again.
    Invite {
        /// Their name.
        name: AccountName,
        /// Whether they are to be an audit-admin.
        admin: bool,
    },
    /// Removes an auditor, with their sessions, tokens and invitation.
    Remove(AccountName),
    /// Cancels an invitation, and leaves any auditor of that name as they are.
    CancelInvitation(AccountName),
    /// Makes an API token for the asker.
    CreateToken {
        /// What to call it.
        label: AccountName,
        /// When it is to end.
        expires: Option<Timestamp>,
    },
    /// Ends an API token.
    RevokeToken {
        /// Whose it is.
        auditor: AccountName,
        /// What it is called.
        label: AccountName,
    },
}
