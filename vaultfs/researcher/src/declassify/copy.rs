//! Finds, hashes and writes out the files that are declassified.

use std::ffi::OsStr;
use std::fs::{DirBuilder, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Component, Path, PathBuf};

use strongroom_common::{Context, Dialogue, FailureKind, Hash, Result, size, text};
use strongroom_engine::{Error, Ino, Kind, Vault};

const MAX_ENTRIES: usize = 100_000;
const READ_BYTES: u32 = 1 << 20;
/// Holes take no space, but a file's hash covers their zeros, which takes minutes for this many.
const MAX_HOLE_BYTES: u64 = 1 << 40;

pub(super) struct Entry {
    pub(super) ino: Ino,
    /// From the top of the vault.
    pub(super) path: PathBuf,
    /// None for a folder.
    pub(super) hash: Option<Hash>,
}

/// What is at `path` and under it, each folder before what it holds.
pub(super) fn gather(vault: &Vault, path: &Path, dialogue: &dyn Dialogue) -> Result<Vec<Entry>> {
    let (mut top, mut kind) = ((Ino::ROOT, PathBuf::from("/")), Kind::Directory);
    for component in
        path.components().filter(|component| !matches!(component, Component::RootDir | Component::CurDir))
    {
        let name = component.as_os_str();
        let found = vault
            .lookup(top.0, name.as_bytes())
            .context(|| format!("cannot find {} in the vault", path.display()))?;
        (top, kind) = ((found.ino, top.1.join(name)), found.kind);
    }
    let (mut entries, mut pending, mut holes) = (Vec::new(), vec![(top, kind)], 0);
    while let Some(((ino, path), kind)) = pending.pop() {
        let hash = match kind {
            Kind::Directory => None,
            Kind::File => {
                Some(hash(vault, ino, &mut holes).context(|| format!("cannot read {}", path.display()))?)
            }
            _ => {
                dialogue.notice(&format_args!(
                    "Left out {}: it is neither a file nor a folder.",
                    text::from_name_bytes(path.as_os_str().as_bytes())
                ));
                continue;
            }
        };
        let mut cookie = 0;
        while let Some(page) = hash.is_none().then(|| vault.read_directory(ino, cookie, 1000)).transpose()?
            && let Some(last) = page.last()
        {
            cookie = last.cookie;
            for child in &page {
                pending.push(((child.ino, path.join(plain_name(&child.name)?)), child.kind));
            }
            if entries.len() + pending.len() > MAX_ENTRIES {
                return Err(FailureKind::Invalid
                    .because(format!("the limit is {MAX_ENTRIES} files and folders at once")));
            }
        }
        entries.push(Entry { ino, path, hash });
    }
    if entries.is_empty() {
        Err(FailureKind::Invalid.because("there is nothing to copy"))
    } else {
        Ok(entries)
    }
}

/// Whoever wrote the vault must not be able to choose a place outside the copy.
fn plain_name(name: &[u8]) -> Result<&OsStr> {
    let name = OsStr::from_bytes(name);
    Path::new(name)
        .file_name()
        .filter(|last| *last == name)
        .ok_or_else(|| FailureKind::Integrity.because("a name in the vault is malformed"))
}

/// Passes `take` each run of a file's data, with its offset. Returns the file's size.
fn read(vault: &Vault, ino: Ino, mut take: impl FnMut(u64, &[u8]) -> Result<()>) -> Result<u64> {
    let mut end = 0;
    loop {
        let start = match vault.next_data(ino, end) {
            Err(Error::PastEnd) => return Ok(vault.attributes(ino)?.size),
            found => found?,
        };
        end = vault.next_hole(ino, start)?;
        for offset in (start..end).step_by(READ_BYTES as usize) {
            let length = u32::try_from(end - offset).map_or(READ_BYTES, |left| left.min(READ_BYTES));
            take(offset, &vault.read(ino, offset, length)?)?;
        }
    }
}

/// `holes` counts the bytes in the holes of all files so far.
fn hash(vault: &Vault, ino: Ino, holes: &mut u64) -> Result<Hash> {
    static ZEROS: [u8; 1 << 16] = [0; _];
    let (mut hasher, mut hashed) = (blake3::Hasher::new(), 0);
    let mut take = |offset: u64, data: &[u8]| {
        let hole = offset.saturating_sub(hashed);
        *holes += hole;
        if *holes > MAX_HOLE_BYTES {
            let limit = size::show(MAX_HOLE_BYTES);
            return Err(FailureKind::Invalid.because(format!("the limit is {limit} of holes at once")));
        }
        for done in (0..hole).step_by(ZEROS.len()) {
            hasher.update(
                &ZEROS[..usize::try_from(hole - done).map_or(ZEROS.len(), |left| left.min(ZEROS.len()))],
            );
        }
        hasher.update(data);
        hashed = offset + data.len() as u64;
        Ok(())
    };
    let size = read(vault, ino, &mut take)?;
    take(size, &[])?;
    Ok(hasher.finalize().into())
}

/// Adds `to` to `made` once it exists. Holes stay holes.
pub(super) fn write(vault: &Vault, entry: &Entry, to: PathBuf, made: &mut Vec<PathBuf>) -> Result<()> {
    if entry.hash.is_none() {
        return Ok(DirBuilder::new().mode(0o700).create(&to).map(|()| made.push(to))?);
    }
    let file = File::options().write(true).create_new(true).mode(0o600).open(&to)?;
    made.push(to);
    file.set_len(read(vault, entry.ino, |offset, data| Ok(file.write_all_at(data, offset)?))?)?;
    Ok(file.sync_all()?)
}
