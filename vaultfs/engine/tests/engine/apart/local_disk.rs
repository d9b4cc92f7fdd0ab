//! A local journal's files in memory, on a disk that can fill up or lose power.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use strongroom_common::{FailureKind, Result};
use strongroom_engine::JournalFiles;

#[derive(Default)]
pub(super) struct LocalDisk {
    pub(super) files: Mutex<BTreeMap<String, Vec<u8>>>,
    /// The files of which some bytes have been asked for in vain.
    pub(super) missed: Mutex<BTreeSet<String>>,
    /// If it is to fail, how many more changes it takes. An append that fails leaves half of its bytes.
    changes_left: Mutex<Option<usize>>,
}

impl LocalDisk {
    pub(super) fn fail_after(&self, changes: Option<usize>) {
        *self.changes_left.lock().unwrap() = changes;
    }

    /// What it has now, out of the reach of whoever is writing it.
    pub(super) fn copy(&self) -> Arc<Self> {
        Arc::new(Self { files: self.files.lock().unwrap().clone().into(), ..Self::default() })
    }

    pub(super) fn bytes(&self) -> usize {
        self.files.lock().unwrap().values().map(Vec::len).sum()
    }

    fn admit(&self) -> Result<()> {
        match &mut *self.changes_left.lock().unwrap() {
            Some(0) => return Err(FailureKind::NoSpace.because("the local disk is full")),
            Some(left) => *left -= 1,
            None => {}
        }
        Ok(())
    }
}

impl JournalFiles for LocalDisk {
    fn read(&self, name: &str, offset: u64, length: usize) -> Result<Vec<u8>> {
        let files = self.files.lock().unwrap();
        self.missed
            .lock()
            .unwrap()
            .extend((length > 0 && !files.contains_key(name)).then(|| name.to_owned()));
        let file =
            files.get(name).ok_or_else(|| FailureKind::NotFound.because(format!("there is no {name}")))?;
        let rest = file.get(usize::try_from(offset).unwrap()..).unwrap_or_default();
        Ok(rest[..length.min(rest.len())].to_vec())
    }

    fn replace(&self, name: &str, contents: &[u8]) -> Result<()> {
        self.admit().map(|()| drop(self.files.lock().unwrap().insert(name.to_owned(), contents.to_vec())))
    }

    fn append(&self, name: &str, contents: &[u8]) -> Result<()> {
        let admitted = self.admit();
        let length = if admitted.is_ok() { contents.len() } else { contents.len() / 2 };
        self.files.lock().unwrap().get_mut(name).unwrap().extend(&contents[..length]);
        admitted
    }

    fn remove(&self, name: &str) -> Result<()> {
        self.admit().map(|()| drop(self.files.lock().unwrap().remove(name)))
    }

    fn clear(&self) -> Result<()> {
        self.admit().map(|()| self.files.lock().unwrap().clear())
    }
}
