//! Changes that are made together or not at all, and the telling of what came of them.

use std::collections::BTreeMap;

use strongroom_api::{Effect, Report};
use strongroom_common::process::{note, say, say_json};
use strongroom_common::{Failure, FailureKind, Result, size};
use strongroom_policy::{Change, Difference};

use crate::Admin;

/// Fields that only follow from others.
const BOOKKEEPING: [&str; 3] = ["divided", "earlier-permissions", "earlier-state"];
const IN_BYTES: [&str; 3] = ["quota", "shares", "default-quota"];

/// Where a change came from.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Origin {
    /// A roster's row.
    Line(u64),
    /// An account on the command line or under a filter.
    Name(String),
}

#[derive(Default)]
pub(crate) struct Plan {
    changes: Vec<Change>,
    origins: Vec<Origin>,
    /// The first thing wrong with each origin. What follows from it would only be noise.
    faults: BTreeMap<Origin, Failure>,
}

impl Plan {
    pub(crate) fn add(&mut self, origin: Origin, changes: Result<Vec<Change>>) {
        match changes {
            Ok(changes) => {
                self.origins.extend(std::iter::repeat_n(origin, changes.len()));
                self.changes.extend(changes);
            }
            Err(failure) => drop(self.faults.entry(origin).or_insert(failure)),
        }
    }
}

impl Admin {
    pub(crate) fn change(&self, change: Change) -> Result<()> {
        let mut plan = Plan::default();
        plan.add(Origin::Name(String::new()), Ok(vec![change]));
        self.carry_out(plan)
    }

    pub(crate) fn carry_out(&self, Plan { changes, origins, mut faults }: Plan) -> Result<()> {
        // With a fault known, the rest is still tried, so that one run lists every bad row.
        let report = self.client.administer(changes, self.dry_run || !faults.is_empty())?;
        for refused in &report.refusals {
            let origin = origins.get(refused.position).cloned().unwrap_or(Origin::Line(0));
            faults.entry(origin).or_insert_with(|| refused.failure.clone());
        }
        if faults.is_empty() {
            return if self.json { say_json(&report) } else { tell(&report) };
        }
        for (origin, failure) in faults.iter().filter(|_| self.json) {
            let (line, name) = match origin {
                Origin::Line(line) => (Some(line), None),
                Origin::Name(name) => (None, Some(name).filter(|name| !name.is_empty())),
            };
            say_json(&serde_json::json!({ "line": line, "name": name, "failure": failure }))?;
        }
        let alone = origins.iter().all(|origin| matches!(origin, Origin::Name(_)) && *origin == origins[0]);
        if let Some((Origin::Name(_), failure)) = faults.first_key_value().filter(|_| alone) {
            return Err(failure.clone());
        }
        for (origin, failure) in &faults {
            match origin {
                Origin::Line(line) => note(format_args!("line {line}: {failure}")),
                Origin::Name(name) => note(format_args!("{name}: {failure}")),
            }
        }
        let denied = faults.values().any(|failure| failure.kind() == FailureKind::Denied);
        let kind = if denied { FailureKind::Denied } else { FailureKind::Invalid };
        Err(kind.because(format!("nothing was changed; faults listed above: {}", faults.len())))
    }
}

fn tell(report: &Report) -> Result<()> {
    let told = |effect: &&Effect| {
        !BOOKKEEPING.contains(&effect.difference.field.as_str()) && effect.difference.kind != "counter"
    };
    report.effects.iter().filter(told).try_for_each(|effect| say(sentence(&effect.difference)))?;
    match (report.effects.is_empty(), report.applied) {
        (true, _) => say("Nothing needs to change."),
        (false, false) => say("This was a dry run: nothing was changed."),
        (false, true) => Ok(()),
    }
}

fn sentence(Difference { kind, name, field, key, list, before, after, .. }: &Difference) -> String {
    let subject =
        format!("{kind} {name}: {field}{}", key.as_ref().map_or_else(String::new, |key| format!(" {key}")));
    let value = |text: &str| match text.parse() {
        Ok(bytes) if IN_BYTES.contains(&field.as_str()) => size::show(bytes),
        _ if text.is_empty() => "none".to_owned(),
        _ => text.to_owned(),
    };
    let marked =
        |sign, items: &str| items.split_whitespace().map(|item| format!(" {sign}{item}")).collect::<String>();
    match field.as_str() {
        "create" | "delete" => format!("{subject}d"),
        _ if *list => format!("{subject}{}{}", marked('+', after), marked('-', before)),
        _ => format!("{subject} {} -> {}", value(before), value(after)),
    }
}
