//! Brings a damaged vault back to the newest state that can be verified. It destroys nothing.

use strongroom_common::{FailureKind, Result};
use strongroom_keys::Verified;

use super::{State, VaultStore};
use crate::commit::Frame;
use crate::{Commit, Journal, Keyring, Storage};

impl VaultStore {
    pub(super) fn mend(&self) -> Result<()> {
        let mut slot = self.state.lock();
        let keyring = self.mend_keyring()?;
        let copy = self.spare_checkpoint().unwrap_or_default();
        let copied = Commit::verify(&copy, self.site, &keyring).map_or(0, |commit| commit.head.sequence);
        match self.load() {
            Ok(sound) if sound.head.sequence >= copied => return Ok(()),
            Err(failure) if failure.kind() != FailureKind::Integrity => return Err(failure),
            _ if slot.as_ref().is_some_and(State::is_being_written) => {
                return Err(FailureKind::Conflict
                    .because("a mount is writing the vault; unmounting it mends the journal"));
            }
            _ => *slot = None,
        }
        let file = self.newest_journal().map(|(_, file)| file).unwrap_or_default();
        // If the checkpoint alone is damaged, its copy in its place loses nothing.
        let spliced = [&copy[..], file.get(copy.len()..).unwrap_or_default()].concat();
        let mut candidates = Vec::new();
        for candidate in [&copy, &spliced, &file] {
            let sound = &candidate[..Journal::sound_length(candidate, self.site, &keyring).unwrap_or(0)];
            if let Ok(journal) = Journal::verify(sound, self.site, &keyring) {
                candidates.push((journal.last().head.sequence, journal.commits()[0].head.sequence, sound));
            }
        }
        let (_, first, sound) = candidates.into_iter().max_by_key(|&(last, ..)| last).ok_or_else(|| {
            FailureKind::Integrity
                .because("neither the journal nor the copy of its checkpoint is sound; restore a backup")
        })?;

        // Its writer, if it lives, must not append to a history that has changed under it.
        self.layout.remove_if_present(&self.layout.lease())?;
        self.layout.prepare_staging()?;
        self.layout.create_folders_for(&self.layout.journal(first))?;
        for number in self.layout.journals()? {
            let (old, aside) =
                (self.layout.journal(number), self.layout.journal(number).with_extension("damaged"));
            // The one about to be replaced is copied, so that no crash leaves the vault without it.
            match number == first && !file.is_empty() {
                true => self.layout.stage(&file)?.publish(&aside)?,
                false => self.layout.disk.rename(&old, &aside)?,
            }
        }
        let checkpoint = Frame::at_start_of(sound)?.map_or(0, |frame| frame.length);
        self.start_journal(first, sound, &sound[..checkpoint])
    }

    fn mend_keyring(&self) -> Result<Verified<Keyring>> {
        let verify = |signed| Keyring::verify(signed, self.site, self.vault, &self.owner);
        let (main, copy) = (self.keyring(), self.keyring_in(&self.layout.spare_keyring()));
        match (main.as_ref().map_err(Clone::clone).and_then(verify), &copy) {
            (Err(failure), Ok(copy)) if failure.kind() == FailureKind::Integrity => {
                let keyring = verify(copy)?;
                self.layout.prepare_staging()?;
                self.layout.stage(copy.to_json().as_bytes())?.publish(&self.layout.keyring())?;
                Ok(keyring)
            }
            (outcome, _) => outcome,
        }
    }
}
