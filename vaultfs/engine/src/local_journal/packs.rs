//! The data packs that are in the local journal.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use parking_lot::RwLock;
use strongroom_common::{FailureKind, Result};
use strongroom_vault_format::{PackId, Series};

use super::JournalFiles;

#[derive(Default)]
pub(crate) struct LocalPacks {
    files: OnceLock<Arc<dyn JournalFiles>>,
    /// Their files' sizes, by number. It is held during a read, so that none is removed meanwhile.
    sizes: RwLock<BTreeMap<u64, u64>>,
}

pub(super) fn file_name(number: u64) -> String {
    format!("{number:012}.age")
}

impl LocalPacks {
    /// Part of a pack's file, unless the pack is not here.
    pub(crate) fn read(&self, pack: PackId, offset: u64, length: usize) -> Option<Result<Vec<u8>>> {
        let (files, sizes) = (self.files.get()?, self.sizes.read());
        (pack.series == Series::Data && sizes.contains_key(&pack.number)).then(|| {
            files.read(&file_name(pack.number), offset, length).map_err(|failure| match failure.kind() {
                FailureKind::NotFound => {
                    FailureKind::Integrity.because(format!("the local journal lacks pack {pack}"))
                }
                _ => failure,
            })
        })
    }

    pub(crate) fn were_used(&self) -> bool {
        self.files.get().is_some()
    }

    pub(crate) fn add(&self, files: &Arc<dyn JournalFiles>, number: u64, size: u64) {
        self.files.get_or_init(|| files.clone());
        self.sizes.write().insert(number, size);
    }

    pub(super) fn has(&self, number: u64) -> bool {
        self.sizes.read().contains_key(&number)
    }

    pub(super) fn has_from(&self, first: u64) -> bool {
        self.sizes.read().range(first..).next().is_some()
    }

    pub(super) fn bytes(&self) -> u64 {
        self.sizes.read().values().sum()
    }

    /// Returns their numbers.
    pub(crate) fn forget_before(&self, first: u64) -> Vec<u64> {
        self.sizes.write().extract_if(..first, |_, _| true).map(|(number, _)| number).collect()
    }
}
