//! Copies a file or a folder out of a mount, into a new vault.

use std::fs::{File, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{OFlags, SeekFrom, lgetxattr, seek};
use rustix::io::Errno;
use strongroom_common::{Context, Dialogue, FailureKind, Result, text};
use strongroom_engine::{ACCESS_ACL, AttributeChanges, Ino, Kind, NewNode, Vault, XattrMode};
use zeroize::Zeroizing;

const MAX_ENTRIES: usize = 1_000_000;
const MAX_XATTR_BYTES: usize = 64 << 10;
const READ_BYTES: usize = 1 << 20;

pub(super) struct Entry {
    pub(super) path: PathBuf,
    pub(super) found: Metadata,
    /// Its folder's place in the list.
    parent: Option<usize>,
}

/// What is at `top` and under it, each folder before what it holds. No link is followed, and no other filesystem entered.
pub(super) fn survey(top: &Path, dialogue: &dyn Dialogue) -> Result<Vec<Entry>> {
    let mut entries = vec![Entry { path: top.to_owned(), found: top.symlink_metadata()?, parent: None }];
    let (mut next, device) = (0, entries[0].found.dev());
    while let Some(Entry { path, found, .. }) = entries.get(next) {
        let children = found
            .is_dir()
            .then(|| path.read_dir().context(|| format!("cannot read {}", path.display())))
            .transpose()?;
        for child in children.into_iter().flatten() {
            let (path, found) = child.and_then(|child| Ok((child.path(), child.metadata()?)))?;
            if found.dev() == device && (found.is_dir() || found.is_file() || found.is_symlink()) {
                entries.push(Entry { path, found, parent: Some(next) });
            } else {
                dialogue.notice(&format_args!(
                    "Left out {}: it is no file, folder or link of this vault.",
                    text::from_name_bytes(path.as_os_str().as_bytes())
                ));
            }
            if entries.len() > MAX_ENTRIES {
                return Err(FailureKind::Invalid
                    .because(format!("the limit is {MAX_ENTRIES} files and folders at once")));
            }
        }
        next += 1;
    }
    Ok(entries)
}

/// `progress` is told of each entry and each run of bytes, holes too. Its error ends the copying.
pub(super) fn copy(entries: &[Entry], into: &Vault, progress: &dyn Fn(u64) -> Result<()>) -> Result<()> {
    let (mut made, mut buffer) = (Vec::<Ino>::new(), Zeroizing::new(vec![0; READ_BYTES]));
    for Entry { path, found, parent } in entries {
        let mut copy_one = || -> Result<Ino> {
            let target = found.is_symlink().then(|| path.read_link()).transpose()?.unwrap_or_default();
            let kind = Kind::of_mode(found.mode())
                .filter(|kind| matches!(kind, Kind::File | Kind::Directory | Kind::Symlink));
            let kind = kind.ok_or_else(|| FailureKind::Invalid.because("it is no file, folder or link"))?;
            let node = NewNode {
                target: target.as_os_str().as_bytes(),
                ..NewNode::new(kind, (found.mode() & 0o777) as u16)
            };
            let name = path.file_name().unwrap_or_default().as_bytes();
            let ino = into.create(parent.map_or(Ino::ROOT, |parent| made[parent]), name, &node)?.ino;
            // Without its ACL, the bits that were its mask would be its group's rights.
            if let Ok(length) = lgetxattr(path, ACCESS_ACL, &mut buffer[..MAX_XATTR_BYTES]) {
                into.set_xattr(ino, ACCESS_ACL, &buffer[..length], XattrMode::Any)?;
            }
            if kind == Kind::File {
                let file = File::options()
                    .read(true)
                    .custom_flags(OFlags::NOFOLLOW.bits().cast_signed())
                    .open(path)?;
                // Another member could have put a link in place of a folder above it.
                if file.metadata().map(|now| (now.dev(), now.ino()))? != (found.dev(), found.ino()) {
                    return Err(FailureKind::Conflict.because("it was replaced meanwhile"));
                }
                copy_contents(&file, into, ino, &mut buffer, progress)?;
            }
            progress(0).map(|()| ino)
        };
        made.push(copy_one().context(|| format!("cannot copy {}", path.display()))?);
    }
    // Last, since filling a folder changes its time.
    for (Entry { found, .. }, ino) in entries.iter().zip(made) {
        into.set_attributes(
            ino,
            &AttributeChanges { modified: found.modified().ok(), ..AttributeChanges::default() },
        )?;
        into.release(ino, 1);
    }
    Ok(())
}

/// Holes stay holes.
fn copy_contents(
    file: &File,
    into: &Vault,
    ino: Ino,
    buffer: &mut [u8],
    progress: &dyn Fn(u64) -> Result<()>,
) -> Result<()> {
    let next_data = |offset| {
        let start = seek(file, SeekFrom::Data(offset))?;
        seek(file, SeekFrom::Hole(start)).map(|end| start..end)
    };
    // What another program has written through a mapping looks like a hole until the mount has it.
    if file.metadata().is_ok_and(|found| found.blocks() * 512 < found.len()) {
        file.sync_data()?;
    }
    let mut done = 0;
    loop {
        let mut data = match next_data(done) {
            Err(Errno::NXIO) => break,
            found => found?,
        };
        while !data.is_empty() {
            let wanted =
                usize::try_from(data.end - data.start).map_or(buffer.len(), |left| left.min(buffer.len()));
            let count = file.read_at(&mut buffer[..wanted], data.start)?;
            if count == 0 {
                return Err(FailureKind::Conflict.because("it was shortened meanwhile"));
            }
            into.write(ino, data.start, &buffer[..count])?;
            data.start += count as u64;
            progress(data.start - std::mem::replace(&mut done, data.start))?;
        }
    }
    let size = file.metadata()?.len().max(done);
    into.set_attributes(ino, &AttributeChanges { size: Some(size), ..AttributeChanges::default() })?;
    progress(size - done)
}
