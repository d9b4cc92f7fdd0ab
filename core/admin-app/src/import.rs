//! Importing a roster, with each row's outcome.

use maud::{Markup, html};
use strongroom_admin::{Column, Columns, Mapping, Plan, Roster};
use strongroom_app::{Done, Request, Shown, Step, Task};
use strongroom_common::date::DateOrder;
use strongroom_common::{FailureKind, Result, text};
use strongroom_pages::{Fields, Form};

use crate::context::Session;
use crate::table::tabs;
use crate::{plan, wording};

const TITLE: &str = "Import a roster";
const LEAVE_OUT: &str = "ignore";
/// What a column can hold, each with its label.
const MEANINGS: [(&str, &str); 14] = [
    (LEAVE_OUT, "Leave out"),
    ("account", "Account name"),
    ("team", "Teams to join"),
    ("project", "Projects to join"),
    ("role", "Role in Strongroom"),
    ("profile", "Profile"),
    ("state", "State, such as active or deactivated"),
    ("reason", "Reason for deactivating"),
    ("fingerprint", "Fingerprint"),
    ("share", "Part of the team's quota"),
    ("requirement", "Certification"),
    ("expires", "Last day of the certification"),
    ("grant", "Permissions to give"),
    ("revoke", "Permissions to take away"),
];
const EXAMPLE_MAPPING: &str = r#"[values.state]
Employed = "active"
Terminated = "deactivated"

[values.team]
"Cell Biology" = "lab"
"#;

fn fields(form: &Form) -> Markup {
    let orders =
        [("", "There are none, or they are written year first"), ("day", "3 April"), ("month", "4 March")];
    html! {
        (form.file("The roster, saved as CSV", "roster").required())
        (form.choice("What does a date such as 03/04/2031 mean?", "dates", orders, ""))
        (form.tick("Leave out the rows that are refused, and apply the others", "skip", "yes", false))
        (form.file("A mapping, if the roster has another system's values", "mapping"))
        details {
            summary { "What a mapping looks like" }
            p { "You need one only if cells say, for example, Employed where Strongroom says active. It is a plain text file, with the roster's words on the left and Strongroom's on the right:" }
            pre { (EXAMPLE_MAPPING) }
        }
        (form.text("The line with the titles, if it is not found by itself", "header"))
    }
}

pub(crate) fn show(request: &Request) -> Result<Shown> {
    let form = request.form("import");
    let content = html! {
        h1 { (TITLE) }
        (tabs("Accounts", "import"))
        section.card {
            p { "A roster is a spreadsheet with a row of titles, and a column of account names. Other columns can give each account its teams, projects, role, state or certifications. In the next step, you say which column holds what." }
            p { "You see what each row would do before anything changes. An import never lets a deactivated account in again." }
            (form.show("stack narrow", &html! { (fields(&form)) div.buttons { button.primary { "Continue" } } }))
        }
    };
    Shown::page("Accounts", TITLE, content)
}

/// The first form's answer, and the file that came with it.
struct Chosen {
    sent: Fields,
    columns: Columns,
}

impl Chosen {
    fn read(sent: &Fields) -> Result<Self> {
        let columns = roster(sent)?.columns().map_err(|failure| wording::refusal(&failure))?;
        Ok(Self { sent: sent.clone(), columns })
    }

    fn fields(&self, form: &Form) -> Markup {
        html! {
            p { "These are the titles on line " (self.columns.line) " of the file. Check what each column holds. One must hold the names that people log in with." }
            @for (place, column) in self.columns.all.iter().enumerate() { (meaning_field(form, place, column)) }
        }
    }

    fn prepare(&self, session: &Session, meanings: &Fields) -> Result<Plan> {
        let mut roster = roster(&self.sent)?;
        for (place, Column { title, .. }) in self.columns.all.iter().enumerate() {
            match meanings.get(&box_of(place)) {
                "" => {
                    return Err(FailureKind::Invalid
                        .because(format!("choose what the column “{title:.40}” holds, or leave it out")));
                }
                LEAVE_OUT => roster.mapping.set_column(title, None)?,
                meaning => roster.mapping.set_column(title, Some(meaning))?,
            }
        }
        if !(0..self.columns.all.len()).any(|place| meanings.get(&box_of(place)) == "account") {
            return Err(FailureKind::Invalid.because("choose which column holds the account name"));
        }
        let order = [("day", DateOrder::DayFirst), ("month", DateOrder::MonthFirst)]
            .into_iter()
            .find(|(name, _)| *name == self.sent.get("dates"));
        session
            .admin
            .prepare_import(&roster, order.map(|(_, order)| order))
            .map_err(|failure| wording::refusal(&failure))
    }
}

fn box_of(place: usize) -> String {
    format!("column-{place}")
}

fn meaning_field(form: &Form, place: usize, column: &Column) -> Markup {
    let Column { title, example, meaning, is_doubtful } = column;
    let label = match example.is_empty() {
        true => format!("{title:.60}"),
        false => format!("{title:.60}, such as “{example:.40}”"),
    };
    let options = is_doubtful.then_some(("", "Choose…")).into_iter().chain(MEANINGS);
    let at_first = if *is_doubtful { "" } else { meaning.unwrap_or(LEAVE_OUT) };
    form.choice(&format!("{:.200}", text::inert(&label)), &box_of(place), options, at_first)
}

fn roster(sent: &Fields) -> Result<Roster> {
    let file = sent.upload("roster")?;
    let mut roster = Roster::from_bytes(&file.name, file.bytes.to_vec())?;
    if let Ok(mapping) = sent.upload("mapping") {
        roster.mapping = Mapping::from_bytes(&mapping.name, &mapping.bytes)?;
    }
    (roster.skip_bad_rows, roster.header_line) = (sent.has("skip"), sent.number("header")?);
    Ok(roster)
}

pub(crate) fn run(session: &Session, task: &Task) -> Result<Done> {
    let (mut chosen, mut earlier) = (Chosen::read(&task.sent)?, None::<Fields>);
    loop {
        let step = Step { earlier: earlier.as_ref(), ..Step::new("What does each column hold?", "Preview") };
        let (mut plan, meanings) = task.ask(
            step,
            |form| chosen.fields(form),
            |answer| Ok((chosen.prepare(session, answer)?, answer.clone())),
        )?;
        let preview = plan.rehearse()?;
        if plan::agrees(task, TITLE, &preview, plan.kept_reasons(), true)? {
            return plan::conclude(task, &plan.approve()?);
        }
        task.forget_notices();
        let step = Step { earlier: Some(&chosen.sent), ..Step::new(TITLE, "Continue") };
        let next = task.ask(step, fields, Chosen::read)?;
        // The choices go by position, so they would mislead for a file with other titles.
        let is_alike = next.columns.all.iter().map(|column| &column.title).eq(chosen
            .columns
            .all
            .iter()
            .map(|column| &column.title));
        (chosen, earlier) = (next, is_alike.then_some(meanings));
    }
}
