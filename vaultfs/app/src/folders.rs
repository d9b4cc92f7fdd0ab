//! Opening a vault as a folder, and locking it. A folder stays open when the app ends.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use maud::{Markup, html};
use strongroom_app::{Done, Request, Task, remedy};
use strongroom_common::{Reason, Result, VaultRef};
use strongroom_mount::{CutOff, MountRequest, MountedVault, Saving, Shortage};
use strongroom_pages::widgets::{local_time, name};

use crate::ResearcherApp;
use crate::vault::Summary;

/// The user's mounts at one moment.
pub(crate) struct Folders {
    mounted: Vec<MountedVault>,
    cut_off: Vec<CutOff>,
    /// Whether another process writes some vault that has no folder. A mount that is still trying to save does.
    has_folderless_writer: bool,
}

impl Folders {
    pub(crate) fn now(app: &ResearcherApp) -> Result<Self> {
        let (mounts, own) = (app.mounts(), Some(std::process::id()));
        let has_folderless_writer = mounts.folderless_writers()?.iter().any(|writer| writer.process != own);
        Ok(Self { mounted: mounts.vaults()?, cut_off: mounts.cut_offs()?, has_folderless_writer })
    }

    fn of<'a>(&'a self, vault: &'a VaultRef) -> impl Iterator<Item = &'a MountedVault> {
        self.mounted.iter().filter(move |mount| mount.vault.as_ref() == Some(vault))
    }

    /// Those that are open as folders.
    pub(crate) fn vaults(&self) -> Vec<VaultRef> {
        self.mounted.iter().filter_map(|mount| mount.vault.clone()).collect()
    }

    /// Whether a vault is open, and whether all of it is saved.
    pub(crate) fn state(&self, app: &ResearcherApp, vault: &VaultRef) -> Markup {
        html! {
            @for mount in self.of(vault) {
                p { @match (&mount.condition, &mount.saving) {
                    (Err(_), _) => span.badge.critical { "not saved" },
                    (_, Some(Saving { unsaved: Some(_), .. })) => span.badge.medium { "saving" },
                    (_, Some(_)) => span.badge.good { "all saved" },
                    (_, None) => {},
                } @if mount.is_fixed { "A fixed state is open as " } @else { "Open as " } span.value { (name(&mount.folder.to_string_lossy())) } }
                @if let Some(Saving { unsaved, shortage }) = &mount.saving {
                    @if let Some(unsaved) = unsaved { p { "This computer still holds " (unsaved) ". Leave it on." } }
                    @if let Some(Shortage { time, cause }) = shortage {
                        p { span.badge.critical { "no room" } "A change was refused on " (local_time(*time)) "." }
                        (remedy::problem(cause))
                    }
                }
                @if let Err(failure) = &mount.condition { (remedy::problem(failure)) }
            }
            @if app.vaults.has_unsaved_changes(vault) {
                p { span.badge.medium { "saving" } "Changes made in this app are not saved yet. Keep it open." }
            } @else if self.of(vault).next().is_none() {
                p { @if !self.has_folderless_writer { span.badge.good { "all saved" } } @if app.vaults.is_open(vault) { "Open in this app only" } @else { "Locked" } }
            }
        }
    }

    pub(crate) fn buttons(&self, app: &ResearcherApp, request: &Request, vault: &VaultRef) -> Markup {
        let (is_mounted, form) =
            (self.of(vault).next().is_some(), |name| request.form(name).with("vault", vault));
        html! {
            (form("open-folder").button(if self.of(vault).any(|mount| !mount.is_fixed) { "Show the folder" } else { "Open as a folder" }))
            @if is_mounted || app.vaults.is_open(vault) { (form("lock-vault").button("Lock")) }
        }
    }

    /// The folders that have closed by themselves.
    pub(crate) fn troubles(&self) -> Markup {
        html! {
            @if self.has_folderless_writer { p.warning {
                "A folder that was closed is still being saved, or a command is at work in a vault. Leave this computer on until this notice has gone."
            } }
            @for past in &self.cut_off { p.problem {
                "The folder of " (past.vault) " was closed on " (local_time(past.time)) ". The reason then was: " (name(&remedy::first_sentence(&past.reason))) ". "
                @if past.lost_changes { "Its last changes could not be saved. " } "Once that is settled, open it again, which also clears this notice."
            } }
            @for mount in self.mounted.iter().filter(|mount| mount.vault.is_none()) { p.problem {
                "The folder " (name(&mount.folder.to_string_lossy())) " has stopped working. Choose Lock everything, and open it again."
            } }
        }
    }
}

/// Returns the vault's folder, and whether it had to be mounted.
pub(crate) fn mount(app: &ResearcherApp, vault: &VaultRef, accept_rollback: bool) -> Result<(PathBuf, bool)> {
    if let Some(mount) = Folders::now(app)?.of(vault).find(|mount| !mount.is_fixed) {
        return Ok((mount.folder.clone(), false));
    }
    let desktop = &app.desktop;
    let folder =
        app.mounts().usual_folder(&app.short(vault), &desktop.user_home, desktop.runtime_folder.clone())?;
    if folder.is_open {
        return Ok((folder.path, false));
    }
    let is_by_order = |summary: &Summary| summary.vault == *vault && !summary.is_group && !summary.is_own;
    let read_only = app.short(vault).owner.is_some() && crate::vault::all(app)?.iter().any(is_by_order);
    let request =
        MountRequest { accept_rollback, read_only, ..MountRequest::new(vault.clone(), folder.path) };
    Ok((app.mounts().launch(request, Command::new(&desktop.program))?, true))
}

pub(crate) fn open(app: &ResearcherApp, task: &Task) -> Result<Done> {
    let (folder, _) = mount(app, &app.vault_named(task.sent.get("vault"))?, false)?;
    let mut file_manager = Command::new("xdg-open");
    file_manager.arg(&folder).env_remove("STRONGROOM_PASSPHRASE_FILE");
    // Without a file manager, the sentence below still says where it is.
    if let Ok(mut shown) =
        file_manager.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()
    {
        std::thread::spawn(move || shown.wait());
    }
    task.back(format!("The vault is open as {}. It stays open until you lock it.", folder.display()))
}

pub(crate) fn unmount(app: &ResearcherApp, task: &Task, vault: &VaultRef) -> Result<()> {
    for MountedVault { folder, .. } in Folders::now(app)?.of(vault) {
        match app.mounts().lock_folder(folder, false) {
            Err(failure) if failure.reason() == Reason::FolderBusy => {
                let warning = html! { p { "All that they have saved is kept. Whatever you have not yet saved in them must be saved somewhere else." } };
                task.confirm("Programs are still using this folder", &warning, "Lock it anyway")?;
                app.mounts().lock_folder(folder, true)
            }
            locked => locked,
        }?;
    }
    Ok(())
}

pub(crate) fn lock(app: &ResearcherApp, task: &Task) -> Result<Done> {
    let vault = app.vault_named(task.sent.get("vault"))?;
    app.vaults.save(Some(&vault))?;
    unmount(app, task, &vault)?;
    app.vaults.close(&vault, |failure| app.warn(failure));
    Ok(Done::Go("./".into(), format!("{} is saved and locked.", app.short(&vault))))
}

pub(crate) fn lock_all(app: &ResearcherApp, task: &Task) -> Result<Done> {
    app.vaults.save(None)?;
    app.tasks.forget_others();
    app.vaults.close_all(|failure| app.warn(failure));
    app.set_account(None);
    app.mounts().lock().outcome?;
    task.back("Every vault is saved and locked.")
}
