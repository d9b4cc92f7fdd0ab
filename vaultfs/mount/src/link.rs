//! How the researchers' library reaches the mounts.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use strongroom_client::Home;
use strongroom_common::{Failure, Result, VaultRef};
use strongroom_researcher::front_end::{OpenWork, SnapshotAnswer, SnapshotTask};
use strongroom_researcher::{LocalMounts, NoMounts};

use crate::control::{self, Request};
use crate::folderless::{self, OnLock};
use crate::table;

/// What a [`Researcher`](strongroom_researcher::Researcher) is given so that it works with this host's mounts.
pub struct MountLink {
    on_lock: OnLock,
}

impl MountLink {
    /// A lock halts whatever this process has open with no folder, and calls `on_lock` a few seconds later.
    ///
    /// That should end the process, or else have it close its vaults and forget its keys.
    pub fn new(on_lock: impl Fn(&Failure) + Send + Sync + 'static) -> Self {
        Self { on_lock: Arc::new(on_lock) }
    }
}

impl LocalMounts for MountLink {
    fn any_folder(&self, home: &Home) -> Result<Option<PathBuf>> {
        Ok(table::of_home(home)?.pop().map(|entry| entry.folder))
    }

    fn holding(&self, home: &Home, path: &Path) -> Result<(PathBuf, VaultRef)> {
        let above = table::of_home(home)?.into_iter().filter(|entry| path.starts_with(&entry.folder));
        let innermost = above.max_by_key(|entry| entry.folder.as_os_str().len());
        match innermost.and_then(|entry| Some((control::connect(&entry)?, entry.folder))) {
            Some((stream, folder)) => Ok((folder, control::ask::<String>(&stream, &Request::Name)?.parse()?)),
            None => NoMounts.holding(home, path),
        }
    }

    fn ask_writer(
        &self,
        home: &Home,
        vault: &VaultRef,
        task: &SnapshotTask,
    ) -> Result<Option<SnapshotAnswer>> {
        let request = Request::Snapshot { vault: vault.to_string(), task: task.clone() };
        let streams = table::of_home(home)?.into_iter().filter_map(|entry| control::connect(&entry));
        streams
            .filter_map(|stream| control::ask::<Option<_>>(&stream, &request).transpose())
            .next()
            .transpose()
    }

    fn end_at_lock(&self, home: &Home, work: OpenWork) -> Result<Box<dyn Send + Sync>> {
        Ok(Box::new(folderless::listen_for_lock(home, work, self.on_lock.clone())?))
    }
}
