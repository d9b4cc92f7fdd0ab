//! What happened in a period, summed up.

mod tables;

use std::time::Duration;

use serde::{Deserialize, Serialize};
use strongroom_common::{AccountName, FailureKind, Result, Timestamp};
use strongroom_keys::{DecryptionKey, Recipient, Signed, Signer, Statement};
use strongroom_transport::Method;

use crate::{Intake, Record, decrypt_message};

/// Long enough for two hosts' clocks to disagree a little.
const REQUEST_LIFE: Duration = Duration::from_mins(5);
const MAX_SUMMARY_BYTES: usize = 8 << 20;

/// A report covers each day, in UTC, that this touches.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, clap::Args)]
pub struct Period {
    /// From this day on: a date, RFC 3339, or an age such as 30d; otherwise from the installation
    #[arg(long, value_name = "TIME", value_parser = crate::when::since)]
    pub since: Option<Timestamp>,
    /// Up to and including this day; otherwise today
    #[arg(long, value_name = "TIME", value_parser = crate::when::until)]
    pub until: Option<Timestamp>,
}

impl Summary {
    /// The counts for a chart: of each day or, if there are over a hundred, of each month.
    pub fn activity(&self) -> Vec<Count> {
        let label =
            |day: &Count| if self.days.len() > 100 { format!("{:.7}", day.of) } else { day.of.clone() };
        let sum = |days: &[Count]| Count {
            of: label(&days[0]),
            ok: days.iter().map(|day| day.ok).sum(),
            denied: days.iter().map(|day| day.denied).sum(),
            failed: days.iter().map(|day| day.failed).sum(),
        };
        self.days.chunk_by(|one, next| label(one) == label(next)).map(sum).collect()
    }
}

/// Counts and trends. It names no person, vault or file.
#[derive(Debug, Serialize, Deserialize)]
pub struct Summary {
    /// The period's first day.
    pub first_day: String,
    /// Its last.
    pub last_day: String,
    /// How often each action was recorded.
    pub actions: Vec<Count>,
    /// The same for each day.
    pub days: Vec<Count>,
    /// Each month since the installation.
    pub growth: Vec<Month>,
    /// A straight line through the records of up to twelve whole months, for the next six. It takes three to draw one.
    pub forecast: Vec<Estimate>,
}

/// Records, by their outcome.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Count {
    /// The action, or the day.
    pub of: String,
    /// Those that were done.
    pub ok: u64,
    /// Those that were refused.
    pub denied: u64,
    /// Those that could not be done.
    pub failed: u64,
}

impl Count {
    /// All of them.
    pub fn total(&self) -> u64 {
        self.ok + self.denied + self.failed
    }
}

/// One month's growth.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Month {
    /// Such as `2031-03`.
    pub month: String,
    /// The records made in it.
    pub records: u64,
    /// The accounts registered by its end.
    pub accounts: u64,
    /// The vaults made by its end.
    pub vaults: u64,
    /// The files and folders made by its end, those removed again included.
    pub files: u64,
}

/// A month that is not over.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Estimate {
    /// Such as `2031-03`.
    pub month: String,
    /// The records that it would have if the trend held.
    pub records: u64,
}

/// An auditor's report.
#[derive(Debug, Serialize, Deserialize)]
pub struct Report {
    /// Counts and trends.
    pub summary: Summary,
    /// Each user's activity, busiest first.
    pub users: Vec<Activity>,
    /// The sum for each team, over those who were its members at any time in the period.
    pub teams: Vec<Activity>,
    /// Changes of role.
    pub role_changes: Listed,
    /// Orders, escrows and recoveries.
    pub escrow: Listed,
    /// Security violations and integrity failures.
    pub violations: Listed,
    /// Alerts, and their acknowledgements.
    #[serde(default)]
    pub alerts: Listed,
}

/// What a user or a team did.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Activity {
    /// Who.
    pub name: String,
    /// All their records.
    pub records: u64,
    /// Openings of files.
    pub opens: u64,
    /// Files made, written, renamed or removed.
    pub changes: u64,
    /// Refusals.
    pub denied: u64,
    /// Bytes of ciphertext fetched.
    pub fetched: u64,
}

/// The newest records of some kind.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Listed {
    /// Newest first.
    pub records: Vec<Record>,
    /// Whether there are more.
    pub more: bool,
}

/// The main service's word that a super-admin wants a [`Summary`]. It opens nothing else.
#[derive(Debug, Serialize, Deserialize)]
pub struct SummaryRequest {
    /// The super-admin.
    pub account: AccountName,
    /// The period.
    pub period: Period,
    /// After this it is refused, so that whoever has seen it cannot go on leaving records in that name.
    pub expires: Timestamp,
    /// Where the answer goes, so that whoever sends this again learns nothing.
    pub reply_to: Recipient,
}

impl Statement for SummaryRequest {
    const KIND: &'static str = "summary-request";
    const VERSION: u32 = 1;
}

impl SummaryRequest {
    /// The route that takes it, signed.
    pub const ROUTE: &'static str = "/v1/summary";
}

impl Intake {
    /// As the main service, gets a summary for a super-admin.
    pub fn summary(&self, account: &AccountName, period: Period, main_key: &dyn Signer) -> Result<Summary> {
        let key = DecryptionKey::generate();
        let request = SummaryRequest {
            account: account.clone(),
            period,
            expires: Timestamp::now().plus(REQUEST_LIFE),
            reply_to: key.recipient(),
        };
        let call = self.endpoint.call(Method::POST, SummaryRequest::ROUTE).json(&Signed::sign(
            &request,
            self.site.id(),
            main_key,
        )?);
        decrypt_message(&call.receive_bytes(MAX_SUMMARY_BYTES)?, &key)
            .map_err(|failure| failure.with_kind(FailureKind::Failed))
    }
}
