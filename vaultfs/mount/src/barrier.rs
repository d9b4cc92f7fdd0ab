//! Keeps a vault's folder from taking files while no vault is on it, since they would lie there unencrypted.
//!
//! A folder is *closed* from the moment that it is named for a mount: its owner's write permission is
//! taken away. That outlasts a crash, and the folder can still be removed, or mounted on again.
//!
//! It does not stop root. So a folder that is *locked* is for root also made immutable or, where that
//! cannot be done, removed. A note in the home folder undoes a lock.

use std::ffi::OsString;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};
use serde::{Deserialize, Serialize};
use strongroom_client::Home;
use strongroom_common::{Context, Hash, Result};
use strongroom_keys::base64_text;
use strongroom_local::files::{self, Readers};
use strongroom_local::versioned::Format;
use strongroom_researcher::warn_of;

const NOTES: &str = "locked";
const OWNER_WRITES: u32 = 0o200;
const ANYONE_WRITES: u32 = 0o222;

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
pub(crate) struct Underlying {
    handle: File,
    path: PathBuf,
}

impl Underlying {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let handle = File::open(path).context(|| format!("cannot mount on {}", path.display()))?;
        Ok(Self { handle, path: path.to_owned() })
    }

    /// Opens the folder for `attach` alone. One that was locked is locked again if that fails.
    ///
    /// A vault that `others_enter` has other users' jobs too, so its folder is closed to them as well.
    pub(crate) fn cover<T>(
        home: &Home,
        path: &Path,
        others_enter: bool,
        attach: impl FnOnce() -> Result<T>,
    ) -> Result<(Self, T)> {
        let was_locked = stands(home, path);
        lift(home, path)?;
        let underlying = Self::open(path)?;
        // If the folder is another user's, `attach` says whether it may be used.
        let _ = underlying.reopen();
        let attached = attach();
        let writers = if others_enter { ANYONE_WRITES } else { OWNER_WRITES };
        warn_of(underlying.change_mode(|mode| mode & !writers).context(|| {
            format!("a save into {} will not be refused while no vault is on it", path.display())
        }));
        match attached {
            Err(failure) if was_locked => underlying.block(home, || Ok(())).and(Err(failure)),
            attached => attached.map(|mounted| (underlying, mounted)),
        }
    }

    pub(crate) fn close(&self) -> Result<()> {
        self.change_mode(|mode| mode & !OWNER_WRITES)
    }

    fn reopen(&self) -> Result<()> {
        self.change_mode(|mode| mode | OWNER_WRITES)
    }

    fn change_mode(&self, change: impl Fn(u32) -> u32) -> Result<()> {
        match self.handle.metadata()?.mode() & 0o7777 {
            mode if change(mode) == mode => Ok(()),
            mode => Ok(self.handle.set_permissions(Permissions::from_mode(change(mode)))?),
        }
    }

    /// Blocks the folder before `detach` uncovers it, so that no save slips in between.
    ///
    /// The vault is detached even if the folder cannot be blocked: forgetting its keys matters more.
    pub(crate) fn block(&self, home: &Home, detach: impl FnOnce() -> Result<()>) -> Result<()> {
        let is_root = rustix::process::geteuid().is_root();
        let block = || -> Result<bool> {
            let mode = self.handle.metadata()?.mode() & 0o7777;
            files::create_private_folder(&home.path().join(NOTES))?;
            Note { folder: self.path.as_os_str().as_bytes().to_vec(), mode }
                .replace(&note_file(home, &self.path))?;
            self.handle.set_permissions(Permissions::from_mode(mode & !ANYONE_WRITES))?;
            Ok(!is_root || set_immutable(&self.handle, true).is_ok())
        };
        let blocked = block();
        detach()?;
        let finished =
            blocked.and_then(|blocked| if blocked { Ok(()) } else { Ok(fs::remove_dir(&self.path)?) });
        warn_of(finished.context(|| format!("a save into {} would not be refused", self.path.display())));
        Ok(())
    }
}

pub(crate) fn stands(home: &Home, folder: &Path) -> bool {
    note_file(home, folder).exists()
}

pub(crate) fn is_closed(folder: &Path) -> bool {
    folder.metadata().is_ok_and(|found| found.is_dir() && found.mode() & OWNER_WRITES == 0)
}

/// Makes a folder that is locked or closed an ordinary one again.
pub(crate) fn free(home: &Home, folder: &Path) -> Result<()> {
    lift(home, folder)?;
    Underlying::open(folder)?.reopen().context(|| format!("cannot make {} writable", folder.display()))
}

/// Leaves a locked folder only closed. Any other is left as it is.
pub(crate) fn lift(home: &Home, folder: &Path) -> Result<()> {
    lift_noted(&note_file(home, folder))
}

pub(crate) fn lift_all(home: &Home) -> Result<()> {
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
        Ok(handle.set_permissions(Permissions::from_mode(mode & !OWNER_WRITES))?)
    };
    files::optional(lift()).context(|| format!("cannot unlock the folder {}", folder.display()))?;
    files::remove(file)
}

fn set_immutable(folder: &File, immutable: bool) -> rustix::io::Result<()> {
    let mut flags = ioctl_getflags(folder)?;
    flags.set(IFlags::IMMUTABLE, immutable);
    ioctl_setflags(folder, flags)
}
