//! Notes of the copies that are being made, so that one whose command was killed does not keep its space.

use std::fs::File;
use std::path::PathBuf;

use strongroom_client::Home;
use strongroom_common::{FailureKind, Result, VaultName};
use strongroom_local::files;

const FOLDER: &str = "sharing";

/// An empty file under the copy's name, which is locked while a command sees to that copy.
pub(super) struct Unfinished {
    pub(super) name: VaultName,
    path: PathBuf,
    _lock: File,
}

impl Unfinished {
    pub(super) fn note(home: &Home, name: &VaultName) -> Result<Self> {
        files::create_private_folder(&home.path().join(FOLDER))?;
        Self::take(home, name.clone())?.ok_or_else(|| {
            FailureKind::Conflict.because("another `strongroom share` is in the way; try again")
        })
    }

    /// Those that no command sees to any more.
    pub(super) fn abandoned(home: &Home) -> Result<Vec<Self>> {
        let entries = files::optional(home.path().join(FOLDER).read_dir().map_err(Into::into))?;
        let names =
            entries.into_iter().flatten().filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
        names.filter_map(|name| Self::take(home, name).transpose()).collect()
    }

    /// Says that the copy is whole, or empty.
    pub(super) fn settle(self) -> Result<()> {
        files::remove(&self.path)
    }

    fn take(home: &Home, name: VaultName) -> Result<Option<Self>> {
        let path = home.path().join(FOLDER).join(name.as_str());
        Ok(files::try_lock(&path)?.map(|lock| Self { name, path, _lock: lock }))
    }
}
