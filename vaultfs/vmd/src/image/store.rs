//! The images that a host has.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};

use strongroom_common::{Context, FailureKind, Hash, Result};
use strongroom_local::files;

const SQUASHFS_MAGIC: [u8; 4] = *b"hsqs";

/// A folder in which each image has its hash for a name.
pub struct Images(PathBuf);

impl Images {
    pub(crate) fn in_folder(folder: PathBuf) -> Self {
        Self(folder)
    }

    /// Copies `file` in. No VM boots it until the site key has signed its hash.
    pub fn add(&self, file: &Path) -> Result<Hash> {
        let add = || -> Result<Hash> {
            let (mut source, mut magic) = (File::open(file)?, [0; 4]);
            if source.read_exact(&mut magic).is_err() || magic != SQUASHFS_MAGIC {
                return Err(FailureKind::Invalid.because("it is not an image; `image build` makes one"));
            }
            source.rewind()?;
            files::create_private_folder(&self.0)?;
            let mut copy = tempfile::NamedTempFile::new_in(&self.0)?;
            io::copy(&mut source, copy.as_file_mut())?;
            copy.as_file().sync_all()?;
            let hash = Hash::of_file(copy.path())?;
            copy.persist(self.file(hash)).map_err(|failed| failed.error)?;
            Ok(files::sync_parent(&self.file(hash)).map(|()| hash)?)
        };
        add().context(|| format!("cannot add {}", file.display()))
    }

    /// Removes one. VMs that have booted it go on.
    pub fn remove(&self, hash: Hash) -> Result<()> {
        std::fs::remove_file(self.file(hash)).context(|| format!("cannot remove the image {hash}"))
    }

    /// Their hashes, as their names claim them.
    pub fn list(&self) -> Result<BTreeSet<Hash>> {
        let entries =
            files::optional(self.0.read_dir().context(|| format!("cannot read {}", self.0.display())))?;
        let names = entries.into_iter().flatten().flatten().map(|entry| entry.file_name());
        Ok(names.filter_map(|name| name.to_str()?.parse().ok()).collect())
    }

    /// Where the image is, if it is there.
    pub fn file(&self, hash: Hash) -> PathBuf {
        self.0.join(hash.to_string())
    }

    /// The same, once its contents have been found to have that hash.
    pub(crate) fn checked(&self, hash: Hash) -> Result<PathBuf> {
        let file = self.file(hash);
        match files::optional(Hash::of_file(&file))? {
            Some(found) if found == hash => Ok(file),
            Some(_) => Err(FailureKind::Integrity.because("the host's copy of the image has been changed")),
            None => Err(FailureKind::NotFound.because("the host does not have the image")),
        }
    }
}

#[test]
fn an_image_is_kept_under_its_hash_and_a_changed_one_is_not_booted() {
    let folder = tempfile::tempdir().unwrap();
    let (images, file) = (Images::in_folder(folder.path().join("images")), folder.path().join("file"));
    std::fs::write(&file, "a recipe").unwrap();
    assert_eq!(images.add(&file).unwrap_err().kind(), FailureKind::Invalid);
    assert_eq!(images.list().unwrap(), [].into());

    std::fs::write(&file, "hsqs and so on").unwrap();
    let hash = images.add(&file).unwrap();
    assert_eq!(images.list().unwrap(), [Hash::of(b"hsqs and so on")].into());
    std::fs::write(images.checked(hash).unwrap(), "hsqs and more").unwrap();
    assert_eq!(images.checked(hash).unwrap_err().kind(), FailureKind::Integrity);
    images.remove(hash).unwrap();
    assert_eq!(images.checked(hash).unwrap_err().kind(), FailureKind::NotFound);
}
