//! `strongroom-auditd backup`.

use std::fs::{self, File};
use std::path::Path;

use strongroom_audit_protocol::Event;
use strongroom_common::files::{self, Readers};
use strongroom_common::process::say;
use strongroom_common::{Context, FailureKind, Result};
use strongroom_daemon::database::Sql;

use crate::folder::Folder;
use crate::{actions, log, verify};

const COPIED: [&str; 4] = ["audit.key", "public.json", "config.toml", "site.json"];

pub(crate) fn back_up(folder: &Folder, destination: &Path) -> Result<()> {
    let log = folder.open_log(&folder.config()?)?;
    let made =
        copy(folder, &log, destination).context(|| format!("cannot back up to {}", destination.display()));
    let event = Event::now(actions::BACKUP).on(destination.display());
    let recorded = log.record(match &made {
        Ok(records) => event.with("records", records),
        Err(failure) => event.ended_by(failure),
    });
    let records = made.and_then(|records| recorded.map(|_| records))?;
    say(format_args!("Copied {records} records to {}, and verified the copy.", destination.display()))?;
    say("It holds the service's key, and every path in the log. Guard it as you guard the service's folder.")
}

/// It gets its name only once it is whole.
fn copy(folder: &Folder, log: &log::Log, destination: &Path) -> Result<u64> {
    let (destination, database) = (std::path::absolute(destination)?, "audit.db");
    let partial = destination.with_added_extension("partial");
    if let Some(taken) = [&destination, &partial].into_iter().find(|path| path.symlink_metadata().is_ok()) {
        return Err(FailureKind::Conflict.because(format!("{} exists already", taken.display())));
    }
    files::create_private_folder(&partial)?;
    let fill = || -> Result<()> {
        for name in COPIED {
            files::create(
                &partial.join(name),
                &zeroize::Zeroizing::new(fs::read(folder.0.path().join(name))?),
                Readers::Owner,
            )?;
        }
        // Made first, so that it is private.
        files::create(&partial.join(database), &[], Readers::Owner)?;
        let target = partial.join(database).into_os_string().into_string();
        let target = target.map_err(|_| FailureKind::Invalid.because("its path is not UTF-8"))?;
        log::open_read_only(&log.path)?.execute("VACUUM INTO ?", [&target]).sql()?;
        Ok(File::open(target)?.sync_all()?)
    };
    fill().inspect_err(|_| drop(fs::remove_dir_all(&partial)))?;
    // The copy of a damaged log is kept, since it may be the only evidence.
    let head = verify::verify(&partial.join(database), &log.site, &[])
        .context(|| format!("the copy in {} does not verify", partial.display()))?;
    fs::rename(&partial, &destination)?;
    destination.parent().map_or(Ok(()), |parent| File::open(parent)?.sync_all())?;
    Ok(head.records)
}
