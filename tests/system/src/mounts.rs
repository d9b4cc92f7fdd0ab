//! The kernel's list of mounts, which also has those whose process has died.

use std::fs;
use std::path::{Path, PathBuf};

/// Whether anything is mounted on `folder`.
pub fn is_mounted(folder: &Path) -> bool {
    mounts_under(folder).iter().any(|found| found == folder)
}

pub(crate) fn mounts_under(folder: &Path) -> Vec<PathBuf> {
    let table = fs::read("/proc/self/mounts").expect("/proc is mounted");
    let unescape = |field: &str| PathBuf::from(field.replace(r"\040", " ").replace(r"\134", r"\"));
    let table = String::from_utf8_lossy(&table);
    let folders = table.lines().filter_map(|line| line.split(' ').nth(1)).map(unescape);
    folders.filter(|found| found.starts_with(folder)).collect()
}
