//! Durable copies of files, and the folders that they go into.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Component, Path, PathBuf};

use strongroom_common::{Context, Failure, Result};
use strongroom_local::files;

const BUFFER_BYTES: usize = 1 << 20;
/// The least that a failed read costs, since the kernel reads whole pages.
const PAGE_BYTES: usize = 4096;

/// Which side of a copy failed. A bad source costs one file, while a bad target ends the work.
pub(super) enum Fault {
    Source(Failure),
    Target(Failure),
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        let (Fault::Source(failure) | Fault::Target(failure)) = fault;
        failure
    }
}

/// Copies to a new, private, flushed file with the same modification time, and returns its size.
pub(super) fn copy(from: &Path, to: &Path) -> Result<u64, Fault> {
    copy_around(from, to, Err)
}

/// The same, with zeros for each page that cannot be read, unless `bad_page` fails. Such a copy
/// does not get the modification time, so that it never passes for the same file.
pub(super) fn copy_around(
    from: &Path,
    to: &Path,
    mut bad_page: impl FnMut(Failure) -> Result<()>,
) -> Result<u64, Fault> {
    fn reading<T>(path: &Path, result: io::Result<T>) -> Result<T, Fault> {
        result.context(|| format!("cannot read {}", path.display())).map_err(Fault::Source)
    }
    fn writing<T>(path: &Path, result: io::Result<T>) -> Result<T, Fault> {
        result.context(|| format!("cannot write {}", path.display())).map_err(Fault::Target)
    }
    // Opening a pipe would wait for good.
    if !reading(from, from.metadata())?.is_file() {
        return reading(from, Err(io::Error::other("it is not a regular file")));
    }
    let source = reading(from, File::open(from))?;
    let found = reading(from, source.metadata())?;
    let mut modified = Some(reading(from, found.modified())?);
    make_parent(to).map_err(Fault::Target)?;
    let mut target = writing(to, File::options().write(true).create_new(true).mode(0o600).open(to))?;
    let (mut buffer, mut size) = (vec![0; BUFFER_BYTES], 0);
    loop {
        let length = match reading(from, source.read_at(&mut buffer, size)) {
            Ok(0) => break,
            // From here on it goes page by page, to lose no more than the disk has.
            Err(_) if buffer.len() > PAGE_BYTES => {
                buffer.truncate(PAGE_BYTES);
                continue;
            }
            Err(Fault::Source(failure)) if size < found.len() => {
                bad_page(failure).map_err(Fault::Source)?;
                modified = None;
                buffer.fill(0);
                usize::try_from(found.len() - size).map_or(PAGE_BYTES, |left| left.min(PAGE_BYTES))
            }
            read => read?,
        };
        writing(to, target.write_all(&buffer[..length]))?;
        size += length as u64;
    }
    writing(to, modified.map_or(Ok(()), |time| target.set_modified(time)).and_then(|()| target.sync_all()))?;
    Ok(size)
}

pub(super) fn make_parent(file: &Path) -> Result<()> {
    file.parent().map_or(Ok(()), files::create_private_folder)
}

pub(super) fn rename(from: &Path, to: &Path) -> Result<()> {
    fs::rename(from, to).context(|| format!("cannot move {} to {}", from.display(), to.display()))
}

/// Flushes a file's contents, or a folder's names.
pub(super) fn flush(path: &Path) -> Result<()> {
    File::open(path).and_then(|file| file.sync_all()).context(|| format!("cannot flush {}", path.display()))
}

/// Flushes the names in `folder` and in every folder below it.
pub(super) fn flush_tree(folder: &Path) -> Result<()> {
    list(folder)?.iter().filter(|path| is_folder(path)).try_for_each(|below| flush_tree(below))?;
    flush(folder)
}

/// Whether `path` is a folder, rather than a link to one.
pub(super) fn is_folder(path: &Path) -> bool {
    path.symlink_metadata().is_ok_and(|found| found.is_dir())
}

/// The paths in `folder`, in order.
pub(super) fn list(folder: &Path) -> Result<Vec<PathBuf>> {
    let listed = folder.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut paths: Vec<_> = listed.context(|| format!("cannot list {}", folder.display()))?;
    paths.sort();
    Ok(paths)
}

/// The last part of `path`, or nothing if that is not text.
pub(super) fn name_of(path: &Path) -> &str {
    path.file_name().and_then(|name| name.to_str()).unwrap_or_default()
}

/// Where `path` leads, or will lead once its folders are made.
pub(super) fn real_path(path: &Path) -> Result<PathBuf> {
    let mut real = PathBuf::new();
    for part in std::path::absolute(path)?.components() {
        match part {
            Component::ParentDir => drop(real.pop()),
            _ => real.push(part),
        }
        real = real.canonicalize().unwrap_or(real);
    }
    Ok(real)
}
