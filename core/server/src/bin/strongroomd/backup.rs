//! `strongroomd backup` and `restore`.

use std::path::{Path, PathBuf};

use strongroom_common::Result;
use strongroom_daemon::ServiceFolder;
use strongroom_terminal::process::{note, say};
use strongroomd::{Backup, RestoreNotice, RestoreOptions};

#[derive(clap::Args)]
pub(crate) struct RestoreFlags {
    /// Move an existing registry and existing vaults aside; nothing is deleted
    #[arg(long)]
    replace: bool,
    /// Where the store goes, if FOLDER has no config yet; a relative path starts at FOLDER
    #[arg(long, value_name = "PATH")]
    store: Option<PathBuf>,
    /// Go on although some vaults' files in the backup are missing or changed
    #[arg(long)]
    accept_damage: bool,
}

pub(crate) fn back_up(folder: &ServiceFolder, destination: &Path) -> Result<()> {
    let Backup { path, vaults, copied, linked, damage, outcome } = strongroomd::back_up(folder, destination)?;
    say(format_args!("Made {}. Vaults: {vaults}.", path.display()))?;
    say(format_args!("Copied {} files of the store ({} bytes).", copied.files, copied.bytes))?;
    say(format_args!("Linked {} unchanged files ({} bytes).", linked.files, linked.bytes))?;
    damage.iter().for_each(|(vault, cause)| note(format_args!("{vault}: {cause}")));
    outcome
}

pub(crate) fn restore(backup: &Path, folder: &ServiceFolder, flags: RestoreFlags) -> Result<()> {
    let RestoreFlags { replace, store, accept_damage } = flags;
    let restored =
        strongroomd::restore(backup, folder, &RestoreOptions { replace, store, accept_damage }, &tell)?;
    for file in &restored.missing_files {
        note(format_args!(
            "Warning: the config names {}, which is in no backup. Put it back before you start the service.",
            file.display()
        ));
    }
    let (source, store) = (restored.source.display(), restored.store.display());
    say(format_args!("Restored {source}. Vaults: {}, in {store}.", restored.vaults))?;
    say("Every session has ended. Start the service, and have users log in again.")?;
    say(format_args!(
        "A vault written to after {} has lost commits. Mounting it gives exit 4 until its owner runs \
         `strongroom mount --accept-rollback`.",
        restored.taken
    ))?;
    say("The audit service's folder is not part of this backup: it is backed up separately.")?;
    match restored.lost_changes {
        Ok(lines) => lines.iter().try_for_each(say)?,
        Err(failure) => {
            say(format_args!(
                "Accounts, rights and tags are as the backup has them, since the audit log cannot be asked: {failure}"
            ))?;
            say(
                "The service lets nobody in until it has asked. It then makes lost revocations and tags again, \
                 and lists every lost change in its log, and in a file lost-changes-TIME.txt in its folder.",
            )?;
        }
    }
    restored.outcome
}

fn tell(notice: RestoreNotice) -> Result<()> {
    match notice {
        RestoreNotice::DamagedInStore(vault) => {
            note(format_args!("{vault} was damaged when it was backed up"))
        }
        RestoreNotice::DamagedInBackup(vault, failure) => note(format_args!("{vault}: {failure}")),
        RestoreNotice::Unreadable(failure) => note(failure),
        RestoreNotice::MovedAside(folder) => {
            say(format_args!("Moved what was in the way to {}.", folder.display()))?;
        }
    }
    Ok(())
}
