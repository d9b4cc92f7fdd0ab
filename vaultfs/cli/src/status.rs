//! `strongroom status`.

use strongroom_api::escrow::Cover;
use strongroom_common::Result;
use strongroom_mount::{MountStatus, Mounts, Saving, Shortage};
use strongroom_researcher::{AccountStatus, Researcher, WaitingEvents};
use strongroom_terminal::process::say;

pub(crate) fn show(researcher: &Researcher) -> Result<()> {
    let AccountStatus { profile, identity, session_until } = researcher.status()?;
    say(format_args!("Account:     {} at \"{}\"", profile.account, profile.site.certificate().name))?;
    if let Some(identity) = identity {
        say(format_args!("Fingerprint: {}", identity.fingerprint()))?;
        say(format_args!("In words:    {}", identity.words()))?;
        say(format_args!("Escrow:      {}", describe(researcher.escrow_cover())))?;
    }
    match session_until {
        Some(expires) => say(format_args!("Session:     until {expires}"))?,
        None => say("Session:     none")?,
    }
    show_mounts(Mounts::of(researcher))?;
    for kept in Mounts::of(researcher).kept_changes()? {
        say(format_args!("Not saved:   {kept}"))?;
        if let Some(obstacle) = &kept.obstacle {
            say(format_args!("             The last attempt to save them failed: {obstacle}"))?;
        }
        let next = if kept.is_in_use {
            "A mount with no folder is trying to save"
        } else {
            "The vault's next mount here saves"
        };
        say(format_args!("             They are kept encrypted on this computer. {next} them."))?;
    }
    let WaitingEvents { bytes, refused, refused_files } = researcher.waiting_events()?;
    if refused > 0 {
        say(format_args!(
            "Audit:       batches that were refused: {refused}; tell an auditor, and keep {} for them",
            refused_files.display()
        ))?;
    }
    match bytes {
        0 => say("Audit:       no events are waiting"),
        bytes => say(format_args!(
            "Audit:       {} KiB of events are waiting, of {} allowed",
            bytes.div_ceil(1024),
            profile.audit_backlog_kib
        )),
    }
}

fn show_mounts(mounts: Mounts) -> Result<()> {
    for MountStatus { folder, condition, saving } in mounts.list()? {
        let is_working = condition.is_ok();
        let condition = condition.map_or_else(|failure| failure.to_string(), |()| "working".to_owned());
        say(format_args!("Mount:       {}: {condition}", folder.display()))?;
        let Some(Saving { unsaved, shortage, conflicts, more_conflicts }) = saving else { continue };
        if let Some(unsaved) = unsaved {
            let label = if is_working && !unsaved.is_kept { "Saving:   " } else { "Not saved:" };
            let kept = if unsaved.is_kept { ", kept encrypted on this computer" } else { "" };
            say(format_args!("{label}   {unsaved}{kept}"))?;
        }
        conflicts.iter().try_for_each(|conflict| say(format_args!("Conflict:    {conflict}")))?;
        if more_conflicts > 0 {
            say(format_args!("             and up to {more_conflicts} more"))?;
        }
        if let Some(Shortage { time, cause }) = shortage {
            say(format_args!("No room:     a change was refused at {time}, because {cause}"))?;
        }
    }
    for cut_off in mounts.cut_offs()? {
        say(format_args!("Cut off:     {cut_off}"))?;
        say(format_args!("             {}", cut_off.remedy()))?;
    }
    for writer in mounts.folderless_writers()? {
        say(format_args!("Writing:     {writer}"))?;
    }
    Ok(())
}

fn describe(cover: Result<Cover>) -> String {
    match cover {
        Ok(Cover::Escrowed) => "your key is in escrow".to_owned(),
        Ok(Cover::OfRetiredKey) => {
            "only your old key is in escrow, until `strongroom recover finish` has succeeded".to_owned()
        }
        Ok(Cover::AskedFor) => {
            "your key is not in escrow yet; that is to be done at your next login".to_owned()
        }
        Ok(Cover::NotEscrowed) => "your key is not in escrow, so it cannot be recovered".to_owned(),
        Err(failure) => format!("not known: {failure}"),
    }
}
