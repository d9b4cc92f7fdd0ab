//! Starting, stopping and changing a VM.

use maud::html;
use strongroom_app::listing::rows;
use strongroom_app::{Done, Step, Task, no_such_page};
use strongroom_common::{AccountName, FullVmName, Result, VaultRef, VmRef};
use strongroom_pages::Form;
use strongroom_pages::widgets::name;
use strongroom_researcher::VmRequest;

use super::choices::Offer;
use super::page;
use crate::{ResearcherApp, groups, vault};

pub(crate) fn act(app: &ResearcherApp, task: &Task) -> Result<Done> {
    let named = if task.sent.has("vm") { &task.sent } else { &task.origin.query };
    let full = named.parsed::<VmRef>("vm")?.for_user(&app.account()?);
    let (vm, short, researcher) = (VmRef::from(full.clone()), &full.name, &app.researcher);
    match task.sent.get(Form::NAME_FIELD) {
        "start" => researcher.start_vm(&vm).and_then(|()| task.back(format!("{short} is running."))),
        "stop" => {
            let effect = html! { p { "Every program in it ends, for all its users. Its drives and home folders are then saved." } };
            task.confirm(&format!("Stop {short}?"), &effect, "Stop it")?;
            researcher.stop_vm(&vm).and_then(|()| task.back(format!("{short} has stopped.")))
        }
        "attach" => attach(app, task, &vm),
        "detach" => {
            let folder: VaultRef = task.sent.parsed("folder")?;
            let change = researcher.prepare_vm_change(&vm, VmRequest::Detach(folder.clone()))?;
            task.confirm(
                &format!("Detach {folder}?"),
                &html! { p { "Programs in the VM lose it at once. The vault stays." } },
                "Detach",
            )?;
            change.approve().and_then(|()| task.back(format!("{folder} is detached.")))
        }
        "add-user" => add_user(app, task, &full),
        "remove-user" => {
            let account: AccountName = task.sent.parsed("account")?;
            let change = researcher.prepare_vm_change(&vm, VmRequest::Remove(account.clone()))?;
            let effect =
                html! { p { "Their screen closes within seconds, and their programs in the VM end." } };
            task.confirm(&format!("Remove {account}?"), &effect, &format!("Remove {account}"))?;
            change.approve().and_then(|()| task.back(format!("{account} has been removed.")))
        }
        "configure" => {
            let (offer, listed) = (Offer::of_site(app)?, page::listed(app, &full)?);
            let present = rows(&listed).next().map(|row| (row.text("size"), row.text("image")));
            task.ask(
                Step::new(&format!("Change {short}"), "Save"),
                |form| offer.fields(form, present),
                |answer| researcher.configure_vm(&vm, answer.optional("size")?, answer.optional("image")?),
            )?;
            task.back(format!("{short} has that from its next start on."))
        }
        "delete" => {
            task.confirm(
                &format!("Delete {short}?"),
                &html! { p { "Whatever runs in it ends. No vault is deleted." } },
                "Delete it",
            )?;
            researcher.delete_vm(&vm).map(|()| Done::Go("vms".into(), format!("Deleted {short}.")))
        }
        _ => Err(no_such_page()),
    }
}

fn attach(app: &ResearcherApp, task: &Task, vm: &VmRef) -> Result<Done> {
    let vaults = vault::all(app)?
        .into_iter()
        .map(|summary| (summary.vault.to_string(), app.short(&summary.vault).to_string()));
    let vaults = Vec::from_iter(vaults);
    let fields = |form: &Form| {
        html! {
            (form.choice("Vault", "vault", vaults.clone(), ""))
            (form.radios("In the VM it can be", "access", &[("write", "Read and changed"), ("read", "Only read")], "write"))
            (form.text("Its folder in /vaults, if not its own name", "folder"))
            p.quiet { "While the VM runs, its host has this vault's keys. Other users of the VM see the vault only if they are members of it." }
        }
    };
    let attached = task.ask(Step::new("Attach a vault", "Attach"), fields, |answer| {
        let (vault, folder) = (app.vault_named(answer.get("vault"))?, answer.optional("folder")?);
        let news =
            format!("{} is at /vaults/{} in the VM.", vault.name, folder.as_ref().unwrap_or(&vault.name));
        let request = VmRequest::Attach { vault, folder, write: answer.get("access") == "write" };
        app.researcher.prepare_vm_change(vm, request)?.approve().map(|()| news)
    })?;
    app.researcher.refresh_vm_drives(vm).and_then(|()| task.back(attached))
}

fn add_user(app: &ResearcherApp, task: &Task, vm: &FullVmName) -> Result<Done> {
    let is_owner = vm.owner == app.account()?;
    let fields = |form: &Form| {
        html! {
            (form.text("Their account name", "account").required().first())
            @if is_owner { (form.tick("They may stop it and change its users", "manager", "yes", false)) }
        }
    };
    let account = task.ask(Step::new(&format!("Add a user to {}", vm.name), "Continue"), fields, |answer| {
        let account: AccountName = answer.parsed("account")?;
        app.researcher.check_colleague_exists(&account)?;
        let words = Some(groups::check_words(app, task, &account)?);
        let request = VmRequest::Admit { account: account.clone(), manager: answer.has("manager"), words };
        let change = app.researcher.prepare_vm_change(&vm.clone().into(), request)?;
        let effect = html! {
            p { (name(account.as_str())) " gets a desktop of their own, with those drives that they are a member of." }
            p { "Nobody is root in a VM that has several users. If it was started with only one, restart it to let them in." }
        };
        task.confirm(&format!("Add {account} to {}?", vm.name), &effect, &format!("Add {account}"))?;
        change.approve().map(|()| account)
    })?;
    task.back(format!("{account} is now a user."))
}
