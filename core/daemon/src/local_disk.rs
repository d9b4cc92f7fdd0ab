//! SQLite's write-ahead log needs memory and locks that all its users share, and flushes that mean it.
//! A network filesystem promises none of them.

use std::path::Path;

use strongroom_common::{FailureKind, Result, text};
use strongroom_local::filesystem;

use crate::ServiceFolder;

/// Why a database should not be at `path`, which need not exist yet.
fn objection(path: &Path) -> Result<Option<String>> {
    let path = std::path::absolute(path)?;
    let nearest = path.ancestors().find(|above| above.exists()).unwrap_or(&path);
    Ok(filesystem::shared_kind(nearest).map(|name| {
        format!(
            "{} is on {name}, but SQLite needs a local disk and can lose data on any other",
            path.display()
        )
    }))
}

impl ServiceFolder {
    /// Before the folder is made.
    pub fn require_local_disk(&self) -> Result<()> {
        objection(self.database())?.map_or(Ok(()), |objection| {
            Err(FailureKind::Invalid.because(format!(
                "{objection}; choose another folder, or take the risk with `init --allow-network-disk`"
            )))
        })
    }

    /// At each start, with the config's `allow_network_disk`. The first release wrote no such setting,
    /// and an upgrade restarts its daemons unattended, so without one this only warns.
    pub fn check_disk(&self, allow_network_disk: Option<bool>) -> Result<()> {
        match objection(self.database())? {
            Some(objection) if allow_network_disk == Some(false) => {
                Err(FailureKind::Invalid.because(format!(
                    "{objection}; move the folder, or take the risk with `allow_network_disk = true` in {}",
                    self.config().display()
                )))
            }
            Some(objection) => {
                tracing::warn!("{}; stop the service and move its folder", text::inert(&objection));
                Ok(())
            }
            None => Ok(()),
        }
    }
}
