//! Brings a damaged vault back to the newest state that can be verified. It keeps what it replaces.

use std::path::Path;

use strongroom_common::{FailureKind, Result};
use strongroom_keys::Signed;
use strongroom_storage::{Duplicate, Storage};
use strongroom_vault_format::{Commit, Head, Journal, Keyring, MAX_JOURNAL_BYTES, PackCounts, SoundKeyring};

use super::VaultStore;
use super::journal_file::JOURNAL;

impl VaultStore {
    pub(super) fn salvage_files(&self) -> Result<()> {
        let mut slot = self.state.lock();
        let keyring = self.mend_keyring()?;
        let copy = empty_if_lost(self.duplicate(Duplicate::SpareCheckpoint))?;
        let copied = Commit::verify(&copy, self.site, &keyring).map_or(0, |commit| commit.head.sequence);
        match self.load() {
            Ok(sound) if sound.head.sequence >= copied => return Ok(()),
            Err(failure) if failure.kind() != FailureKind::Integrity => return Err(failure),
            _ if slot.is_some() && self.is_being_written() => {
                return Err(FailureKind::Conflict
                    .because("a mount is writing the vault; unmounting it mends the journal"));
            }
            _ => self.unload(&mut slot),
        }
        self.with_soundest_journal(&keyring, &copy, |sound| self.replace_journals(sound, &copy))
    }

    /// The newest commit that a salvage would keep.
    pub fn soundest_head(&self, keyring: &SoundKeyring) -> Result<Head> {
        Ok(self.soundest_commit(keyring)?.0)
    }

    /// The same, and the packs that it had sealed.
    pub(super) fn soundest_commit(&self, keyring: &SoundKeyring) -> Result<(Head, PackCounts)> {
        let copy = empty_if_lost(self.duplicate(Duplicate::SpareCheckpoint))?;
        self.with_soundest_journal(keyring, &copy, |sound| Ok((sound.last().head, sound.last().header.packs)))
    }

    fn with_soundest_journal<T>(
        &self,
        keyring: &SoundKeyring,
        copy: &[u8],
        take: impl FnOnce(&Journal) -> Result<T>,
    ) -> Result<T> {
        let newest = self.layout.journals()?.pop();
        let file = newest.map(|number| self.remains_of_journal(number)).transpose()?.unwrap_or_default();
        // If the checkpoint alone is damaged, its copy in its place loses nothing.
        let spliced = [copy, file.get(copy.len()..).unwrap_or_default()].concat();
        let mut candidates = Vec::new();
        for candidate in [copy, &spliced, &file] {
            candidates.extend(Journal::sound_prefix(candidate, self.site, keyring)?);
        }
        let sound =
            candidates.iter().max_by_key(|journal| journal.last().head.sequence).ok_or_else(|| {
                FailureKind::Integrity
                    .because("neither the journal nor the copy of its checkpoint is sound; restore a backup")
            })?;
        take(sound)
    }

    fn remains_of_journal(&self, first: u64) -> Result<Vec<u8>> {
        let read = self.read_around_faults(&self.layout.journal(first), MAX_JOURNAL_BYTES, JOURNAL);
        empty_if_lost(read.map(|(file, _)| file))
    }

    /// Keeps what can be read of a journal file under a name of its own. False if that is nothing.
    pub(super) fn copy_journal_aside(&self, first: u64) -> Result<bool> {
        let (layout, remains) = (&self.layout, self.remains_of_journal(first)?);
        if !remains.is_empty() {
            layout.stage(&remains)?.publish(&layout.name_for_damaged(&layout.journal(first))?)?;
        }
        Ok(!remains.is_empty())
    }

    fn replace_journals(&self, sound: &Journal, spare_checkpoint: &[u8]) -> Result<()> {
        let (layout, first) = (&self.layout, sound.first().head.sequence);
        // Its writer, if it lives, must not append to a history that has changed under it.
        self.lease.revoke()?;
        layout.prepare_staging()?;
        layout.create_folders_for(&layout.journal(first))?;
        for number in layout.journals()? {
            // The one about to be replaced is copied, so that no crash leaves the vault without it.
            if number != first || !self.copy_journal_aside(number)? {
                layout.keep_as_damaged(&layout.journal(number))?;
            }
        }
        if spare_checkpoint != sound.checkpoint() {
            layout.keep_as_damaged(&layout.spare_checkpoint())?;
        }
        self.start_journal(first, sound.frames(), sound.checkpoint())
    }

    fn mend_keyring(&self) -> Result<SoundKeyring> {
        match (self.verified(self.keyring()), self.verified(self.spare_keyring())) {
            (Err(failure), _) | (_, Err(failure)) if failure.kind() != FailureKind::Integrity => Err(failure),
            (Ok((signed, keyring)), Ok((copy, _))) if signed.digest() == copy.digest() => Ok(keyring),
            (Ok((signed, keyring)), _) => {
                self.replace_keyring(&self.layout.spare_keyring(), &signed).map(|()| keyring)
            }
            (Err(_), Ok((copy, keyring))) => {
                self.replace_keyring(&self.layout.keyring(), &copy).map(|()| keyring)
            }
            (Err(failure), Err(_)) => Err(failure),
        }
    }

    fn replace_keyring(&self, file: &Path, sound: &Signed<Keyring>) -> Result<()> {
        self.layout.prepare_staging()?;
        let staged = self.layout.stage(sound.to_json().as_bytes())?;
        self.layout.keep_as_damaged(file)?;
        Ok(staged.publish(file)?)
    }
}

/// Only damage is salvaged around. Any other failure to read may pass, and so stops the salvage.
fn empty_if_lost(read: Result<Vec<u8>>) -> Result<Vec<u8>> {
    read.or_else(
        |failure| if failure.kind() == FailureKind::Integrity { Ok(Vec::new()) } else { Err(failure) },
    )
}
