//! Sealed batches on the user's disk, one file each. Only the audit service can read them.
//!
//! All of a user's mounts share the folder, so what one leaves is delivered by another, or by the courier.

use std::collections::VecDeque;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use strongroom_audit_protocol::{
    Backlog, Delivery, MAX_DELIVERY_BATCHES, MAX_DELIVERY_BYTES, SealedBatch, Verdict,
};
use strongroom_client::Home;
use strongroom_common::{Context, RandomId, Result};
use strongroom_local::files::{self, Readers};

const WAITING: &str = "age";
const REFUSED: &str = "refused";

/// The audit events that have not left this computer.
#[derive(Debug)]
pub struct WaitingEvents {
    /// The size of those that wait for the audit service.
    pub bytes: u64,
    /// How many batches the audit service has refused. The user should keep them for an auditor.
    pub refused: usize,
    /// A shell pattern for the files that hold those batches.
    pub refused_files: PathBuf,
}

#[derive(Clone)]
pub(crate) struct Spool {
    folder: PathBuf,
    /// The size of what waited when it was last listed, and of what this process has added since.
    estimate: Arc<AtomicU64>,
    /// What waited when it was last listed, each stream in its order.
    listed: VecDeque<PathBuf>,
    /// How many batches that the audit service has refused were there then.
    refused: usize,
    /// The stream that this process adds to.
    pub(super) stream: RandomId,
    /// Why the audit service refused a batch of that stream, if it did.
    pub(super) refusal: Arc<OnceLock<String>>,
}

impl Spool {
    pub(crate) fn of(home: &Home) -> Result<Self> {
        let spool = Self::at_home(home);
        files::create_private_folder(&spool.folder).map(|()| spool)
    }

    /// Its folder may not exist.
    pub(super) fn at_home(home: &Home) -> Self {
        Self::at(home.path().join("spool"))
    }

    fn at(folder: PathBuf) -> Self {
        let (estimate, listed, refused, refusal) = Default::default();
        Self { folder, estimate, listed, refused, stream: RandomId::generate(), refusal }
    }

    /// The bytes that wait.
    pub(crate) fn bytes(&mut self) -> Result<u64> {
        self.list().map(|()| self.estimate())
    }

    pub(super) fn waiting(&mut self) -> Result<WaitingEvents> {
        let bytes = self.bytes()?;
        Ok(WaitingEvents {
            bytes,
            refused: self.refused,
            refused_files: self.folder.join(format!("*.{REFUSED}")),
        })
    }

    fn is_own(&self, batch: &Path) -> bool {
        batch.file_name().is_some_and(|name| name.to_string_lossy().starts_with(&self.stream.to_string()))
    }

    pub(super) fn estimate(&self) -> u64 {
        self.estimate.load(Ordering::Relaxed)
    }

    /// Durably stores the batch that is number `index` of its stream.
    pub(super) fn add(&self, index: u64, batch: &SealedBatch) -> Result<()> {
        files::replace(
            &self.folder.join(format!("{}-{index:012}.{WAITING}", self.stream)),
            batch.as_bytes(),
            Readers::Owner,
        )?;
        self.estimate.fetch_add(batch.as_bytes().len() as u64, Ordering::Relaxed);
        Ok(())
    }

    fn list(&mut self) -> Result<()> {
        let (mut waiting, mut bytes, mut refused) = (Vec::new(), 0, 0);
        for entry in
            fs::read_dir(&self.folder).context(|| format!("cannot list {}", self.folder.display()))?
        {
            let path = entry?.path();
            let extension = path.extension().unwrap_or_default();
            if extension == WAITING {
                // Another mount may have delivered it meanwhile.
                bytes += path.metadata().map_or(0, |found| found.len());
                waiting.push(path);
            } else if extension == REFUSED {
                refused += 1;
                if self.is_own(&path) {
                    self.refusal.get_or_init(|| "another of your mounts was told why".to_owned());
                }
            }
        }
        waiting.sort();
        (self.listed, self.refused) = (waiting.into(), refused);
        self.estimate.store(bytes, Ordering::Relaxed);
        Ok(())
    }
}

impl Backlog for Spool {
    type Id = PathBuf;

    fn oldest(&mut self) -> Result<(Vec<PathBuf>, Delivery)> {
        loop {
            if self.listed.is_empty() {
                self.list()?;
            }
            let mut paths = Vec::new();
            let delivery =
                Delivery::gather(self.listed.iter().take(MAX_DELIVERY_BATCHES).filter_map(|path| {
                    let found = files::optional(files::read(path, MAX_DELIVERY_BYTES / 2)).transpose()?;
                    paths.push(path.clone());
                    Some(found.map(SealedBatch::from_bytes))
                }))?;
            if !paths.is_empty() || self.listed.is_empty() {
                return Ok((paths, delivery));
            }
            // Another mount has delivered these.
            self.listed.clear();
        }
    }

    fn settle(&mut self, answered: &[(PathBuf, Verdict)]) -> Result<()> {
        for (path, verdict) in answered {
            match verdict {
                Verdict::Stored => files::remove(path)?,
                Verdict::Refused { reason } => {
                    if self.is_own(path) {
                        self.refusal.get_or_init(|| reason.clone());
                    }
                    files::optional(fs::rename(path, path.with_extension(REFUSED)).map_err(Into::into))?;
                }
            }
            while self.listed.pop_front().is_some_and(|listed| listed != *path) {}
        }
        Ok(())
    }
}

#[test]
fn a_batch_that_another_mount_has_seen_refused_stops_its_own_sender_and_takes_no_room() {
    let folder = tempfile::tempdir().unwrap();
    let [mut own, mut other] = [(); 2].map(|()| Spool::at(folder.path().to_owned()));
    own.add(1, &SealedBatch::from_bytes(vec![0; 100])).unwrap();
    let path = other.oldest().unwrap().0.remove(0);
    other.settle(&[(path, Verdict::Refused { reason: "no".to_owned() })]).unwrap();
    assert_eq!((own.bytes().unwrap(), other.bytes().unwrap()), (0, 0));
    assert!(own.refusal.get().is_some() && other.refusal.get().is_none());
    assert_eq!(other.waiting().unwrap().refused, 1);
}
