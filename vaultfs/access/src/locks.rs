//! File locks. They leave no event, since the opening that they need has one.

use strongroom_engine::{FileLock, Ino};

use crate::{AuditedVault, Error, Result};

impl AuditedVault {
    /// Takes a lock, or returns one that is in the way.
    pub fn try_lock(&self, ino: Ino, wanted: FileLock) -> Result<Option<FileLock>> {
        self.unrecorded(ino, |vault| vault.try_lock(ino, wanted))
    }

    /// A lock that is in the way of `wanted`, if there is one.
    pub fn lock_in_the_way(&self, ino: Ino, wanted: FileLock) -> Result<Option<FileLock>> {
        self.unrecorded(ino, |vault| vault.lock_in_the_way(ino, wanted))
    }

    /// Lets go of what the owner of `range` has in it. That works after a cut-off too.
    pub fn unlock(&self, ino: Ino, range: &FileLock) -> Result<()> {
        self.vault.unlock(ino, range).map_err(Error::Vault)
    }
}
