//! Where each part of a vault lives, and how a file gets there whole.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use strongroom_common::{RandomId, VaultId};
use strongroom_vault_format::{PackCounts, PackId, Series};

use crate::disk::Disk;

/// The most that is read of the lease's file, the readers' or the locks'.
pub(crate) const MAX_JSON_BYTES: usize = 1 << 20;
const PACKS_PER_FOLDER: u64 = 4096;
const JOURNAL: &str = "journal";
const INCOMING: &str = "incoming";
const EARLIER_KEYRING: &str = "keyring.before-";

/// One vault's folder.
#[derive(Clone)]
pub(crate) struct Layout {
    pub(crate) disk: Arc<dyn Disk>,
    root: PathBuf,
}

/// A flushed file that has no real name yet. It is removed unless it is published.
pub(crate) struct Staged<'a> {
    layout: &'a Layout,
    path: Option<PathBuf>,
}

impl Layout {
    pub(crate) fn new(disk: Arc<dyn Disk>, vault: VaultId) -> Self {
        Self { disk, root: vault.to_string().into() }
    }

    pub(crate) fn keyring(&self) -> PathBuf {
        self.root.join("keyring.json")
    }

    pub(crate) fn spare_keyring(&self) -> PathBuf {
        self.root.join("keyring.copy")
    }

    /// The group's keyring as it was before that member list.
    pub(crate) fn keyring_before(&self, serial: usize) -> PathBuf {
        self.root.join(format!("{EARLIER_KEYRING}{serial}"))
    }

    pub(crate) fn earlier_keyrings(&self) -> io::Result<Vec<PathBuf>> {
        let names = self.disk.list(&self.root)?.into_iter().filter(|name| name.starts_with(EARLIER_KEYRING));
        Ok(names.map(|name| self.root.join(name)).collect())
    }

    pub(crate) fn lease(&self) -> PathBuf {
        self.root.join("lease.json")
    }

    pub(crate) fn locks(&self) -> PathBuf {
        self.root.join("locks.json")
    }

    pub(crate) fn readers(&self) -> PathBuf {
        self.root.join("readers.json")
    }

    /// A copy of the newest journal's first frame, from which the whole vault hangs.
    pub(crate) fn spare_checkpoint(&self) -> PathBuf {
        self.root.join(JOURNAL).join("checkpoint.copy")
    }

    /// The journal file that starts with commit `first`.
    pub(crate) fn journal(&self, first: u64) -> PathBuf {
        self.root.join(JOURNAL).join(format!("{first:016}.log"))
    }

    pub(crate) fn pack(&self, pack: PackId) -> PathBuf {
        self.pack_folder(pack.series, pack.number / PACKS_PER_FOLDER).join(format!("{:012}.age", pack.number))
    }

    fn pack_folder(&self, series: Series, group: u64) -> PathBuf {
        self.root.join(series.name()).join(format!("{group:06}"))
    }

    /// The first commits of the journal files, oldest first.
    pub(crate) fn journals(&self) -> io::Result<Vec<u64>> {
        self.numbered(&self.root.join(JOURNAL), ".log")
    }

    /// The packs from `first` on that share a folder with the next one there is.
    pub(crate) fn packs_from(&self, first: PackId) -> io::Result<Vec<PackId>> {
        let PackId { series, number: first } = first;
        for group in self.numbered(&self.root.join(series.name()), "")? {
            if group >= first / PACKS_PER_FOLDER {
                let mut numbers = self.numbered(&self.pack_folder(series, group), ".age")?;
                numbers.retain(|&number| number >= first && number / PACKS_PER_FOLDER == group);
                if !numbers.is_empty() {
                    return Ok(numbers.into_iter().map(|number| PackId { series, number }).collect());
                }
            }
        }
        Ok(Vec::new())
    }

    /// The packs on disk that `sealed` does not count.
    pub(crate) fn packs_beyond(&self, sealed: PackCounts) -> io::Result<Vec<PackId>> {
        let mut found = Vec::new();
        for series in Series::ALL {
            let groups = self.numbered(&self.root.join(series.name()), "")?;
            for group in groups.into_iter().filter(|&group| group >= sealed.of(series) / PACKS_PER_FOLDER) {
                let numbers = self.numbered(&self.pack_folder(series, group), ".age")?;
                found.extend(numbers.into_iter().map(|number| PackId { series, number }));
            }
        }
        found.retain(|&pack| !sealed.includes(pack));
        Ok(found)
    }

    fn numbered(&self, folder: &Path, suffix: &str) -> io::Result<Vec<u64>> {
        let names = self.disk.list(folder)?;
        let mut numbers: Vec<u64> =
            names.iter().filter_map(|name| name.strip_suffix(suffix)?.parse().ok()).collect();
        numbers.sort_unstable();
        Ok(numbers)
    }

    /// Makes every folder above `file`, durably.
    pub(crate) fn create_folders_for(&self, file: &Path) -> io::Result<()> {
        let Some((folder, above)) = file.parent().and_then(|folder| Some((folder, folder.parent()?))) else {
            return Ok(());
        };
        self.create_folders_for(folder)?;
        self.disk.create_folder(folder)?;
        self.disk.flush_folder(above)
    }

    /// Makes the folder for staged files, and empties it of any that a crash left.
    pub(crate) fn prepare_staging(&self) -> io::Result<()> {
        let folder = self.root.join(INCOMING);
        self.create_folders_for(&folder.join("file"))?;
        self.disk.list(&folder)?.iter().try_for_each(|name| self.remove_if_present(&folder.join(name)))
    }

    pub(crate) fn stage(&self, bytes: &[u8]) -> io::Result<Staged<'_>> {
        self.stage_by(|path| self.disk.write(path, 0, bytes))
    }

    pub(crate) fn stage_pack(&self, pack: PackId, bytes: &[u8]) -> io::Result<Staged<'_>> {
        self.stage_by(|path| self.disk.write_pack(path, &self.pack(pack), bytes))
    }

    fn stage_by(&self, write: impl FnOnce(&Path) -> io::Result<()>) -> io::Result<Staged<'_>> {
        let path = self.root.join(INCOMING).join(RandomId::generate().to_string());
        let staged = Staged { layout: self, path: Some(path.clone()) };
        write(&path).map(|()| staged)
    }

    pub(crate) fn set_aside(&self, pack: PackId, occasion: RandomId) -> io::Result<()> {
        let kept = self.root.join("set-aside").join(occasion.to_string()).join(format!("{pack}.age"));
        self.create_folders_for(&kept)?;
        self.disk.rename(&self.pack(pack), &kept)?;
        self.flush_name(&kept)
    }

    /// A free name beside `file` under which to keep it, so that nothing kept earlier is replaced.
    pub(crate) fn name_for_damaged(&self, file: &Path) -> io::Result<PathBuf> {
        let folder = file.parent().unwrap_or(&self.root);
        let taken: Vec<_> = self.disk.list(folder)?.iter().map(|name| folder.join(name)).collect();
        let (mut name, mut count) = (file.with_extension("damaged"), 1);
        while taken.contains(&name) {
            count += 1;
            name = file.with_extension(format!("damaged-{count}"));
        }
        Ok(name)
    }

    /// Renames a file, if it is there, to [`Layout::name_for_damaged`].
    pub(crate) fn keep_as_damaged(&self, file: &Path) -> io::Result<()> {
        match self.disk.rename(file, &self.name_for_damaged(file)?) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            renamed => renamed.and_then(|()| self.flush_name(file)),
        }
    }

    pub(crate) fn flush_name(&self, file: &Path) -> io::Result<()> {
        self.disk.flush_folder(file.parent().unwrap_or(&self.root))
    }

    pub(crate) fn remove_if_present(&self, file: &Path) -> io::Result<()> {
        or_absent(self.disk.remove(file))
    }

    pub(crate) fn recall_if_present(&self, pack: PackId) -> io::Result<()> {
        or_absent(self.disk.recall(&self.pack(pack)))
    }
}

fn or_absent(removal: io::Result<()>) -> io::Result<()> {
    removal.or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

impl Staged<'_> {
    /// Gives the file its name, which is not durable until [`Layout::flush_name`].
    pub(crate) fn rename(mut self, file: &Path) -> io::Result<()> {
        if let Some(path) = &self.path {
            self.layout.disk.rename(path, file)?;
        }
        self.path = None;
        Ok(())
    }

    /// Gives the file its name, durably.
    pub(crate) fn publish(self, file: &Path) -> io::Result<()> {
        let layout = self.layout;
        self.rename(file)?;
        layout.flush_name(file)
    }
}

impl Drop for Staged<'_> {
    fn drop(&mut self) {
        if let Some(path) = &self.path {
            // One that stays is removed when the next writer starts.
            let _ = self.layout.disk.remove(path);
        }
    }
}
