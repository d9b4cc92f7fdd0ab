//! Copies the service's folder.

use std::fs::{self, File};
use std::path::{Component, Path, PathBuf};

use strongroom_audit_protocol::Event;
use strongroom_common::{Context, FailureKind, Result};
use strongroom_daemon::database::Sql;
use strongroom_local::files::{self, Readers};

use crate::folder::{DATABASE, Folder, KEY};
use crate::{actions, log, verify};

const COPIED: [&str; 4] = [KEY, "public.json", "config.toml", "site.json"];

/// A copy that has been verified.
pub struct Backup {
    /// How many records it has.
    pub records: u64,
    /// The files that the config names outside the folder, which it lacks.
    pub left_out: Vec<PathBuf>,
}

/// Copies `folder` to the new folder `destination`, verifies the copy, and records the outcome.
pub fn back_up(folder: &Folder, destination: &Path) -> Result<Backup> {
    let (config, own) = (folder.config()?, std::path::absolute(folder.0.path())?);
    let (log, mut names, mut left_out) =
        (folder.open_log(&config)?, Vec::from(COPIED.map(Path::new)), Vec::new());
    for file in config.files() {
        let is_inside = |name: &&Path| name.components().all(|part| matches!(part, Component::Normal(_)));
        match file.strip_prefix(&own).ok().filter(is_inside) {
            Some(name) => names.push(name),
            None => left_out.push(file.clone()),
        }
    }
    let made = copy(folder, &log, &names, destination)
        .context(|| format!("cannot back up to {}", destination.display()));
    let event = Event::now(actions::BACKUP).on(destination.display());
    let recorded = log.record(match &made {
        Ok(records) => event.with("records", records),
        Err(failure) => event.ended_by(failure),
    });
    let records = made.and_then(|records| recorded.map(|_| records))?;
    Ok(Backup { records, left_out })
}

/// It gets its name only once it is whole.
fn copy(folder: &Folder, log: &log::Log, names: &[&Path], destination: &Path) -> Result<u64> {
    let destination = std::path::absolute(destination)?;
    let partial = destination.with_added_extension("partial");
    files::check_free(&destination).and(files::check_free(&partial))?;
    files::create_private_folder(&partial)?;
    let fill = || -> Result<()> {
        for name in names {
            partial.join(name).parent().map_or(Ok(()), files::create_private_folder)?;
            files::create(
                &partial.join(name),
                &zeroize::Zeroizing::new(fs::read(folder.0.path().join(name))?),
                Readers::Owner,
            )?;
        }
        // Made first, so that it is private.
        files::create(&partial.join(DATABASE), &[], Readers::Owner)?;
        let target = partial.join(DATABASE).into_os_string().into_string();
        let target = target.map_err(|_| FailureKind::Invalid.because("its path is not UTF-8"))?;
        log::open_read_only(&log.path)?.execute("VACUUM INTO ?", [&target]).sql()?;
        Ok(File::open(target)?.sync_all()?)
    };
    fill().inspect_err(|_| drop(fs::remove_dir_all(&partial)))?;
    // The copy of a damaged log is kept, since it may be the only evidence.
    let head = verify::verify(&partial.join(DATABASE), &log.site, &[])
        .context(|| format!("the copy in {} does not verify", partial.display()))?;
    fs::rename(&partial, &destination)?;
    files::sync_parent(&destination)?;
    Ok(head.records)
}
