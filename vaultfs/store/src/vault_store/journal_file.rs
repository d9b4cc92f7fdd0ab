//! Reads, appends to and replaces the journal's file.

use strongroom_common::{Context, Failure, FailureKind, Result};
use strongroom_storage::{Duplicate, Storage};
use strongroom_vault_format::{
    Commit, Journal, MAX_COMMIT_BYTES, MAX_JOURNAL_BYTES, SoundKeyring, first_frame_length,
};

use super::reading::bad_sectors;
use super::{State, VaultStore};

pub(super) const JOURNAL: &str = "the vault's journal";

pub(super) struct JournalFile {
    /// Its first commit's number.
    pub(super) first: u64,
    pub(super) bytes: Vec<u8>,
    /// A bad sector that the copy of the checkpoint stood in for.
    pub(super) fault: Option<Failure>,
}

impl VaultStore {
    /// Sectors that the disk cannot read fail it, unless the copy of the checkpoint has them.
    pub(super) fn newest_journal(&self) -> Result<JournalFile> {
        let first = self.newest_journal_number()?;
        let (mut file, gaps) =
            self.read_around_faults(&self.layout.journal(first), MAX_JOURNAL_BYTES, JOURNAL)?;
        if let Some(last_gap) = gaps.last() {
            let copy = self.duplicate(Duplicate::SpareCheckpoint).unwrap_or_default();
            let covered = file.get_mut(..copy.len()).filter(|_| last_gap.end <= copy.len());
            covered.ok_or_else(|| bad_sectors(JOURNAL, last_gap))?.copy_from_slice(&copy);
        }
        Ok(JournalFile { first, bytes: file, fault: gaps.last().map(|gap| bad_sectors(JOURNAL, gap)) })
    }

    /// The newest journal's own first frame, with no help from its copy.
    pub(super) fn first_frame(&self) -> Result<Vec<u8>> {
        let read = || {
            let journal = self.layout.journal(self.newest_journal_number()?);
            self.read_around_faults(&journal, MAX_COMMIT_BYTES, JOURNAL)
        };
        // A checkpoint may remove the journal between listing and reading it.
        let (mut file, gaps) = read().or_else(|_| read())?;
        if let Some(gap) = gaps.first() {
            return Err(bad_sectors(JOURNAL, gap));
        }
        file.truncate(first_frame_length(&file)?.unwrap_or(0));
        Ok(file)
    }

    fn newest_journal_number(&self) -> Result<u64> {
        let first = self.layout.journals()?.pop();
        first.ok_or_else(|| FailureKind::Integrity.because(format!("{JOURNAL} is missing")))
    }

    /// Finishes a checkpoint that a crash left with the copy of the one before.
    pub(super) fn refresh_spare_checkpoint(&self, journal: &Journal, keyring: &SoundKeyring) -> Result<()> {
        let copy = self.duplicate(Duplicate::SpareCheckpoint)?;
        if Commit::verify(&copy, self.site, keyring)?.head.sequence < journal.first().head.sequence {
            self.layout.stage(journal.checkpoint())?.publish(&self.layout.spare_checkpoint())?;
        }
        Ok(())
    }

    /// Fails with `Integrity` if the file is unfit for it, now or from before.
    pub(super) fn append(&self, state: &mut State, frame: &[u8]) -> Result<()> {
        state.unfit.clone().map_or(Ok(()), Err)?;
        if state.journal_length + frame.len() > MAX_JOURNAL_BYTES {
            return Err(
                FailureKind::Invalid.because("the journal is full; the next commit must be a checkpoint")
            );
        }
        match self.write_at_end(state, frame).context(|| format!("cannot append to {JOURNAL}")) {
            Err(failure) if failure.kind() != FailureKind::NoSpace => {
                Err(state.unfit.insert(failure.with_kind(FailureKind::Integrity)).clone())
            }
            outcome => outcome,
        }
    }

    fn write_at_end(&self, state: &mut State, frame: &[u8]) -> Result<()> {
        let (file, end) = (self.layout.journal(state.journal_first), state.journal_length as u64);
        if self.layout.disk.length(&file)? < end {
            return Err(FailureKind::Integrity.because("it has been cut short"));
        }
        if state.torn {
            self.layout.disk.truncate(&file, end)?;
        }
        if let Err(error) = self.layout.disk.write(&file, end, frame) {
            // After a failed flush the kernel may show bytes that the disk lacks, so they are cut
            // off rather than read back.
            state.torn = self.layout.disk.truncate(&file, end).is_err();
            return Err(error.into());
        }
        state.torn = false;
        state.journal_length += frame.len();
        Ok(())
    }

    /// Writes the same commits to a new file, away from the old one's bad sectors.
    pub(super) fn republish_journal(&self, state: &mut State) -> Result<()> {
        let JournalFile { first, bytes, .. } = self.newest_journal()?;
        let journal = Journal::verify(&bytes, self.site, &state.keyring)?;
        if journal.last().head != state.head {
            return Err(FailureKind::Integrity.because(format!("{JOURNAL} has changed")));
        }
        self.switch_journal(state, first, journal.frames(), journal.checkpoint())
    }

    /// Starts a journal file, to which later commits are appended.
    pub(super) fn switch_journal(
        &self,
        state: &mut State,
        first: u64,
        file: &[u8],
        checkpoint: &[u8],
    ) -> Result<()> {
        if state.unfit.is_some() {
            // The old file may have gone with its folder.
            self.layout.create_folders_for(&self.layout.journal(first))?;
        }
        self.start_journal(first, file, checkpoint).inspect_err(|failure| {
            // If the new file has its name, it would hide whatever was appended to the old.
            if self.newest_journal_number().ok() != Some(state.journal_first) {
                state.unfit = Some(failure.clone().with_kind(FailureKind::Integrity));
            }
        })?;
        (state.journal_first, state.journal_length) = (first, file.len());
        (state.torn, state.unfit) = (false, None);
        Ok(())
    }

    pub(super) fn start_journal(&self, first: u64, file: &[u8], checkpoint: &[u8]) -> Result<()> {
        let (journal, copy) = (self.layout.stage(file)?, self.layout.stage(checkpoint)?);
        journal.rename(&self.layout.journal(first))?;
        copy.publish(&self.layout.spare_checkpoint())?;
        // The commit is durable. A journal that cannot be removed now goes at the next checkpoint.
        for old in self.layout.journals().unwrap_or_default().into_iter().filter(|&old| old < first) {
            let _ = self.layout.disk.remove(&self.layout.journal(old));
        }
        Ok(())
    }
}
