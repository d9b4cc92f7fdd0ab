//! The folder of one local journal.

use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use backon::{BlockingRetryable, ConstantBuilder};
use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};
use strongroom_client::Home;
use strongroom_common::{Context, FailureKind, FullVaultName, RandomId, Result, VaultId};
use strongroom_engine::{CHANGES_FILE, JournalFiles};
use strongroom_local::files::{self, Readers};
use strongroom_local::versioned::Format;

const FOLDER: &str = Home::LOCAL_JOURNALS;
const LABEL: &str = "label.json";
const LOCK: &str = "lock";

/// What can be told of a local journal without the vault's keys.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Label {
    pub(super) vault: FullVaultName,
    /// Why the last attempt to save it failed, if one has.
    pub(super) obstacle: Option<String>,
}

impl Format for Label {
    const NAME: &'static str = "strongroom-local-journal-label";
    const VERSION: u32 = 1;
    const READERS: Readers = Readers::Owner;
}

/// It is made at the first write, and locked for as long as it is in use.
pub(crate) struct JournalFolder {
    pub(super) path: PathBuf,
    /// Whether another mount of the vault runs from this home folder and host.
    pub(super) is_beside: bool,
    label: Label,
    /// It is held while the folder changes.
    claim: Mutex<Claim>,
}

enum Claim {
    NotMade,
    Locked {
        _file: File,
    },
    /// It is the next mount's now.
    Ended,
}

impl JournalFolder {
    pub(super) fn new(home: &Home, id: VaultId, vault: &FullVaultName) -> Self {
        Self::at(home.path().join(FOLDER).join(format!("{id}-{}", RandomId::generate())), vault)
    }

    /// Takes one that was left behind. Gives nothing if a mount is still using it.
    pub(super) fn take(path: PathBuf, vault: &FullVaultName) -> Result<Option<Self>> {
        let folder = Self::at(path, vault);
        // `status` holds the lock for a moment.
        let lock = (|| folder.try_lock())
            .retry(ConstantBuilder::new().with_delay(Duration::from_millis(50)).with_max_times(5))
            .call();
        match lock {
            Err(failure) if matches!(failure.kind(), FailureKind::Conflict | FailureKind::NotFound) => {
                Ok(None)
            }
            lock => Ok(Some(Self { claim: Claim::Locked { _file: lock? }.into(), ..folder })),
        }
    }

    fn at(path: PathBuf, vault: &FullVaultName) -> Self {
        Self {
            path,
            is_beside: false,
            label: Label { vault: vault.clone(), obstacle: None },
            claim: Claim::NotMade.into(),
        }
    }

    pub(super) fn note_obstacle(&self, obstacle: String) -> Result<()> {
        Label { obstacle: Some(obstacle), ..self.label.clone() }.replace(&self.path.join(LABEL))
    }

    fn try_lock(&self) -> Result<File> {
        let in_use = || FailureKind::Conflict.because(format!("{} is in use", self.path.display()));
        files::try_lock(&self.path.join(LOCK))?.ok_or_else(in_use)
    }

    /// Leaves it as it is to the next mount, although threads of this one may go on for a moment.
    pub(crate) fn let_go(&self) {
        *self.claim.lock() = Claim::Ended;
    }

    fn claim(&self) -> Result<MutexGuard<'_, Claim>> {
        let claim = Some(self.claim.lock()).filter(|claim| !matches!(**claim, Claim::Ended));
        claim.ok_or_else(|| FailureKind::Failed.because("the mount has ended"))
    }
}

impl JournalFiles for JournalFolder {
    fn read(&self, name: &str, offset: u64, length: usize) -> Result<Vec<u8>> {
        let (path, mut bytes) = (self.path.join(name), Vec::new());
        let read = File::open(&path).and_then(|mut file| {
            file.seek(SeekFrom::Start(offset))?;
            file.take(length as u64).read_to_end(&mut bytes)
        });
        read.map(|_| bytes).context(|| format!("cannot read {}", path.display()))
    }

    fn replace(&self, name: &str, contents: &[u8]) -> Result<()> {
        let mut claim = self.claim()?;
        // Someone may have removed it, and the next generation starts afresh.
        if matches!(*claim, Claim::NotMade) || !self.path.exists() {
            *claim = Claim::NotMade;
            files::create_private_folder(&self.path)?;
            let file = self.try_lock()?;
            self.label.replace(&self.path.join(LABEL))?;
            *claim = Claim::Locked { _file: file };
        }
        files::replace(&self.path.join(name), contents, Readers::Owner)
    }

    fn append(&self, name: &str, contents: &[u8]) -> Result<()> {
        let (path, _claim) = (self.path.join(name), self.claim()?);
        let file = File::options().append(true).open(&path);
        file.and_then(|mut file| file.write_all(contents).and_then(|()| file.sync_data()))
            .context(|| format!("cannot write {}", path.display()))
    }

    fn remove(&self, name: &str) -> Result<()> {
        self.claim().and_then(|_claim| files::remove(&self.path.join(name)))
    }

    fn clear(&self) -> Result<()> {
        let mut claim = self.claim()?;
        files::remove(&self.path.join(CHANGES_FILE))?;
        files::optional(
            fs::remove_dir_all(&self.path).context(|| format!("cannot remove {}", self.path.display())),
        )?;
        *claim = Claim::NotMade;
        Ok(())
    }
}

/// The folders of one vault's local journals or of all, oldest first.
pub(super) fn all(home: &Home, vault: Option<VaultId>) -> Result<Vec<PathBuf>> {
    let (folder, prefix) = (home.path().join(FOLDER), vault.map(|id| format!("{id}-")).unwrap_or_default());
    let entries = files::optional(folder.read_dir().context(|| format!("cannot read {}", folder.display())))?;
    let entries = entries
        .into_iter()
        .flatten()
        .flatten()
        .filter(|entry| entry.file_name().to_string_lossy().starts_with(&prefix));
    let mut paths = Vec::from_iter(entries.map(|entry| entry.path()).filter(|path| path.is_dir()));
    paths.sort_by_cached_key(|path| path.join(CHANGES_FILE).metadata().and_then(|file| file.modified()).ok());
    Ok(paths)
}

pub(super) fn label_of(path: &Path) -> Result<Label> {
    Label::load(&path.join(LABEL))
}

pub(super) fn is_in_use(path: &Path) -> bool {
    files::try_lock(&path.join(LOCK)).is_ok_and(|lock| lock.is_none())
}
