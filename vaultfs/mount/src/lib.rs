//! Mounts, unmounts and locks a researcher's vaults.
//!
//! Each mount is served by one process, which alone holds the vault's keys. Others find it in the
//! kernel's mount table and talk to it over its control socket.
//!
//! The way in is [`Mounts`], for a [`Researcher`] that was given a [`MountLink`]:
//!
//! ```text
//! let researcher = Researcher::new(home, dialogue, Arc::new(MountLink::new(|_| ())));
//! let mounts = Mounts::of(&researcher);
//! mounts.launch(MountRequest::new("home".parse()?, &folder), Command::new("strongroom"))?;
//! mounts.unmount(&folder, UnmountOptions::default()).outcome?;
//! ```
//!
//! [`Mounts::launch`] starts a process, so the mount outlives its caller. [`Mounts::start`] mounts in
//! the caller's own process. The crate never prints, prompts, exits or handles a signal. It runs
//! `fusermount3`, `notify-send`, `stat` and `sync`.

mod barrier;
mod conflicts;
mod control;
mod cut_off;
mod doctor;
mod folderless;
mod launch;
mod link;
mod notifier;
mod place;
mod request;
mod running;
mod saving;
mod status;
mod table;
mod unmount;

use strongroom_client::Home;
use strongroom_researcher::Researcher;

pub use self::conflicts::ListedConflict;
pub use self::cut_off::CutOff;
pub use self::doctor::examine_fuse;
pub use self::link::MountLink;
pub use self::place::UsualFolder;
pub use self::request::{DelegationFiles, MountRequest};
pub use self::running::{Running, Stopper};
pub use self::saving::{Saving, Shortage, Unsaved};
pub use self::status::{FolderlessWriter, MountStatus, MountedVault};
pub use self::unmount::{Afterwards, Done, Report, UnmountOptions};

/// The mounts that are made from one researcher's home folder.
#[derive(Clone, Copy)]
pub struct Mounts<'a> {
    researcher: &'a Researcher,
    home: &'a Home,
}

impl<'a> Mounts<'a> {
    /// Nothing is read until it is needed.
    pub fn of(researcher: &'a Researcher) -> Self {
        Self { researcher, home: researcher.home() }
    }
}
