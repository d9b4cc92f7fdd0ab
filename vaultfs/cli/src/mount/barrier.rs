//! Keeps a locked vault's folder from taking files, which would lie there unencrypted.
//!
//! Write permission is taken away. That does not stop root, so for root the folder is also made
//! immutable or, where that cannot be done, removed. A note in the home folder undoes it.

use std::ffi::OsString;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};
use serde::{Deserialize, Serialize};
use strongroom_client::Home;
use strongroom_common::files::{self, Readers};
use strongroom_common::versioned::Format;
use strongroom_common::{Context, Hash, Result};
use strongroom_keys::base64_text;

const NOTES: &str = "locked";

#[derive(Serialize, Deserialize)]
struct Note {
    #[serde(with = "base64_text")]
    folder: Vec<u8>,
    mode: u32,
}

impl Format for Note {
    const NAME: &'static str = "strongroom-locked-folder";
    const VERSION: u32 = 1;
    const READERS: Readers = Readers::Owner;
}

fn note_file(home: &Home, folder: &Path) -> PathBuf {
    home.path().join(NOTES).join(format!("{}.json", Hash::of(folder.as_os_str().as_bytes())))
}

/// The folder beneath a mount, opened before the mount covers it.
pub(super) struct Underlying {
    handle: File,
    path: PathBuf,
}

impl Underlying {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let handle = File::open(path).context(|| format!("cannot mount on {}", path.display()))?;
        Ok(Self { handle, path: path.to_owned() })
    }

    /// Unlocks the folder for `attach`, and locks it again if that fails.
    pub(super) fn cover<T>(
        home: &Home,
        path: &Path,
        attach: impl FnOnce() -> Result<T>,
    ) -> Result<(Self, T)> {
        let was_locked = stands(home, path);
        lift(home, path)?;
        let underlying = Self::open(path)?;
        match attach() {
            Err(failure) if was_locked => underlying.block(home, || Ok(())).and(Err(failure)),
            attached => attached.map(|mounted| (underlying, mounted)),
        }
    }

    /// Blocks the folder before `detach` uncovers it, so that no save slips in between.
    ///
    /// The vault is detached even if the folder cannot be blocked: forgetting its keys matters more.
    pub(super) fn block(&self, home: &Home, detach: impl FnOnce() -> Result<()>) -> Result<()> {
        let is_root = rustix::process::geteuid().is_root();
        let block = || -> Result<bool> {
            let mode = self.handle.metadata()?.mode() & 0o7777;
            files::create_private_folder(&home.path().join(NOTES))?;
            Note { folder: self.path.as_os_str().as_bytes().to_vec(), mode }
                .replace(&note_file(home, &self.path))?;
            self.handle.set_permissions(Permissions::from_mode(mode & !0o222))?;
            Ok(!is_root || set_immutable(&self.handle, true).is_ok())
        };
        let blocked = block();
        detach()?;
        let finished =
            blocked.and_then(|blocked| if blocked { Ok(()) } else { Ok(fs::remove_dir(&self.path)?) });
        crate::output::warn_of(
            finished.context(|| format!("a save into {} would not be refused", self.path.display())),
        );
        Ok(())
    }
}

pub(super) fn stands(home: &Home, folder: &Path) -> bool {
    note_file(home, folder).exists()
}

/// Makes a locked folder an ordinary one again. Any other is left as it is.
pub(super) fn lift(home: &Home, folder: &Path) -> Result<()> {
    lift_noted(&note_file(home, folder))
}

pub(super) fn lift_all(home: &Home) -> Result<()> {
    let notes = home.path().join(NOTES).read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    notes
        .filter(|note| note.extension().is_some_and(|found| found == "json"))
        .try_for_each(|note| lift_noted(&note))
}

fn lift_noted(file: &Path) -> Result<()> {
    let Some(Note { folder, mode }) = files::optional(Note::load(file))? else { return Ok(()) };
    let folder = PathBuf::from(OsString::from_vec(folder));
    let lift = || -> Result<()> {
        if !folder.try_exists()? {
            fs::create_dir(&folder)?;
        }
        let handle = File::open(&folder)?;
        // If the flag stays, changing the mode says so.
        let _ = set_immutable(&handle, false);
        Ok(handle.set_permissions(Permissions::from_mode(mode))?)
    };
    files::optional(lift()).context(|| format!("cannot unlock the folder {}", folder.display()))?;
    files::remove(file)
}

fn set_immutable(folder: &File, immutable: bool) -> rustix::io::Result<()> {
    let mut flags = ioctl_getflags(folder)?;
    flags.set(IFlags::IMMUTABLE, immutable);
    ioctl_setflags(folder, flags)
}
