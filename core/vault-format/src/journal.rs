//! A checkpoint and the commits since, which together are a vault's current state.

use strongroom_common::{FailureKind, Result, SiteId};

use crate::commit::{Frame, MAGIC};
use crate::{Commit, Head, PackCounts, SoundKeyring};

/// The largest journal file. A writer makes a checkpoint well before it.
pub const MAX_JOURNAL_BYTES: usize = 64 << 20;

/// The most marks of a frame looked at after a torn one, each of which may cost a checksum.
const MAX_STRAY_MARKS: usize = 16;

/// An unbroken chain of verified commits that starts at a checkpoint.
pub struct Journal<'a> {
    commits: Vec<Commit<'a>>,
    file: &'a [u8],
    checkpoint_length: usize,
    length: usize,
}

impl<'a> Journal<'a> {
    /// Verifies a journal file. A last frame that a crash left unfinished is ignored.
    pub fn verify(file: &'a [u8], site: SiteId, keyring: &SoundKeyring) -> Result<Self> {
        let (journal, outcome) = Self::read(file, site, keyring);
        outcome.map(|()| journal)
    }

    /// Verifies whole frames that go on from `head`, which had sealed `packs`. Gives nothing if they start a file instead.
    pub fn verify_rest(
        mut frames: &'a [u8],
        site: SiteId,
        keyring: &SoundKeyring,
        (mut head, mut packs): (Head, PackCounts),
    ) -> Result<Option<Vec<Commit<'a>>>> {
        let mut commits = Vec::new();
        while !frames.is_empty() {
            let frame = Frame::at_start_of(frames)?.ok_or_else(|| {
                FailureKind::Integrity.because(format!("the commit after {} is unreadable", head.sequence))
            })?;
            let commit = frame.verify(site, keyring)?;
            if commit.header.checkpoint {
                return Ok(None);
            }
            commit.header.check_follows(head, packs)?;
            (head, packs, frames) = (commit.head, commit.header.packs, &frames[frame.length..]);
            commits.push(commit);
        }
        Ok(Some(commits))
    }

    /// The commits that are sound, if any, however the file goes on. A newer format is no damage, and fails.
    pub fn sound_prefix(file: &'a [u8], site: SiteId, keyring: &SoundKeyring) -> Result<Option<Self>> {
        match Self::read(file, site, keyring) {
            (_, Err(failure)) if failure.kind() == FailureKind::Failed => Err(failure),
            (journal, _) => Ok((!journal.commits.is_empty()).then_some(journal)),
        }
    }

    fn read(file: &'a [u8], site: SiteId, keyring: &SoundKeyring) -> (Self, Result<()>) {
        let mut journal = Self { commits: Vec::new(), file, checkpoint_length: 0, length: 0 };
        let outcome = journal.extend(site, keyring);
        (journal, outcome)
    }

    fn extend(&mut self, site: SiteId, keyring: &SoundKeyring) -> Result<()> {
        let file = self.file;
        let damaged =
            |cause: String| FailureKind::Integrity.because(format!("the journal is damaged: {cause}"));
        while let Some(frame) = Frame::at_start_of(&file[self.length..])? {
            let commit = frame.verify(site, keyring)?;
            if commit.header.checkpoint != self.commits.is_empty() {
                return Err(damaged(format!("commit {} is out of place", commit.head.sequence)));
            }
            match self.commits.last() {
                Some(last) => commit.header.check_follows(last.head, last.header.packs)?,
                None => self.checkpoint_length = frame.length,
            }
            self.commits.push(commit);
            self.length += frame.length;
        }
        let last = self.commits.last().ok_or_else(|| damaged("it has no checkpoint".to_owned()))?;
        // Each commit is flushed before the next is written, so a crash tears only the last.
        if holds_later_frame(&file[self.length..]) {
            return Err(damaged(format!("the commit after {} is unreadable", last.head.sequence)));
        }
        Ok(())
    }

    /// The commits, oldest first. There is at least one.
    pub fn commits(&self) -> &[Commit<'a>] {
        &self.commits
    }

    /// The checkpoint.
    pub fn first(&self) -> &Commit<'a> {
        &self.commits[0]
    }

    /// The newest commit.
    pub fn last(&self) -> &Commit<'a> {
        self.commits.last().expect("a verified journal has a checkpoint")
    }

    /// How many bytes of the file the commits take.
    pub fn length(&self) -> usize {
        self.length
    }

    /// Its whole frames, with nothing that a crash tore.
    pub fn frames(&self) -> &'a [u8] {
        &self.file[..self.length]
    }

    /// The first frame.
    pub fn checkpoint(&self) -> &'a [u8] {
        &self.file[..self.checkpoint_length]
    }
}

fn holds_later_frame(tail: &[u8]) -> bool {
    let marks = (1..tail.len()).filter(|&at| tail[at..].starts_with(MAGIC));
    marks
        .enumerate()
        .any(|(seen, at)| seen == MAX_STRAY_MARKS || !matches!(Frame::at_start_of(&tail[at..]), Ok(None)))
}
