//! The stored files of researcher1's vault, as whoever runs the storage sees them.

use std::fs;
use std::path::{Path, PathBuf};

use crate::{Outcome, Trial, paths_under};

impl Trial {
    /// The vault's folder in the store. No other vault may have been made.
    #[track_caller]
    pub fn stored_vault(&self) -> PathBuf {
        let entries = fs::read_dir(self.path("store")).expect("there is a store").flatten();
        let mut folders: Vec<_> = entries.map(|entry| entry.path()).filter(|path| path.is_dir()).collect();
        assert_eq!(folders.len(), 1, "{folders:?}");
        folders.remove(0)
    }

    /// The packs in `data`, `tree` or `mirror`, oldest first.
    #[track_caller]
    pub fn packs(&self, series: &str) -> Vec<PathBuf> {
        self.stored_files(series, "age")
    }

    /// The newest journal file.
    #[track_caller]
    pub fn journal(&self) -> PathBuf {
        self.stored_files("journal", "log").pop().expect("a vault has a journal")
    }

    /// The size of all the vault's stored files.
    #[track_caller]
    pub fn stored_bytes(&self) -> usize {
        let paths = paths_under(&self.stored_vault(), &[]);
        // A running mount may remove a file at any time.
        let files = paths.iter().filter_map(|path| path.metadata().ok()).filter(fs::Metadata::is_file);
        files.map(|found| found.len()).sum::<u64>().try_into().expect("a test's store is small")
    }

    /// Runs `strongroom vault check`.
    #[track_caller]
    pub fn check_vault(&self) -> Outcome {
        self.run("researcher1", "strongroom vault check home")
    }

    #[track_caller]
    fn stored_files(&self, folder: &str, extension: &str) -> Vec<PathBuf> {
        let folder = self.stored_vault().join(folder);
        let mut paths = if folder.exists() { paths_under(&folder, &[]) } else { Vec::new() };
        paths.retain(|path| path.extension().is_some_and(|found| found == extension));
        paths
    }
}

/// Changes the byte in the middle of `file`.
#[track_caller]
pub fn flip_byte(file: &Path) {
    let mut bytes = fs::read(file).expect("the file can be read");
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    fs::write(file, bytes).expect("the file is writable");
}
