//! Opening a vault as a folder, and locking it. A folder stays open when the app ends.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use maud::{Markup, html};
use strongroom_app::{Done, Request, Task, remedy};
use strongroom_common::{Reason, Result, VaultRef, size};
use strongroom_mount::{
    Afterwards, CutOff, MountRequest, MountedVault, Saving, Shortage, UnmountOptions, Unsaved,
};
use strongroom_pages::widgets::{local_time, name};
use strongroom_researcher::KeptChanges;

use crate::ResearcherApp;
use crate::vault::Summary;

/// The user's mounts at one moment.
pub(crate) struct Folders {
    mounted: Vec<MountedVault>,
    cut_off: Vec<CutOff>,
    kept: Vec<KeptChanges>,
    /// Whether another process writes some vault that has no folder. A mount that is still trying to save does.
    has_folderless_writer: bool,
}

impl Folders {
    pub(crate) fn now(app: &ResearcherApp) -> Result<Self> {
        let (mounts, own) = (app.mounts(), Some(std::process::id()));
        let has_folderless_writer = mounts.folderless_writers()?.iter().any(|writer| writer.process != own);
        Ok(Self {
            mounted: mounts.vaults()?,
            cut_off: mounts.cut_offs()?,
            kept: mounts.kept_changes()?,
            has_folderless_writer,
        })
    }

    fn of<'a>(&'a self, vault: &'a VaultRef) -> impl Iterator<Item = &'a MountedVault> {
        self.mounted.iter().filter(move |mount| mount.vault.as_ref() == Some(vault))
    }

    fn has_kept_changes(&self, vault: &VaultRef) -> bool {
        self.kept
            .iter()
            .any(|kept| Some(&kept.vault.owner) == vault.owner.as_ref() && kept.vault.name == vault.name)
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
                    (Err(_), _) | (_, Some(Saving { unsaved: Some(Unsaved { is_kept: true, .. }), .. })) => span.badge.critical { "not saved" },
                    (_, Some(Saving { unsaved: Some(_), .. })) => span.badge.medium { "saving" },
                    (_, Some(_)) => span.badge.good { "all saved" },
                    (_, None) => {},
                } @if mount.is_fixed { "A fixed state is open as " } @else { "Open as " } span.value { (name(&mount.folder.to_string_lossy())) } }
                @if let Some(Saving { unsaved, shortage, conflicts, more_conflicts }) = &mount.saving {
                    @if let Some(unsaved) = unsaved { p {
                        "This computer still holds " (unsaved) ". " @if unsaved.is_kept { "They are safe on its disk, encrypted." } @else { "Leave it on." }
                    } }
                    @for conflict in conflicts { p { span.badge.high { "conflict" } span.value { (name(&conflict.path)) } " " (conflict.result) } }
                    @if *more_conflicts > 0 { p { "There are up to " (more_conflicts) " more conflicts." } }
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
                p { @if self.has_kept_changes(vault) { span.badge.critical { "not saved" } } @else if !self.has_folderless_writer { span.badge.good { "all saved" } } @if app.vaults.is_open(vault) { "Open in this app only" } @else { "Locked" } }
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

    /// The folders that have closed by themselves, or with changes unsaved.
    pub(crate) fn troubles(&self, request: &Request) -> Markup {
        html! {
            @for kept in &self.kept { div.warning {
                p {
                    "This computer keeps " (size::show(kept.bytes)) " of changes to " (kept.vault) " from " (local_time(kept.time))
                    ", which are not saved yet." @if !kept.is_in_use { " Opening that vault as a folder here saves them." }
                    @if let Some(obstacle) = &kept.obstacle { " The last attempt failed: " (name(obstacle)) "." }
                }
                @if !kept.is_in_use { div.buttons {
                    (request.form("open-folder").with("vault", &kept.vault).button("Open it and save them"))
                    (request.form("discard-unsaved").with("vault", &kept.vault).button("Delete these changes"))
                } }
            } }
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
    lock_although_unsaved(app, task, &vault)?;
    unmount(app, task, &vault)?;
    app.vaults.close(&vault, |failure| app.warn(failure));
    let state = if Folders::now(app)?.has_kept_changes(&vault) { "locked" } else { "saved and locked" };
    Ok(Done::Go("./".into(), format!("{} is {state}.", app.short(&vault))))
}

/// Locks those of a vault's folders whose changes have had to go to the local journal.
fn lock_although_unsaved(app: &ResearcherApp, task: &Task, vault: &VaultRef) -> Result<()> {
    for MountedVault { folder, saving, .. } in Folders::now(app)?.of(vault) {
        let Some(Saving { unsaved: Some(unsaved @ Unsaved { is_kept: true, .. }), .. }) = saving else {
            continue;
        };
        let warning = html! { p { "This computer keeps " (unsaved) ", encrypted. Nobody else gets them until you open the vault here again." } };
        task.confirm("Your latest changes cannot be saved now", &warning, "Lock it anyway")?;
        let outcome = app
            .mounts()
            .unmount(folder, UnmountOptions { force: true, afterwards: Afterwards::Locked })
            .outcome;
        // It says that they are not saved, which the user knows.
        let now = Folders::now(app)?;
        if !now.has_kept_changes(vault) || now.mounted.iter().any(|mount| mount.folder == *folder) {
            outcome?;
        }
    }
    Ok(())
}

pub(crate) fn discard_unsaved(app: &ResearcherApp, task: &Task) -> Result<Done> {
    let all = app.researcher.kept_changes_of(&task.sent.get("vault").parse()?)?;
    let warning = html! { @for kept in &all { p { (kept) } } p { "They exist nowhere else, and this cannot be undone." } };
    task.confirm("Delete the changes that were never saved?", &warning, "Delete them")?;
    all.into_iter().try_for_each(KeptChanges::discard)?;
    task.back("The unsaved changes are deleted.")
}

pub(crate) fn lock_all(app: &ResearcherApp, task: &Task) -> Result<Done> {
    app.vaults.save(None)?;
    app.tasks.forget_others();
    app.vaults.close_all(|failure| app.warn(failure));
    app.set_account(None);
    app.mounts().lock().outcome?;
    task.back("Every vault is saved and locked.")
}
