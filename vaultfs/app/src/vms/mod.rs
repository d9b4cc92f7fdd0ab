//! The user's VMs, and making one.

pub(crate) mod changes;
mod choices;
pub(crate) mod page;
pub(crate) mod ways;

use maud::html;
use strongroom_api::Listed;
use strongroom_api::vm::VmChoices;
use strongroom_app::listing::{Row, rows};
use strongroom_app::{Done, Request, Shown, Step, Task};
use strongroom_common::{Result, VmName};
use strongroom_pages::widgets::{facts, link, name};
use strongroom_pages::{Form, Table};

use self::choices::Offer;
use crate::ResearcherApp;

pub(crate) fn list(app: &ResearcherApp, request: &Request) -> Result<Shown> {
    let account = app.account()?;
    let Some(vms) = app.list_if_offered(Listed::Vms, &[&format!("users={account}")])? else {
        let content = html! { h1 { "VMs" } p.empty { "This site's main service is too old to have VMs." } };
        return Shown::page("VMs", "VMs", content);
    };
    let tile = |row: Row| {
        let (vm, state) = (row.text("name"), row.text("state"));
        let short = vm.strip_prefix(&format!("{account}/")).unwrap_or(vm);
        html! {
            section.card {
                h2 { a href=(link("vm", &[("vm", vm)])) { (name(short)) } " " (ways::badge(state)) }
                (facts(&[("Drives", row.show("drives")), ("Project", row.show_or("project", "none")), ("Users", row.show("users"))]))
                (ways::buttons(request, vm, state))
            }
        }
    };
    let quota = app.list(Listed::Compute, &[])?;
    let amount = |row: Row| {
        let of = |column: &str| html! { (row.show(&format!("{column}_used"))) " of " (row.show(column)) };
        [row.show("team"), row.show_or("member", "everyone"), of("vms"), of("cpus"), of("memory")]
    };
    let content = html! {
        div.heading { h1 { "VMs" } (request.form("new-vm").main_button("New VM")) }
        p.lead { "A VM is a computer with no internet, on which you work with your vaults." }
        @if vms.rows.is_empty() { section.card { p.empty { "You have no VM yet." } } }
        div.tiles { @for row in rows(&vms) { (tile(row)) } }
        section.card {
            h2 { "What your teams have" }
            (Table::of(&["Team", "For", "Running VMs", "CPUs", "Memory"]).rows(rows(&quota).map(amount)).or_else("You are in no team."))
        }
    };
    Shown::page("VMs", "VMs", content)
}

pub(crate) fn create(app: &ResearcherApp, task: &Task) -> Result<Done> {
    let (offer, projects) = (Offer::of_site(app)?, app.list_own(Listed::ProjectMembers, "name")?);
    let projects = rows(&projects).map(|row| (row.text("project"), row.text("project")));
    let projects = Vec::from_iter([("", "None")].into_iter().chain(projects));
    let fields = |form: &Form| {
        html! {
            (form.text("Name", "name").required().first().example("analysis"))
            @if projects.len() > 1 {
                (form.choice("Project", "project", projects.iter().copied(), ""))
                p.quiet { "A project's vaults can be drives only of that project's VMs. This cannot be changed later." }
            }
            (offer.fields(form, None))
        }
    };
    let vm = task.ask(Step::new("New VM", "Make it"), fields, |answer| {
        let vm: VmName = answer.parsed("name")?;
        let choices =
            VmChoices { team: None, image: answer.optional("image")?, size: answer.optional("size")? };
        app.researcher.create_vm(&vm, answer.optional("project")?, choices).map(|()| vm)
    })?;
    Ok(Done::Go(link("vm", &[("vm", vm.as_str())]), format!("Made {vm}. Attach a vault, and start it.")))
}
