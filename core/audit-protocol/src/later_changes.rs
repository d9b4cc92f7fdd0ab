//! Asks the audit service what the main service had changed after a backup, once that has been restored.

use serde::{Deserialize, Serialize};
use strongroom_common::RandomId;
use strongroom_keys::{Signed, Statement};

use crate::Request;
use crate::auditor::Page;

/// Signed by the main service, which is told nothing but records that it sent itself.
#[derive(Debug, Serialize, Deserialize)]
pub struct ChangesQuestion {
    /// The stream of events that the backup was in.
    pub stream: RandomId,
    /// The number of that stream's first event after the backup.
    pub next_event: u64,
    /// The last record that has been looked at, on every page but the first.
    pub after: Option<u64>,
}

impl Statement for ChangesQuestion {
    const KIND: &'static str = "later-changes-question";
    const VERSION: u32 = 1;
}

/// It travels as an auditor's request does, so nobody else sees the question or can forge the answer.
#[derive(Debug, Serialize, Deserialize)]
pub struct AskLaterChanges(pub Signed<ChangesQuestion>);

impl Request for AskLaterChanges {
    const ROUTE: &'static str = "/v1/later-changes";
    type Answer = LaterChanges;
}

/// Some of the changes, oldest first.
#[derive(Serialize, Deserialize)]
pub struct LaterChanges {
    /// Whether the log has the main service's events up to the backup. If not, it may lack later ones too.
    pub reaches_backup: bool,
    /// The records.
    pub page: Page,
}
