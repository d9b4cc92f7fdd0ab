//! The names of the generations in a backup folder.

use std::path::{Path, PathBuf};

use strongroom_common::{Result, Timestamp};

use super::copy::{list, name_of};

const PARTIAL: &str = ".partial";

/// A time as a file name. Many backup disks allow no colon.
pub(super) fn name(time: Timestamp) -> String {
    String::from(time).replace(':', "-")
}

/// The name under which a generation is built.
pub(super) fn partial_name(time: Timestamp) -> String {
    name(time) + PARTIAL
}

fn time_of(text: &str) -> Option<Timestamp> {
    let (day, clock) = text.split_once('T')?;
    format!("{day}T{}", clock.replace('-', ":")).parse().ok().filter(|&time| name(time) == text)
}

/// The newest finished generation in `folder`.
pub(super) fn newest(folder: &Path) -> Result<Option<(Timestamp, PathBuf)>> {
    Ok(list(folder)?.into_iter().filter_map(|path| Some((time_of(name_of(&path))?, path))).max())
}

/// Whether `path` is a generation that was never finished.
pub(super) fn is_partial(path: &Path) -> bool {
    name_of(path).strip_suffix(PARTIAL).and_then(time_of).is_some()
}
