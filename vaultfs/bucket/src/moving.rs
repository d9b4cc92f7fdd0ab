//! Moves packs between the folder and the bucket. At every moment each one is whole in one of them.

use std::path::{Path, PathBuf};
use std::thread;

use parking_lot::Mutex;
use strongroom_common::{Context, Failure, FailureKind, Result, VaultId, size};
use strongroom_store::Disk;
use strongroom_vault_format::MAX_PACK_BYTES;

use crate::disk::was_there;
use crate::survey::is_pack;
use crate::sweep::DISCARDED;
use crate::ticket::ticket_of;
use crate::{BucketDisk, PackLocation};

const AT_ONCE: usize = 8;

/// What a move has done.
#[derive(Debug, Default)]
pub struct Moved {
    /// How many packs.
    pub packs: u64,
    /// Their size.
    pub bytes: u64,
    /// Those that stay where they were, since they are damaged.
    pub damaged: Vec<(PathBuf, Failure)>,
}

impl BucketDisk {
    /// Moves every pack to where new ones go. Nothing else may be using the store.
    ///
    /// `progress` hears how many are done, and of how many.
    pub fn move_packs(&self, progress: impl Fn(u64, u64) + Sync) -> Result<Moved> {
        let packs = self.packs_to_move()?;
        let (total, waiting, moved) = (packs.len() as u64, Mutex::new(packs), Mutex::new(Moved::default()));
        let work = || {
            while let Some(pack) = { waiting.lock().pop() } {
                let outcome = if self.place == PackLocation::Bucket {
                    self.send(&pack)
                } else {
                    self.bring_back(&pack)
                };
                let mut moved = moved.lock();
                match outcome {
                    Ok(bytes) => (moved.packs, moved.bytes) = (moved.packs + 1, moved.bytes + bytes),
                    Err(failure) if failure.kind() == FailureKind::Integrity => {
                        moved.damaged.push((pack, failure))
                    }
                    Err(failure) => {
                        waiting.lock().clear();
                        return Err(failure).context(|| format!("cannot move {}", pack.display()));
                    }
                }
                progress(moved.packs + moved.damaged.len() as u64, total);
            }
            Ok(())
        };
        thread::scope(|scope| {
            let workers = [(); AT_ONCE].map(|()| scope.spawn(work));
            workers
                .into_iter()
                .try_for_each(|worker| worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        })?;
        while self.sweep()? {}
        let moved = moved.into_inner();
        if self.place == PackLocation::Folder && moved.damaged.is_empty() {
            self.leave_area()?;
            // It is empty, if it is there.
            let _ = std::fs::remove_dir(self.root.join(DISCARDED));
        }
        Ok(moved)
    }

    fn packs_to_move(&self) -> Result<Vec<PathBuf>> {
        let mut found = self.stored_packs()?;
        if self.place == PackLocation::Bucket {
            self.area_for_uploads()?;
            // What a restore has put aside stays as it is.
            found.packs.retain(|pack| {
                pack.iter().next().and_then(|top| top.to_str()?.parse::<VaultId>().ok()).is_some()
            });
            return Ok(found.packs);
        }
        for unfinished in found.tickets.extract_if(.., |file| !is_pack(file)) {
            self.retire(&unfinished)?;
        }
        let (needed, free) = (
            found.tickets.iter().filter_map(|pack| self.uploaded(pack)).map(|(bytes, _)| bytes).sum(),
            self.local.space()?.free,
        );
        if needed > free {
            let (needed, free) = (size::show(needed), size::show(free));
            return Err(FailureKind::NoSpace
                .because(format!("the packs take {needed}, and the store's disk has {free} free")));
        }
        Ok(found.tickets)
    }

    fn send(&self, pack: &Path) -> Result<u64> {
        let bytes = self
            .local
            .read(pack, 0, MAX_PACK_BYTES + 1)
            .map_err(|error| strongroom_store::unreadable("it", error))?;
        if bytes.len() > MAX_PACK_BYTES {
            return Err(FailureKind::Integrity.because("it is larger than any pack"));
        }
        // If this is cut off, the next sweep deletes the object.
        let staged = self.discarded_name()?;
        self.upload(&staged, pack, &bytes)?;
        if !self.download(&staged).map_err(|failure| failure.with_kind(FailureKind::Unavailable))?.is_sound {
            return Err(FailureKind::Failed.because("the bucket gives back other bytes than it took"));
        }
        self.retire(pack)?;
        self.local.rename(&ticket_of(&staged), &ticket_of(pack))?;
        self.flush_name(pack)?;
        self.local.recall(pack)?;
        Ok(bytes.len() as u64)
    }

    fn bring_back(&self, pack: &Path) -> Result<u64> {
        if !self.root.join(pack).exists() {
            let (download, staged) = (self.download(pack)?, pack.with_extension("partial"));
            if !download.is_sound {
                return Err(FailureKind::Integrity.because("it has changed in the bucket"));
            }
            was_there(self.local.remove(&staged))?;
            self.local.write(&staged, 0, &download.bytes)?;
            self.local.rename(&staged, pack)?;
        }
        self.flush_name(pack)?;
        self.retire(pack)?;
        Ok(self.local.length(pack)?)
    }

    fn flush_name(&self, pack: &Path) -> std::io::Result<()> {
        self.local.flush_folder(pack.parent().unwrap_or(pack))
    }
}
