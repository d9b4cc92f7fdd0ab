//! Bounded reads, and writes that survive a crash whole or not at all.

use std::fs::{DirBuilder, File, Permissions, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use tempfile::NamedTempFile;

use strongroom_common::{Context, FailureKind, Result};

/// Who may read a new file.
#[derive(Clone, Copy)]
pub enum Readers {
    /// Its owner alone.
    Owner,
    /// Everyone: it holds no secret.
    Everyone,
}

/// Reads a whole file, refusing one of more than `limit` bytes.
pub fn read(path: &Path, limit: usize) -> Result<Vec<u8>> {
    let read = || {
        let file = File::open(path)?;
        // Reserved at once, so that growing leaves no stray copy of a secret.
        let size = usize::try_from(file.metadata()?.len()).unwrap_or(limit);
        let mut bytes = Vec::with_capacity(size.min(limit) + 1);
        file.take(limit as u64 + 1).read_to_end(&mut bytes)?;
        if bytes.len() > limit {
            return Err(FailureKind::Invalid.because(format!("it is larger than the limit of {limit} bytes")));
        }
        Ok(bytes)
    };
    read().context(|| format!("cannot read {}", path.display()))
}

/// Turns "there is no such file" into `None`.
pub fn optional<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(failure) if failure.kind() == FailureKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// Writes a file that must not exist yet. If it does, that is a `Conflict`.
pub fn create(path: &Path, contents: &[u8], readers: Readers) -> Result<()> {
    let create =
        || match staged(path, contents, readers)?.persist_noclobber(path).map_err(|failed| failed.error) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                Err(FailureKind::Conflict.because(error.to_string()))
            }
            persisted => Ok(persisted.and_then(|_| sync_parent(path))?),
        };
    create().context(|| format!("cannot create {}", path.display()))
}

/// Writes a file in place of any that is there.
pub fn replace(path: &Path, contents: &[u8], readers: Readers) -> Result<()> {
    let replace = || {
        // A symbolic link is followed, or the old contents would live on behind it.
        let path = path.canonicalize().unwrap_or_else(|_| path.to_owned());
        staged(&path, contents, readers)?.persist(&path).map_err(|failed| failed.error)?;
        sync_parent(&path)
    };
    replace().context(|| format!("cannot write {}", path.display()))
}

/// Refuses a name that is taken, for doing so before any prompt or long work.
pub fn check_free(path: &Path) -> Result<()> {
    match path.symlink_metadata() {
        Ok(_) => {
            Err(FailureKind::Conflict
                .because(format!("{} exists already; nothing was changed", path.display())))
        }
        Err(_) => Ok(()),
    }
}

/// Removes a file, if it is there.
pub fn remove(path: &Path) -> Result<()> {
    optional(std::fs::remove_file(path).context(|| format!("cannot remove {}", path.display()))).map(drop)
}

/// Makes a folder, and any missing above it, that only its owner may enter.
pub fn create_private_folder(path: &Path) -> Result<()> {
    fn create(path: &Path) -> io::Result<()> {
        if !path.is_dir() {
            // The working folder is its own parent, and may be one that cannot be entered.
            Some(parent(path)).filter(|above| *above != path).map_or(Ok(()), create)?;
            DirBuilder::new().recursive(true).mode(0o700).create(path)?;
            sync_parent(path)?;
        }
        Ok(())
    }
    create(path).context(|| format!("cannot create the folder {}", path.display()))
}

/// Takes the lock file `path` until the result is dropped, or gives `None` if it is held.
pub fn try_lock(path: &Path) -> Result<Option<File>> {
    let lock = || {
        let file = File::options().create(true).append(true).mode(0o600).open(path)?;
        match file.try_lock() {
            Ok(()) => Ok(Some(file)),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    };
    lock().context(|| format!("cannot lock {}", path.display()))
}

fn staged(path: &Path, contents: &[u8], readers: Readers) -> io::Result<NamedTempFile> {
    let mode = match readers {
        Readers::Owner => 0o600,
        Readers::Everyone => 0o644,
    };
    let mut file =
        tempfile::Builder::new().permissions(Permissions::from_mode(mode)).tempfile_in(parent(path))?;
    file.write_all(contents)?;
    file.as_file().sync_all()?;
    Ok(file)
}

/// Makes the name of `path` durable.
pub fn sync_parent(path: &Path) -> io::Result<()> {
    File::open(parent(path))?.sync_all()
}

pub(crate) fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn create_never_overwrites_and_leaves_no_litter() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("key");
        create(&path, b"first", Readers::Owner).unwrap();
        assert_eq!(create(&path, b"second", Readers::Owner).unwrap_err().kind(), FailureKind::Conflict);
        assert_eq!(read(&path, 5).unwrap(), b"first");
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
        assert_eq!(folder.path().read_dir().unwrap().count(), 1);
    }

    #[test]
    fn replace_writes_through_a_symbolic_link() {
        let folder = tempfile::tempdir().unwrap();
        let (real, link) = (folder.path().join("real"), folder.path().join("link"));
        create(&real, b"old", Readers::Owner).unwrap();
        std::os::unix::fs::symlink(&real, &link).unwrap();
        replace(&link, b"new", Readers::Owner).unwrap();
        assert_eq!(read(&real, 3).unwrap(), b"new");
    }

    #[test]
    fn an_endless_file_is_refused_by_its_limit() {
        let failure = read(Path::new("/dev/zero"), 100).unwrap_err();
        assert_eq!(failure.to_string(), "cannot read /dev/zero: it is larger than the limit of 100 bytes");
    }

    #[test]
    fn a_lock_has_one_holder_at_a_time() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("lock");
        let held = try_lock(&path).unwrap().unwrap();
        assert!(try_lock(&path).unwrap().is_none());
        drop(held);
        assert!(try_lock(&path).unwrap().is_some());
    }
}
