//! Carries out a plan, and says what came of it.

use strongroom_admin::{Origin, Outcome, Plan, Verdict, fields_of_record, readable};
use strongroom_common::{AccountName, Failure, Result};
use strongroom_policy::{Change, Difference};
use strongroom_terminal::process::{note, say, say_json};

use crate::Cli;
use crate::selection::Whom;

impl Cli {
    pub(crate) fn change(&self, change: Change) -> Result<()> {
        self.carry_out(self.admin.prepare_change(change))
    }

    pub(crate) fn for_each(
        &self,
        whom: impl Into<Whom>,
        change: impl Fn(AccountName) -> Change,
    ) -> Result<()> {
        self.carry_out(self.admin.prepare_for_each(&whom.into().selection()?, change)?)
    }

    /// Typing the command is the approval. `--dry-run` shows it first.
    pub(crate) fn carry_out(&self, plan: Plan) -> Result<()> {
        if !plan.kept_reasons().is_empty() {
            let names = plan.kept_reasons().iter().map(AccountName::as_str).collect::<Vec<_>>().join(", ");
            note(format_args!("Note: these are deactivated already, and keep their reasons: {names}."));
        }
        let outcome = if self.dry_run { plan.dry_run() } else { plan.approve() }?;
        if self.json && outcome.verdict != Verdict::Unsettled {
            outcome.faults.iter().try_for_each(print_fault_as_json)?;
        }
        if matches!(outcome.verdict, Verdict::Accepted | Verdict::BadRowsSkipped) {
            if self.json { say_json(&outcome.report) } else { print_differences(&outcome) }?;
        }
        fail_for_faults(&outcome)
    }
}

fn print_fault_as_json((origin, failure): (&Origin, &Failure)) -> Result<()> {
    let (line, name) = match origin {
        Origin::Line(line) => (Some(line), None),
        Origin::Single => (None, None),
        Origin::Account(name) => (None, Some(name)),
    };
    say_json(&serde_json::json!({ "line": line, "name": name, "failure": failure }))
}

fn fail_for_faults(outcome: &Outcome) -> Result<()> {
    let count = outcome.faults.len();
    let summary = match &outcome.verdict {
        Verdict::Accepted => return Ok(()),
        Verdict::Refused(failure) => return Err(failure.clone()),
        Verdict::BadRowsSkipped => {
            let were = if outcome.report.applied { "were" } else { "would be" };
            format!("the other rows {were} applied; rows skipped and listed above: {count}")
        }
        Verdict::Faulty { could_skip: true } => format!(
            "nothing was changed; faults listed above: {count}. \
             --skip-bad-rows applies the other rows, and --map translates titles and values"
        ),
        Verdict::Faulty { could_skip: false } => format!("nothing was changed; faults listed above: {count}"),
        Verdict::Unsettled => {
            "nothing was changed: skipping the rows listed above spoils ever more".to_owned()
        }
    };
    outcome.faults.iter().for_each(|(origin, failure)| note(format_args!("{origin}: {failure}")));
    Err(outcome.kind_of_faults().because(summary))
}

fn print_differences(outcome: &Outcome) -> Result<()> {
    outcome.differences().map(sentence).try_for_each(say)?;
    match (outcome.report.effects.is_empty(), outcome.report.applied) {
        (true, _) => say("Nothing needs to change."),
        (false, false) => say("This was a dry run: nothing was changed."),
        (false, true) => Ok(()),
    }
}

fn sentence(difference: &Difference) -> String {
    let Difference { kind, name, field, key, list, before, after, .. } = difference;
    let subject =
        format!("{kind} {name}: {field}{}", key.as_ref().map_or_else(String::new, |key| format!(" {key}")));
    let value = |text: &str| match text {
        "" => "none".to_owned(),
        _ => readable(difference, field, text).unwrap_or_else(|| text.to_owned()),
    };
    let certified = || readable(difference, "certificate", fields_of_record(difference).get("certificate")?);
    let marked =
        |sign, items: &str| items.split_whitespace().map(|item| format!(" {sign}{item}")).collect::<String>();
    match field.as_str() {
        "create" | "delete" => {
            format!("{subject}d{}", certified().map_or_else(String::new, |gist| format!(", with {gist}")))
        }
        _ if *list => format!("{subject}{}{}", marked('+', after), marked('-', before)),
        _ => format!("{subject} {} -> {}", value(before), value(after)),
    }
}
