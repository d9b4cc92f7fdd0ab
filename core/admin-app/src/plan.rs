//! The three steps of every change: its form, a preview from the main service, and the signature.

use std::collections::BTreeMap;
use std::str::FromStr;

use maud::{Markup, html};
use strongroom_admin::{List, Origin, Outcome, Plan, Verdict};
use strongroom_app::{Done, Step, Task, remedy};
use strongroom_common::{AccountName, Failure, FailureKind, Result};
use strongroom_pages::widgets::{count, name, number};
use strongroom_pages::{Fields, Form, Table};
use strongroom_policy::Change;

use crate::context::Session;
use crate::wording;

const MAX_ROWS_SHOWN: usize = 500;
const MAX_NAMED: usize = 12;

/// An action that has been started, with the rows that it is for.
pub(crate) struct Work<'a> {
    pub(crate) session: &'a Session,
    pub(crate) task: &'a Task,
    pub(crate) label: &'a str,
    /// Each is the cells that name it.
    pub(crate) rows: Vec<Vec<String>>,
}

/// One of the cells that name a row.
pub(crate) fn cell<T: FromStr<Err = Failure>>(row: &[String], place: usize) -> Result<T> {
    row.get(place).map_or("", String::as_str).parse()
}

/// The names in a box, with commas, spaces or lines between them.
pub(crate) fn names<T: FromStr<Err = Failure>>(answer: &Fields, key: &str) -> Result<Vec<T>> {
    answer.get(key).replace(['\r', '\n'], " ").parse().map(|List(names)| names)
}

impl Work<'_> {
    /// The team or project whose page it was started on.
    pub(crate) fn subject<T: FromStr<Err = Failure>>(&self) -> Result<T> {
        self.task.origin.query.parsed("name")
    }

    pub(crate) fn accounts(&self) -> Result<Vec<AccountName>> {
        self.rows.iter().map(|row| cell(row, 0)).collect()
    }

    pub(crate) fn only_row(&self) -> Result<&[String]> {
        match &self.rows[..] {
            [only] => Ok(only),
            _ => Err(FailureKind::Invalid.because("tick just one row for that")),
        }
    }

    /// One change for each row, with nothing to ask.
    pub(crate) fn each(&self, change: impl Fn(&[String]) -> Result<Change>) -> Result<Done> {
        self.each_with(html_of_nothing, |row, _| change(row))
    }

    /// One change for each row, from what a form is told.
    pub(crate) fn each_with(
        &self,
        fields: impl Fn(&Form) -> Markup,
        change: impl Fn(&[String], &Fields) -> Result<Change>,
    ) -> Result<Done> {
        self.changes(&fields, &|answer| self.rows.iter().map(|row| change(row, answer)).collect())
    }

    /// Any changes, from what a form is told.
    pub(crate) fn changes(
        &self,
        fields: &dyn Fn(&Form) -> Markup,
        changes: &dyn Fn(&Fields) -> Result<Vec<Change>>,
    ) -> Result<Done> {
        self.plan(fields, &|answer| Ok(self.session.admin.prepare_changes(changes(answer)?)))
    }

    pub(crate) fn plan(
        &self,
        fields: &dyn Fn(&Form) -> Markup,
        prepare: &dyn Fn(&Fields) -> Result<Plan>,
    ) -> Result<Done> {
        let has_form = !fields(&Form::new("", "", None)).0.is_empty();
        self.plan_from((!has_form).then(Fields::default), fields, prepare)
    }

    /// With a `first` answer, the form is shown only to someone who goes back from the preview.
    pub(crate) fn plan_from(
        &self,
        mut first: Option<Fields>,
        fields: &dyn Fn(&Form) -> Markup,
        prepare: &dyn Fn(&Fields) -> Result<Plan>,
    ) -> Result<Done> {
        let try_out = |answer: &Fields| {
            let mut plan = prepare(answer).map_err(|failure| wording::refusal(&failure))?;
            match plan.rehearse()? {
                Outcome { verdict: Verdict::Refused(failure), .. } => Err(wording::refusal(&failure)),
                preview => Ok((plan, preview, answer.clone())),
            }
        };
        let has_form = !fields(&Form::new("", "", None)).0.is_empty();
        let with_rows = |form: &Form| html! { (self.chosen()) (fields(form)) };
        let mut earlier = None;
        loop {
            let (plan, preview, answer) = match first.take() {
                None => self.task.ask(
                    Step { earlier: earlier.as_ref(), ..Step::new(self.label, "Preview") },
                    with_rows,
                    try_out,
                ),
                Some(answer) => try_out(&answer),
            }?;
            if agrees(self.task, self.label, &preview, plan.kept_reasons(), has_form)? {
                return conclude(self.task, &plan.approve()?);
            } else if !has_form {
                return self.task.back("");
            }
            earlier = Some(answer);
        }
    }

    fn chosen(&self) -> Markup {
        let name_of_row = |row: &Vec<String>| row.join(": ").trim_end_matches(": ").to_owned();
        let named = Vec::from_iter(self.rows.iter().take(MAX_NAMED).map(name_of_row)).join(", ");
        html! { @if !self.rows.is_empty() {
            p { "For " strong { (name(&named)) } @if self.rows.len() > MAX_NAMED { " and " (number((self.rows.len() - MAX_NAMED) as u64)) " more" } "." }
        } }
    }
}

pub(crate) fn html_of_nothing(_: &Form) -> Markup {
    html! {}
}

/// Shows a preview. Returns whether to go on, and not back to the form.
pub(crate) fn agrees(
    task: &Task,
    label: &str,
    preview: &Outcome,
    kept_reasons: &[AccountName],
    has_form: bool,
) -> Result<bool> {
    let can_apply = matches!(preview.verdict, Verdict::Accepted | Verdict::BadRowsSkipped)
        && !preview.report.effects.is_empty();
    let (shown, file) = outcomes(preview);
    let file = file.map(|file| task.offer("preview.csv", file, "Save all rows as CSV"));
    let kept = Vec::from_iter(kept_reasons.iter().take(MAX_ROWS_SHOWN).map(AccountName::as_str)).join(", ");
    let content = html! {
        @match &preview.verdict {
            Verdict::Accepted if !can_apply => p.news { "Nothing needs to change. All of it is so already." },
            Verdict::Accepted => p { "Nothing has changed yet. This is what would change." },
            Verdict::BadRowsSkipped => p.warning { "Nothing has changed yet. The rows that are refused would be left out, and the others applied." },
            Verdict::Faulty { could_skip: true } => p.problem { "Some rows are refused, so nothing can change. Mend the file, or go back and choose to leave those rows out." },
            _ => p.problem { "Some of this is refused, so nothing can change." },
        }
        @if !kept_reasons.is_empty() { p.warning {
            "These are deactivated already, and keep the reasons that they have: " (name(&kept))
            @if kept_reasons.len() > MAX_ROWS_SHOWN { " and " (number((kept_reasons.len() - MAX_ROWS_SHOWN) as u64)) " more" }
            ". To replace a reason, deactivate that account by itself."
        } }
        (shown) @if let Some(file) = file { (file) }
        @if can_apply && has_form { p { button name="back" value="yes" { "Back to the form" } } }
    };
    let step = format!("Preview: {}", label.to_lowercase());
    task.ask(
        Step::new(&step, if can_apply { "Make these changes" } else { "Back" }),
        |_| content.clone(),
        |answer| Ok(can_apply && !answer.has("back")),
    )
}

pub(crate) fn conclude(task: &Task, outcome: &Outcome) -> Result<Done> {
    let is_from_roster = outcome.origins.iter().any(|origin| matches!(origin, Origin::Line(_)));
    match &outcome.verdict {
        Verdict::Accepted if !is_from_roster => {
            task.back(format!("Done: {}.", count(outcome.differences().count() as u64, "change")))
        }
        Verdict::Refused(failure) => Err(wording::refusal(failure)),
        _ => {
            let (shown, file) = outcomes(outcome);
            let title = if outcome.report.applied { "The changes are made" } else { "Nothing was changed" };
            let file = file.map(|file| task.offer("outcome.csv", file, "Save all rows as CSV"));
            Ok(Done::Last(
                title.into(),
                html! { (shown) @if let Some(file) = file { (file) } p { a href=(task.origin.address) { "Back" } } },
            ))
        }
    }
}

/// What comes of each row, refusals first. If they are too many to show, they are also given as CSV.
fn outcomes(outcome: &Outcome) -> (Markup, Option<Vec<u8>>) {
    let mut changed = BTreeMap::<_, Vec<_>>::new();
    outcome.differences_by_origin().for_each(|(origin, difference)| {
        changed.entry(origin).or_default().push(wording::sentence(difference))
    });
    let refused = outcome.faults.iter().map(|(origin, failure)| {
        (origin, true, vec![format!("{}.", remedy::plain(&wording::refusal(failure)))])
    });
    let all = Vec::from_iter(
        refused.chain(changed.into_iter().map(|(origin, sentences)| (origin, false, sentences))),
    );
    let place = |origin: &Origin| match origin {
        Origin::Line(line) => format!("Line {line}"),
        Origin::Account(account) => account.to_string(),
        Origin::Single => String::new(),
    };
    let lines = || {
        all.iter().flat_map(|(origin, is_refused, sentences)| {
            sentences.iter().map(move |sentence| (place(origin), *is_refused, sentence))
        })
    };
    let (total, has_places) = (
        lines().count(),
        all.iter().any(|(origin, ..)| {
            matches!(origin, Origin::Line(_)) || **origin != Origin::Single && !outcome.faults.is_empty()
        }),
    );
    let shown = lines().take(MAX_ROWS_SHOWN).map(|(place, is_refused, sentence)| {
        let what = html! { @if is_refused { span.badge.critical { "refused" } } (name(sentence)) };
        Vec::from_iter(has_places.then(|| html! { span.when { (name(&place)) } }).into_iter().chain([what]))
    });
    let table = Table::of(if has_places { &["Row", "Outcome"] } else { &["Outcome"] }).rows(shown);
    let markup = html! {
        @if total > 0 { (table) }
        @if total > MAX_ROWS_SHOWN { p { "These are the first " (MAX_ROWS_SHOWN) " of " (number(total as u64)) "." } }
        @if has_places && matches!(outcome.verdict, Verdict::Accepted | Verdict::BadRowsSkipped) { p.quiet { "A row that is not listed asks only for what is so already." } }
    };
    let file = (total > MAX_ROWS_SHOWN).then(|| {
        let rows = lines().map(|(place, is_refused, sentence)| {
            [place, if is_refused { "refused" } else { "changed" }.to_owned(), sentence.clone()]
        });
        strongroom_commands::rows_to_csv(
            [["row", "outcome", "what"].map(str::to_owned)].into_iter().chain(rows).map(Vec::from),
        )
        .ok()
    });
    (markup, file.flatten())
}
