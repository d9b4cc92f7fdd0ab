//! Changes that a mount could not save, and has kept in a local journal on this computer.

mod folder;

use std::fmt::{self, Display};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use strongroom_access::Recorder;
use strongroom_audit_protocol::{Action, Event};
use strongroom_common::{
    Context, FailureKind, FullVaultName, Hash, RandomId, Result, Timestamp, VaultRef, size,
};
use strongroom_engine::{
    CHANGES_FILE, Conflict, ConflictKind, JournalFiles, LocalJournal, Merged, OpenOptions,
    merge_local_journal,
};
use strongroom_storage::Storage;

pub(crate) use self::folder::JournalFolder;
use self::folder::Label;
use crate::found::Found;
use crate::report::Reporter;
use crate::{Researcher, warn_of};

const MERGE: Action = Action::named("mount.merge");
const CONFLICT: Action = Action::named("file.conflict");
const RENUMBER: Action = Action::named("file.renumber");
const USUAL_LIMIT: u64 = 1 << 30;

/// One local journal. If its mount has ended, the next one that writes the vault saves it.
#[derive(Debug)]
pub struct KeptChanges {
    /// Their vault.
    pub vault: FullVaultName,
    /// When the last of them was kept.
    pub time: Timestamp,
    /// How much of the disk they take.
    pub bytes: u64,
    /// Why the last attempt to save them failed, if one has.
    pub obstacle: Option<String>,
    /// Whether a mount is still at work on them.
    pub is_in_use: bool,
    folder: PathBuf,
}

impl Display for KeptChanges {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} of changes to {}, from {}", size::show(self.bytes), self.vault, self.time)
    }
}

impl KeptChanges {
    fn at(folder: PathBuf) -> Result<Option<Self>> {
        let Ok(modified) = folder.join(CHANGES_FILE).metadata().and_then(|file| file.modified()) else {
            return Ok(None);
        };
        let files = folder.read_dir().into_iter().flatten().flatten();
        let bytes = files.filter_map(|file| file.metadata().ok()).map(|file| file.len()).sum();
        let Label { vault, obstacle } = match folder::label_of(&folder) {
            // Its mount has saved it this moment.
            Err(_) if !has_changes(&folder) => return Ok(None),
            label => label?,
        };
        Ok(Some(Self {
            vault,
            time: Timestamp::now().minus(modified.elapsed().unwrap_or_default()),
            bytes,
            obstacle,
            is_in_use: folder::is_in_use(&folder),
            folder,
        }))
    }

    /// Deletes them for good.
    pub fn discard(self) -> Result<()> {
        let in_use = || FailureKind::Conflict.because("a mount has begun to save them");
        JournalFolder::take(self.folder, &self.vault)?.ok_or_else(in_use)?.clear()
    }
}

impl Researcher {
    /// The local journals on this computer, oldest first.
    pub fn kept_changes(&self) -> Result<Vec<KeptChanges>> {
        folder::all(self.home(), None)?
            .into_iter()
            .filter_map(|folder| KeptChanges::at(folder).transpose())
            .collect()
    }

    /// Those that ended mounts of one vault have left, of which there must be some. It asks no service, since access may have ended.
    pub fn kept_changes_of(&self, named: &VaultRef) -> Result<Vec<KeptChanges>> {
        let (mut kept, own) = (self.kept_changes()?, named.for_user(&self.home().profile()?.account));
        kept.retain(|kept| !kept.is_in_use);
        let has_own = kept.iter().any(|kept| kept.vault == own);
        kept.retain(|kept| {
            kept.vault == own || !has_own && named.owner.is_none() && kept.vault.name == named.name
        });
        match kept.is_empty() {
            true => {
                Err(FailureKind::NotFound.because(format!("no changes to {named} are kept on this computer")))
            }
            false => Ok(kept),
        }
    }
}

impl Found {
    /// The folder for a mount's local journal, which is not made yet.
    pub(crate) fn new_journal_folder(&self, is_beside: bool) -> Arc<JournalFolder> {
        let mut folder = JournalFolder::new(&self.home, self.id, &self.name);
        folder.is_beside = is_beside;
        Arc::new(folder)
    }

    /// Saves what earlier mounts have left, and then gives `options` a local journal in `own`.
    ///
    /// What cannot be saved stays, and does not keep the vault from opening.
    pub(crate) fn save_kept_changes(
        &self,
        options: &mut OpenOptions,
        holder: Hash,
        own: Arc<JournalFolder>,
        reporter: &Reporter,
    ) -> Result<Vec<Merged>> {
        let (storage, mut merges): (Arc<dyn Storage>, _) = (self.storage.clone(), Vec::new());
        // Under one id, a mount that takes the lease would pass for the silent one come back.
        let mut absent_as = if own.is_beside { RandomId::generate() } else { self.history.place() };
        for path in folder::all(&self.home, Some(self.id))? {
            let Some(folder) = JournalFolder::take(path, &self.name)?.map(Arc::new) else { continue };
            if !has_changes(&folder.path) {
                warn_of(folder.clear());
                continue;
            }
            let mut saved_in = None;
            // Otherwise the service could show the state from before the merge, once the files are gone.
            let mut remember = |head| {
                reporter.record(self.commit_event(*saved_in.insert(head)));
                self.history.remember(head)
            };
            match merge_local_journal(&storage, options, holder, &(folder.clone() as _), &mut remember) {
                Ok(merged) => {
                    merges.extend(merged.inspect(|merged| self.report_merge(merged, reporter)));
                    if has_changes(&folder.path) {
                        warn_of(folder.note_obstacle(
                            "the local journal is damaged, and only its first part could be saved".to_owned(),
                        ));
                    }
                }
                // It passes, and work on the older versions meanwhile would make conflicts.
                Err(failure)
                    if matches!(failure.kind(), FailureKind::Unavailable | FailureKind::Conflict) =>
                {
                    return Err(failure);
                }
                Err(failure) => {
                    // What they build on must stay noted under the usual id.
                    absent_as = RandomId::generate();
                    warn_of(folder.note_obstacle(failure.to_string()));
                    reporter.record(Event::now(MERGE).ended_by(&failure));
                    warn_of(Err(failure).context(
                        || "the changes that an earlier mount left on this computer stay there, unsaved",
                    ));
                }
            }
            options.seen.extend(saved_in);
        }
        let limit = self.client.profile().local_journal_limit.unwrap_or(USUAL_LIMIT);
        options.local_journal = Some(LocalJournal { files: own, limit, absent_as });
        Ok(merges)
    }

    /// The notice has no file's name, since it may go to a log.
    pub(crate) fn report_merge(&self, merged: &Merged, reporter: &Reporter) {
        let Merged { entries, conflicts, renumbered, is_incomplete, was_made_earlier } = merged;
        reporter.record(
            Event::now(MERGE)
                .with("entries", entries)
                .with("conflicts", conflicts.len())
                .with("incomplete", is_incomplete),
        );
        for (old, new) in renumbered {
            reporter.record(Event { file: Some(new.0), ..Event::now(RENUMBER).with("was", old.0) });
        }
        for Conflict { kind, ino, path } in conflicts {
            reporter.record(Event {
                file: Some(ino.0),
                ..Event::now(CONFLICT).with("result", result_of(*kind)).at_path(path)
            });
        }
        if *entries > 0 || *is_incomplete || *was_made_earlier {
            self.notice(describe_merge(merged, &self.name));
        }
    }
}

/// A few sentences for the user, which name no file.
pub fn describe_merge(
    Merged { entries, conflicts, is_incomplete, was_made_earlier, .. }: &Merged,
    vault: &FullVaultName,
) -> String {
    let changes = match entries {
        0 => String::new(),
        1 => "1 file or folder in ".to_owned(),
        _ => format!("{entries} files and folders in "),
    };
    let list = "While it is mounted, the app and `strongroom status` say more.";
    let conflicts = match conflicts.len() {
        _ if *was_made_earlier => {
            " A mount ended just after it had saved them, so look for files named *.conflict-*.".to_owned()
        }
        0 => String::new(),
        1 => format!(" One had been changed elsewhere too. {list}"),
        count => format!(" {count} had been changed elsewhere too. {list}"),
    };
    let missing =
        if *is_incomplete { " Some of their data could no longer be read, and is missing." } else { "" };
    format!("This computer's changes to {changes}{vault} are now saved.{conflicts}{missing}")
}

fn result_of(kind: ConflictKind) -> &'static str {
    match kind {
        ConflictKind::Copy => "copy",
        ConflictKind::Restored => "restored",
        ConflictKind::NotRemoved => "not-removed",
        ConflictKind::NotMoved => "not-moved",
        ConflictKind::Attributes => "attributes",
        ConflictKind::Incomplete => "incomplete",
    }
}

fn has_changes(folder: &Path) -> bool {
    // What cannot be looked at must not be taken for empty, and removed.
    folder.join(CHANGES_FILE).try_exists().unwrap_or(true)
}
