//! What a backup must copy of a vault.

use std::path::PathBuf;

use strongroom_common::Result;
use strongroom_storage::Storage;
use strongroom_vault_format::{Head, Journal, Keyring, MAX_KEYRING_BYTES, PackCounts};

use super::VaultStore;
use super::journal_file::JournalFile;

impl VaultStore {
    /// The files that make up the vault as it is now, for a backup during which nothing is discarded.
    ///
    /// It changes nothing, so another process may call it while the service runs.
    pub fn inventory(&self) -> Result<Inventory> {
        let signed = self.keyring()?;
        // A checkpoint may remove the journal between listing and reading it.
        let JournalFile { first, bytes, .. } = self.newest_journal().or_else(|_| self.newest_journal())?;
        // The keyring may have changed meanwhile, and the journal then goes with neither for sure.
        if self.keyring()?.digest() != signed.digest() {
            return self.inventory();
        }
        let keyring = Keyring::verify(&signed, self.site, self.vault)?;
        let journal = Journal::verify(&bytes, self.site, &keyring)?;
        let mut packs = self.layout.packs_beyond(PackCounts::default())?;
        packs.retain(|&pack| journal.last().header.packs.includes(pack));
        let mut others = vec![
            (self.layout.keyring(), signed.to_json().into_bytes()),
            (self.layout.spare_keyring(), signed.to_json().into_bytes()),
            (self.layout.journal(first), journal.frames().to_vec()),
            (self.layout.spare_checkpoint(), journal.checkpoint().to_vec()),
        ];
        for file in self.layout.earlier_keyrings()? {
            let contents = self.read(&file, 0, MAX_KEYRING_BYTES, "an earlier keyring")?;
            others.push((file, contents));
        }
        let packs = packs.into_iter().map(|pack| self.layout.pack(pack)).collect();
        Ok(Inventory { head: journal.last().head, packs, others })
    }
}

/// One consistent state of a vault. Paths start at the store's root.
pub struct Inventory {
    /// The newest commit in it.
    pub head: Head,
    /// Its packs, which never change.
    pub packs: Vec<PathBuf>,
    /// Its other files, with their contents.
    pub others: Vec<(PathBuf, Vec<u8>)>,
}
