//! One VM's page: its state, its drives and its users.

use maud::html;
use strongroom_api::vm::VmState;
use strongroom_api::{Listed, Listing};
use strongroom_app::listing::rows;
use strongroom_app::{Request, Shown};
use strongroom_common::{FullVmName, Result, VaultName};
use strongroom_pages::Table;
use strongroom_pages::widgets::{capital, facts, name};
use strongroom_vault_format::Drive;

use super::ways;
use crate::ResearcherApp;

/// It has one row.
pub(super) fn listed(app: &ResearcherApp, vm: &FullVmName) -> Result<Listing> {
    app.list(Listed::Vms, &[&format!("name={vm}")])
}

pub(crate) fn show(app: &ResearcherApp, request: &Request) -> Result<Shown> {
    let (vm, user) = (app.researcher.vm(&request.query.parsed("vm")?)?, app.account()?);
    let (list, state) = (&vm.list, vm.state.to_string());
    let (is_owner, listed) = (list.vm.owner == user, listed(app, &list.vm)?);
    let directs = is_owner || list.managers.contains(&user);
    let cell = |column| rows(&listed).next().map_or(html! {}, |row| row.show_or(column, "none"));
    let drive = |(folder, drive): (&VaultName, &Drive)| {
        [
            html! { code { "/vaults/" (folder) } },
            name(&app.short(&drive.vault.clone().into()).to_string()),
            html! { @if drive.write { "read and change" } @else { "only read" } },
            html! { @if is_owner { (request.form("detach").with("folder", folder).button(&format!("Detach {folder}"))) } },
        ]
    };
    let person = |account| {
        let is_manager = list.managers.contains(account);
        let is_removable = *account != list.vm.owner && (is_owner || directs && !is_manager);
        [
            html! { (account) },
            html! { @if *account == list.vm.owner { "owner" } @else if is_manager { "manager" } @else { "user" } },
            html! { @if is_removable { (request.form("remove-user").with("account", account).button(&format!("Remove {account}"))) } },
        ]
    };
    let title = if is_owner { list.vm.name.to_string() } else { list.vm.to_string() };
    let content = html! {
        h1 { span.kind { "VM" } (title) " " (ways::badge(&state)) }
        @for warning in vm.warnings() { p.warning { (warning) } }
        section.card {
            (facts(&[("Size", html! { (cell("size")) ", with " (cell("memory")) }), ("Image", cell("image")), ("Project", cell("project"))]))
            @match (vm.state, &vm.last_stop) {
                (VmState::Stopped, Some(cause)) => p.quiet { "Its last run ended: " (name(&capital(cause))) "." },
                (VmState::Lost, _) => p.warning { "Its host has fallen silent. You can start it on another." },
                (VmState::Running, _) => p.quiet { "Programs on its screen go on when you close the tab. Only your home folder and the drives outlast a stop." },
                _ => {},
            }
            (ways::buttons(request, &list.vm.to_string(), &state))
        }
        div.columns {
            section.card {
                h2 { "Drives" }
                (Table::of(&["Folder", "Vault", "May"]).controls("Actions").rows(list.drives.iter().map(drive)).or_else("No vault is attached."))
                @if is_owner { div.buttons { (request.form("attach").button("Attach a vault")) } }
            }
            section.card {
                h2 { "Users" }
                (Table::of(&["Name", "Standing"]).controls("Actions").rows(list.users.keys().map(person)))
                @if directs { div.buttons { (request.form("add-user").button("Add a user")) } }
            }
        }
        @if vm.state == VmState::Running { (ways::ports(app, request, &list.vm)) }
        @if directs { div.buttons {
            (request.form("configure").button("Change the size or the image"))
            @if is_owner { (request.form("delete").button("Delete this VM")) }
        } }
    };
    Shown::page("VMs", title, content)
}
