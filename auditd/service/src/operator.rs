//! What the operator does with the service's folder, whether or not the service is running.

use std::path::{Path, PathBuf};

use strongroom_audit_protocol::Checkpoint;
use strongroom_common::{AccountName, Hash, Result, Timestamp};
use strongroom_keys::PublicKey;

use crate::access::manage;
use crate::folder::Folder;

/// Writes an invitation for the auditor `name` to the new file `out`. Returns when it expires.
pub fn invite(folder: &Folder, name: &AccountName, admin: bool, out: &Path) -> Result<Timestamp> {
    manage::invite_by_file(&folder.open_log(&folder.config()?)?, name, admin, out)
}

/// A log that is intact.
pub struct Verified {
    /// The key to which its certificates lead.
    pub issuer: PublicKey,
    /// How many records it has.
    pub records: u64,
    /// The newest one's hash.
    pub head: Hash,
    /// The size of the largest checkpoint that it was shown to extend.
    pub extends: Option<u64>,
}

/// Checks every record and signature, and that the log extends the checkpoints in these files.
///
/// Given an `issuer`, it needs neither the config nor the key.
pub fn verify(folder: &Folder, issuer: Option<PublicKey>, checkpoints: &[PathBuf]) -> Result<Verified> {
    let issuer = issuer.map_or_else(|| folder.config().map(|config| config.issuer), Ok)?;
    let site = folder.0.site(&issuer)?;
    let checkpoints =
        checkpoints.iter().map(|file| Checkpoint::load(file, &site)).collect::<Result<Vec<_>>>()?;
    let head = crate::verify::verify(folder.0.database(), &site, &checkpoints)?;
    let extends = checkpoints.iter().map(Checkpoint::size).max();
    Ok(Verified { issuer, records: head.records, head: head.hash, extends })
}
