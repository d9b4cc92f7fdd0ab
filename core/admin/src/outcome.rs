//! What came of a plan, or would.

use std::collections::BTreeMap;
use std::fmt;

use serde_json::Value;
use strongroom_api::Report;
use strongroom_common::{AccountName, Failure, FailureKind, size};
use strongroom_policy::Difference;

use crate::vms::gist_of_certificate;

/// Fields that only follow from others.
const BOOKKEEPING: [&str; 3] = ["divided", "earlier-permissions", "earlier-state"];
/// Fields, and entries of fields, that are numbers of bytes.
const IN_BYTES: [&str; 4] = ["quota", "shares", "default-quota", "memory"];

/// Where a change came from.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Origin {
    /// The roster's row on this line.
    Line(u64),
    /// It was asked for by itself.
    Single,
    /// An account that was named, or that a filter matched.
    Account(AccountName),
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Line(line) => write!(f, "line {line}"),
            Self::Single => f.write_str("the change"),
            Self::Account(name) => name.fmt(f),
        }
    }
}

/// The main service's answer to a plan. In a dry run it says what would happen.
#[derive(Debug)]
#[must_use = "the changes may have been refused"]
pub struct Outcome {
    /// How it went as a whole.
    pub verdict: Verdict,
    /// The first thing wrong with each row or account.
    pub faults: BTreeMap<Origin, Failure>,
    /// Where each of the changes that were sent last came from.
    pub origins: Vec<Origin>,
    /// The service's own report on the changes that were sent last.
    pub report: Report,
}

/// How a plan went as a whole.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Nothing is wrong with any change.
    Accepted,
    /// A roster's bad rows are skipped, and its other rows change something.
    BadRowsSkipped,
    /// The plan is for one thing or one account, and that is refused. Nothing changes.
    Refused(Failure),
    /// Some rows or accounts have faults, so nothing changes.
    Faulty {
        /// Whether the plan is from a roster that could be tried again with its bad rows skipped.
        could_skip: bool,
    },
    /// Each skipping of bad rows spoiled further rows, so nothing changes.
    Unsettled,
}

impl Outcome {
    /// The values that change, without those that only follow from others.
    pub fn differences(&self) -> impl Iterator<Item = &Difference> {
        self.differences_by_origin().map(|(_, difference)| difference)
    }

    /// The same, each with the row or the account that it comes from.
    pub fn differences_by_origin(&self) -> impl Iterator<Item = (&Origin, &Difference)> {
        let origin = |position| self.origins.get(position).unwrap_or(&Origin::Single);
        let all = self.report.effects.iter().map(move |effect| (origin(effect.position), &effect.difference));
        all.filter(|(_, difference): &(&Origin, &Difference)| {
            !BOOKKEEPING.contains(&difference.field.as_str()) && difference.kind != "counter"
        })
    }

    /// The kind of failure that the faults amount to together.
    pub fn kind_of_faults(&self) -> FailureKind {
        let denied = self.faults.values().any(|failure| failure.kind() == FailureKind::Denied);
        if denied { FailureKind::Denied } else { FailureKind::Invalid }
    }
}

/// The `value` of a `field` of `difference` as people read it, if it is a number of bytes or a certificate.
pub fn readable(difference: &Difference, field: &str, value: &str) -> Option<String> {
    let entry = difference.key.as_deref().and_then(|key| key.rsplit('/').next());
    match field {
        "certificate" => gist_of_certificate(&difference.kind, value),
        _ if IN_BYTES.contains(&field) || entry.is_some_and(|entry| IN_BYTES.contains(&entry)) => {
            value.parse().ok().map(size::show)
        }
        _ => None,
    }
}

/// The fields of the record that `difference` makes or deletes, less the empty ones. Each value is written as a difference's is.
pub fn fields_of_record(difference: &Difference) -> BTreeMap<String, String> {
    fn text(value: &Value) -> String {
        match value {
            Value::Null => String::new(),
            Value::String(text) => text.clone(),
            Value::Array(items) => Vec::from_iter(items.iter().map(text)).join(" "),
            Value::Object(entries) => Vec::from_iter(entries.values().map(text)).join(" "),
            other => other.to_string(),
        }
    }
    let record = if difference.before.is_empty() { &difference.after } else { &difference.before };
    let fields: BTreeMap<String, Value> = serde_json::from_str(record).unwrap_or_default();
    fields
        .into_iter()
        .map(|(field, value)| (field, text(&value)))
        .filter(|(_, value)| !value.is_empty())
        .collect()
}
