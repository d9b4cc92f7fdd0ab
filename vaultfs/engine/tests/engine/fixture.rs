//! A vault in a temporary folder.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use strongroom_common::Failure;
use strongroom_engine::{Access, Damage, Ino, Kind, NewNode, OpenOptions, Result, Vault};
use strongroom_store::{Disk, VaultStore};

use crate::fragile_disk::{Contents, FragileDisk};

pub(crate) struct Fixture {
    folder: Option<tempfile::TempDir>,
    pub(crate) disk: Arc<dyn Disk>,
    pub(crate) options: OpenOptions,
}

impl Fixture {
    pub(crate) fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let disk = strongroom_test_vault::local_disk(folder.path());
        Self { folder: Some(folder), ..Self::on(disk) }
    }

    pub(crate) fn on(disk: Arc<dyn Disk>) -> Self {
        Self { folder: None, options: strongroom_test_vault::create(disk.clone()).1, disk }
    }

    /// The store as a service that has just started sees it.
    pub(crate) fn store(&self) -> Arc<VaultStore> {
        self.store_on(self.disk.clone())
    }

    pub(crate) fn store_on(&self, disk: Arc<dyn Disk>) -> Arc<VaultStore> {
        let OpenOptions { site, vault, .. } = &self.options;
        Arc::new(VaultStore::new(disk, *site, *vault))
    }

    pub(crate) fn try_open(&self) -> Result<Vault, Failure> {
        Vault::open(self.store(), self.options.clone())
    }

    pub(crate) fn open(&self) -> Vault {
        self.try_open().unwrap()
    }

    pub(crate) fn open_for(&self, access: Access) -> Vault {
        Vault::open(self.store(), OpenOptions { access, ..self.options.clone() }).unwrap()
    }

    /// The stored files under `part` of the vault's folder, sorted.
    pub(crate) fn files(&self, part: &str) -> Vec<PathBuf> {
        fn under(path: &Path) -> Vec<PathBuf> {
            match path.read_dir() {
                Ok(entries) => entries.flat_map(|entry| under(&entry.unwrap().path())).collect(),
                Err(_) => path.is_file().then(|| path.to_owned()).into_iter().collect(),
            }
        }
        let mut files =
            under(&self.folder.as_ref().unwrap().path().join(self.options.vault.to_string()).join(part));
        files.sort();
        files
    }

    pub(crate) fn newest_journal(&self) -> PathBuf {
        self.files("journal").into_iter().rfind(|file| file.extension().unwrap() == "log").unwrap()
    }
}

/// Bytes that differ from seed to seed and from place to place.
pub(crate) fn pattern(seed: u64, length: usize) -> Vec<u8> {
    let words =
        (0_u64..).map(|index| (index ^ seed << 32).wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15));
    words.flat_map(u64::to_be_bytes).take(length).collect()
}

pub(crate) fn put(vault: &Vault, name: &str, contents: &[u8]) -> Ino {
    let ino = vault.create(Ino::ROOT, name.as_bytes(), &NewNode::new(Kind::File, 0o644)).unwrap().ino;
    vault.write(ino, 0, contents).unwrap();
    vault.release(ino, 1);
    ino
}

pub(crate) fn get(vault: &Vault, name: &str) -> Result<Vec<u8>> {
    let ino = vault.lookup(Ino::ROOT, name.as_bytes())?.ino;
    let contents = vault.read(ino, 0, u32::MAX);
    vault.release(ino, 1);
    contents
}

pub(crate) fn findings(vault: &Vault) -> Vec<Damage> {
    let (mut found, mut last) = (Vec::new(), (0, 0));
    let mut progress =
        |done, total| assert!(std::mem::replace(&mut last, (done, total)).0 <= done && done <= total);
    vault.check(&mut |damage| found.push(damage), &mut progress).unwrap();
    assert_eq!(last.0, last.1, "the progress ends at its total");
    found
}

pub(crate) fn assert_intact(vault: &Vault) {
    assert_eq!(findings(vault), []);
}

pub(crate) fn damaged_paths(fixture: &Fixture) -> Vec<String> {
    let vault = fixture.open_for(Access::Check);
    let found = findings(&vault);
    vault.close().unwrap();
    found.into_iter().filter_map(|damage| String::from_utf8(damage.path?).ok()).collect()
}

pub(crate) fn edit(file: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = std::fs::read(file).unwrap();
    change(&mut bytes);
    std::fs::write(file, bytes).unwrap();
}

/// What a check says of the store, where no file is concerned.
pub(crate) fn complaints(fixture: &Fixture) -> Vec<String> {
    let vault = fixture.open_for(Access::Check);
    let found = findings(&vault);
    vault.close().unwrap();
    found.into_iter().filter(|damage| damage.path.is_none()).map(|damage| damage.cause.to_string()).collect()
}

pub(crate) const MIB: usize = 1 << 20;

pub(crate) fn on_disk_of(capacity: usize) -> (Fixture, Arc<FragileDisk>) {
    let disk = FragileDisk::new(Contents::default(), capacity as u64, Box::new(|_| ()));
    (Fixture::on(disk.clone()), disk)
}
