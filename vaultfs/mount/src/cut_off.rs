//! What `status` and `doctor` say of a mount that was cut off, which has no process left to ask.

use std::fmt::{self, Display};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use strongroom_client::Home;
use strongroom_common::{Failure, FailureKind, FullVaultName, Result, Timestamp, VaultId};
use strongroom_local::files::{self, Readers};
use strongroom_local::versioned::Format;

const FOLDER: &str = "cut-off";

/// A mount that was cut off. It is kept until the vault is mounted again, or its folder is unmounted or used again.
#[derive(Serialize, Deserialize)]
pub struct CutOff {
    /// The vault.
    pub vault: FullVaultName,
    /// Where it was mounted.
    pub folder: String,
    /// When it was cut off.
    pub time: Timestamp,
    /// Why.
    pub reason: String,
    /// Whether only a one-time code was lacking.
    pub needs_login: bool,
    /// Whether changes could be neither saved nor kept in the local journal.
    pub lost_changes: bool,
}

impl Format for CutOff {
    const NAME: &'static str = "strongroom-cut-off";
    const VERSION: u32 = 1;
    const READERS: Readers = Readers::Owner;
}

impl CutOff {
    pub(crate) fn now(vault: &FullVaultName, folder: &Path, refusal: &Failure) -> Self {
        Self {
            vault: vault.clone(),
            folder: folder.display().to_string(),
            time: Timestamp::now(),
            reason: refusal.to_string(),
            needs_login: refusal.kind() == FailureKind::CodeRequired,
            lost_changes: false,
        }
    }

    pub(crate) fn was_on(&self, folder: &Path) -> bool {
        self.folder == folder.to_string_lossy()
    }

    pub(crate) fn keep(&self, home: &Home, vault: VaultId) -> Result<()> {
        let folder = home.path().join(FOLDER);
        files::create_private_folder(&folder)?;
        self.replace(&folder.join(format!("{vault}.json")))
    }

    /// Oldest first.
    pub(crate) fn all(home: &Home) -> Result<Vec<Self>> {
        let mut all: Vec<_> = kept(home)?.into_iter().map(|(_, cut_off)| cut_off).collect();
        all.sort_by_key(|cut_off| cut_off.time);
        Ok(all)
    }

    pub(crate) fn forget(home: &Home, is_over: impl Fn(&Self) -> bool) -> Result<()> {
        kept(home)?
            .iter()
            .filter(|(_, cut_off)| is_over(cut_off))
            .try_for_each(|(file, _)| files::remove(file))
    }

    /// What the user can do about it.
    pub fn remedy(&self) -> String {
        let first = match self.needs_login {
            true => "Run `strongroom login`, which lets any unsaved changes be saved, and mount it again",
            false => "Mount it again once that is put right",
        };
        format!("{first}. `strongroom unmount {}` clears this notice.", self.folder)
    }
}

impl Display for CutOff {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { vault, folder, time, reason, .. } = self;
        let lost = if self.lost_changes { ", and its unsaved changes were lost" } else { "" };
        write!(f, "{vault} on {folder}, at {time}{lost}: {reason}")
    }
}

fn kept(home: &Home) -> Result<Vec<(PathBuf, CutOff)>> {
    let files = home.path().join(FOLDER).read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    let load =
        |file: PathBuf| Some(files::optional(CutOff::load(&file)).transpose()?.map(|found| (file, found)));
    files.filter(|file| file.extension().is_some_and(|found| found == "json")).filter_map(load).collect()
}
