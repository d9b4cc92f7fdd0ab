//! The audit log, as the trial's auditor sees it.

use std::collections::BTreeMap;

use serde::Deserialize;

use crate::{Outcome, Trial, wait_for};

/// A line of `strongroom-audit query --json`. It is declared again here because scripts rely on it.
#[derive(Clone, Debug, Deserialize)]
#[expect(missing_docs, reason = "`docs/auditors/audit.md` describes the fields")]
pub struct Record {
    pub seq: u64,
    pub sender: String,
    pub actor: Option<String>,
    pub action: String,
    pub outcome: String,
    pub object: Option<String>,
    pub vault: Option<String>,
    pub path: Option<String>,
    pub details: BTreeMap<String, String>,
}

impl Trial {
    /// The records that match `conditions` now, given as options of `strongroom-audit query`.
    #[track_caller]
    pub fn records(&self, conditions: &str) -> Vec<Record> {
        let lines = self.run("auditor", &format!("strongroom-audit query --json {conditions}")).succeeds();
        let parse = |line| serde_json::from_str(line).unwrap_or_else(|error| panic!("{error}: {line}"));
        lines.lines().map(parse).collect()
    }

    /// Waits until at least `count` records match, and returns all that do.
    #[track_caller]
    pub fn await_records(&self, count: usize, conditions: &str) -> Vec<Record> {
        wait_for(&format!("{count} of {conditions}"), || {
            Some(self.records(conditions)).filter(|found| found.len() >= count)
        })
    }

    /// Waits for a record that matches, and returns the first.
    #[track_caller]
    pub fn await_record(&self, conditions: &str) -> Record {
        self.await_records(1, conditions).remove(0)
    }

    /// Runs `strongroom-auditd verify`.
    #[track_caller]
    pub fn verify(&self) -> Outcome {
        self.run("auditor", "strongroom-auditd verify audit")
    }
}
