//! The lock on the store's folder, which keeps discards, backups, restores and moves apart.

use std::fs::{File, TryLockError};
use std::path::Path;

use strongroom_common::{Context, FailureKind, Reason, Result};

/// For a discard.
pub(crate) fn share(store: &Path) -> Result<File> {
    lock(store, File::try_lock_shared, "the store is being backed up").map_err(|failure| {
        match failure.kind() {
            FailureKind::Conflict => failure.with_reason(Reason::BackupRunning),
            _ => failure,
        }
    })
}

/// For a restore or a move.
pub(crate) fn take(store: &Path) -> Result<File> {
    lock(store, File::try_lock, &format!("a backup or a restore is using {}; wait for it", store.display()))
}

/// For a backup, which must not fail for a discard that is under way.
pub(crate) fn wait(store: &Path) -> Result<File> {
    lock(store, |held| held.lock().map_err(TryLockError::Error), "")
}

fn lock(store: &Path, how: fn(&File) -> Result<(), TryLockError>, if_held: &str) -> Result<File> {
    match File::open(store).map_err(TryLockError::Error).and_then(|held| how(&held).map(|()| held)) {
        Ok(held) => Ok(held),
        Err(TryLockError::WouldBlock) => Err(FailureKind::Conflict.because(if_held)),
        Err(TryLockError::Error(error)) => {
            Err(error).context(|| format!("cannot use the store at {}", store.display()))
        }
    }
}
