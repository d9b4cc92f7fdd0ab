//! What is where in a trial's folder.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use strongroom_common::{AccountName, Context, FailureKind, Result};
use strongroom_local::files::{self, Readers};
use strongroom_local::versioned::Format;

/// The account whose vault `up` mounts.
pub(crate) const MOUNTED: &str = "researcher1";
const MARKER: &str = "trial.json";

#[derive(Serialize, Deserialize)]
struct Marker {
    /// Until it is set, no vault has been mounted, so the folder holds nothing of the user's.
    founded: bool,
}

impl Format for Marker {
    const NAME: &'static str = "strongroom-trial";
    const VERSION: u32 = 1;
    const READERS: Readers = Readers::Everyone;
}

pub(crate) struct Trial(PathBuf);

impl Trial {
    pub(crate) fn existing(path: &Path) -> Result<Self> {
        let missing = || {
            FailureKind::NotFound
                .because(format!("{} holds no trial; `strongroom-trial up` makes one", path.display()))
        };
        files::optional(Marker::load(&path.join(MARKER)))?.ok_or_else(missing)?;
        Ok(Self(path.canonicalize()?))
    }

    /// Claims a folder that is new or empty.
    pub(crate) fn new_or_existing(path: &Path) -> Result<Self> {
        let listing = fs::create_dir_all(path).and_then(|()| path.read_dir());
        if listing.context(|| format!("cannot use {}", path.display()))?.next().is_none() {
            Marker { founded: false }.create(&path.join(MARKER))?;
        } else if !path.join(MARKER).exists() {
            let message = format!("{} has other things in it; name a new or an empty folder", path.display());
            return Err(FailureKind::Conflict.because(message));
        }
        Self::existing(path)
    }

    /// Waits for any other `up` or `down`, and keeps them out until the result is dropped.
    pub(crate) fn lock(&self) -> Result<File> {
        let folder = File::open(&self.0)?;
        folder.lock().context(|| format!("cannot lock {}", self.0.display()))?;
        Ok(folder)
    }

    pub(crate) fn is_founded(&self) -> Result<bool> {
        Ok(Marker::load(&self.path(MARKER))?.founded)
    }

    pub(crate) fn mark_founded(&self) -> Result<()> {
        Marker { founded: true }.replace(&self.path(MARKER))
    }

    pub(crate) fn root(&self) -> &Path {
        &self.0
    }

    pub(crate) fn path(&self, relative: &str) -> PathBuf {
        self.0.join(relative)
    }

    pub(crate) fn home(&self, account: &str) -> PathBuf {
        self.path("home").join(account)
    }

    pub(crate) fn passphrase(&self, account: &str) -> PathBuf {
        self.home(account).join("passphrase")
    }

    pub(crate) fn mount_point(&self, account: &str) -> PathBuf {
        self.path("mnt").join(account)
    }

    pub(crate) fn pid_file(&self, name: &str) -> PathBuf {
        self.path("run").join(format!("{name}.pid"))
    }

    /// Every folder under `home`, so that accounts which the user adds there count too.
    pub(crate) fn accounts(&self) -> Vec<String> {
        let entries = self.path("home").read_dir().into_iter().flatten().flatten();
        let mut names: Vec<_> = entries.filter_map(|entry| entry.file_name().into_string().ok()).collect();
        names.sort();
        names
    }

    pub(crate) fn check_account(&self, account: &AccountName) -> Result<()> {
        if !self.home(account.as_str()).is_dir() {
            let message =
                format!("the trial has no account {account}; it has {}", self.accounts().join(", "));
            return Err(FailureKind::Usage.because(message));
        }
        Ok(())
    }
}
