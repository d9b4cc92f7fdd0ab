//! Importing a roster, with each row's outcome.

use maud::{Markup, html};
use strongroom_admin::{Mapping, Plan, Roster};
use strongroom_app::{Done, Request, Shown, Step, Task};
use strongroom_common::Result;
use strongroom_common::date::DateOrder;
use strongroom_pages::{Fields, Form};

use crate::context::Session;
use crate::table::tabs;
use crate::{plan, wording};

const TITLE: &str = "Import a roster";

fn fields(form: &Form) -> Markup {
    let orders =
        [("", "There are none, or they are written year first"), ("day", "3 April"), ("month", "4 March")];
    html! {
        (form.file("The roster, saved as CSV", "roster").required())
        (form.choice("What does a date such as 03/04/2031 mean?", "dates", orders, ""))
        (form.tick("Leave out the rows that are refused, and apply the others", "skip", "yes", false))
        (form.file("A mapping, if the roster has another system's titles and values", "mapping"))
        (form.text("The line with the titles, if it is not found by itself", "header"))
    }
}

pub(crate) fn show(request: &Request) -> Result<Shown> {
    let form = request.form("import");
    let content = html! {
        h1 { (TITLE) }
        (tabs("Accounts", "import"))
        section.card {
            p { "A roster is a spreadsheet with a column called account. It can also have team, role, profile, state, reason, fingerprint, share, project, requirement and expires." }
            p { "You see what each row would do before anything changes. An import never lets a deactivated account in again." }
            (form.show("stack narrow", &html! { (fields(&form)) div.buttons { button.primary { "Preview" } } }))
        }
    };
    Shown::page("Accounts", TITLE, content)
}

fn prepare(session: &Session, sent: &Fields) -> Result<Plan> {
    read(session, sent).map_err(|failure| wording::refusal(&failure))
}

fn read(session: &Session, sent: &Fields) -> Result<Plan> {
    let file = sent.upload("roster")?;
    let mut roster = Roster::from_bytes(&file.name, file.bytes.to_vec())?;
    if let Ok(mapping) = sent.upload("mapping") {
        roster.mapping = Mapping::from_bytes(&mapping.name, &mapping.bytes)?;
    }
    (roster.skip_bad_rows, roster.header_line) = (sent.has("skip"), sent.number("header")?);
    let order = [("day", DateOrder::DayFirst), ("month", DateOrder::MonthFirst)]
        .into_iter()
        .find(|(name, _)| *name == sent.get("dates"));
    session.admin.prepare_import(&roster, order.map(|(_, order)| order))
}

pub(crate) fn run(session: &Session, task: &Task) -> Result<Done> {
    let (mut plan, mut sent) = (prepare(session, &task.sent)?, task.sent.clone());
    loop {
        let preview = plan.rehearse()?;
        if plan::agrees(task, TITLE, &preview, plan.kept_reasons(), true)? {
            return plan::conclude(task, &plan.approve()?);
        }
        task.forget_notices();
        let step = Step { earlier: Some(&sent), ..Step::new(TITLE, "Preview") };
        (plan, sent) = task.ask(step, fields, |answer| Ok((prepare(session, answer)?, answer.clone())))?;
    }
}
