//! Keeps the last checkpoint seen, and holds the log to it.

use std::path::{Path, PathBuf};

use strongroom_common::{Failure, Result, Timestamp};
use strongroom_keys::Site;
use strongroom_local::files::{self, Readers};

use crate::{Checkpoint, Extension};

const CONTRADICTED: &str = "contradicted";

/// A checkpoint in a file, and beside it any that the log has contradicted.
pub struct Witness {
    file: PathBuf,
}

/// What a look at the log has shown.
pub enum Sighting {
    /// It extends the last checkpoint, and this one is kept in its place.
    Consistent(Checkpoint),
    /// The audit key has signed two histories. The earlier checkpoint is still kept.
    Contradiction(Checkpoint, Failure),
}

impl Witness {
    /// The witness whose memory is `file`.
    pub fn at(file: PathBuf) -> Self {
        Self { file }
    }

    /// Where the checkpoint is.
    pub fn file(&self) -> &Path {
        &self.file
    }

    /// Looks at the log through `fetch`, which is given the size seen last.
    pub fn look(&self, site: &Site, fetch: impl FnOnce(u64) -> Result<Extension>) -> Result<Sighting> {
        let seen = files::optional(Checkpoint::load(&self.file, site))?;
        let Extension { checkpoint, proof } = fetch(seen.as_ref().map_or(0, Checkpoint::size))?;
        let newest = Checkpoint::verify(&checkpoint, site)?;
        match seen.as_ref().map_or(Ok(()), |seen| newest.check_extends(seen, &proof)) {
            Err(failure) => Ok(Sighting::Contradiction(newest, failure)),
            Ok(()) if seen.as_ref() == Some(&newest) => Ok(Sighting::Consistent(newest)),
            Ok(()) => self.keep(&newest).map(|()| Sighting::Consistent(newest)),
        }
    }

    /// Goes on from `newest`, and keeps the checkpoint that it contradicts as evidence. Returns where.
    pub fn start_afresh(&self, newest: &Checkpoint) -> Result<PathBuf> {
        let evidence =
            self.file.with_added_extension(format!("{CONTRADICTED}-{}", Timestamp::now().micros()));
        files::create(&evidence, &std::fs::read(&self.file)?, Readers::Everyone)?;
        self.keep(newest).map(|()| evidence)
    }

    /// Whether any such evidence is still there.
    pub fn has_evidence(&self) -> bool {
        let start = self.file.with_added_extension(CONTRADICTED);
        let mut beside =
            self.file.parent().and_then(|folder| folder.read_dir().ok()).into_iter().flatten().flatten();
        beside.any(|entry| {
            entry.path().as_os_str().as_encoded_bytes().starts_with(start.as_os_str().as_encoded_bytes())
        })
    }

    fn keep(&self, checkpoint: &Checkpoint) -> Result<()> {
        files::replace(&self.file, checkpoint.as_str().as_bytes(), Readers::Everyone)
    }
}
