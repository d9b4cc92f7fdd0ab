//! Makes test data, and looks through folders.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::io::Errno;

use crate::Run;

/// Random data that is the same on every run.
pub struct Seeded(blake3::OutputReader);

impl Seeded {
    /// The stream for `seed`.
    pub fn new(seed: &str) -> Self {
        Self(blake3::Hasher::new().update(seed.as_bytes()).finalize_xof())
    }

    /// The next `length` bytes.
    pub fn bytes(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.0.fill(&mut bytes);
        bytes
    }

    /// A number less than `bound`.
    pub fn below(&mut self, bound: usize) -> usize {
        let mut bytes = [0; 4];
        self.0.fill(&mut bytes);
        u32::from_le_bytes(bytes) as usize % bound
    }
}

/// Writes a whole file, and waits until it is durable.
pub fn save(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut file = File::create(path)?;
    file.write_all(bytes)?;
    file.sync_all()
}

/// Asserts that a file holds `expected`, without printing either.
#[track_caller]
pub fn assert_holds(path: &Path, expected: &[u8]) {
    match fs::read(path) {
        Ok(found) => assert!(found == expected, "{} holds {} other bytes", path.display(), found.len()),
        Err(error) => panic!("cannot read {}: {error}", path.display()),
    }
}

/// Asserts that a call failed with `expected`.
#[track_caller]
pub fn assert_errno<T>(outcome: io::Result<T>, expected: Errno) {
    assert_eq!(outcome.err().as_ref().and_then(Errno::from_io_error), Some(expected));
}

/// Makes the folder `to` an exact copy of `from`, whatever it held.
#[track_caller]
pub fn copy_over(from: &Path, to: &Path) {
    if to.exists() {
        fs::remove_dir_all(to).expect("the folder can be removed");
    }
    Command::new("cp").arg("-a").args([from, to]).outcome().succeeds();
}

/// The names in `folder`, in order.
#[track_caller]
pub fn names_in(folder: &Path) -> Vec<OsString> {
    let entries = fs::read_dir(folder).expect("the folder can be listed");
    let mut names: Vec<_> =
        entries.map(|entry| entry.expect("the folder can be listed").file_name()).collect();
    names.sort();
    names
}

/// Everything below `folder`, in order, without entering `skipped` or following links.
#[track_caller]
pub fn paths_under(folder: &Path, skipped: &[PathBuf]) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).expect("the folder can be listed") {
        let entry = entry.expect("the folder can be listed");
        if !skipped.contains(&entry.path()) {
            found.push(entry.path());
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                found.extend(paths_under(&entry.path(), skipped));
            }
        }
    }
    found.sort();
    found
}

/// Those of [`paths_under`] that have `text` in their name or their content.
pub fn files_holding(text: &str, folder: &Path, skipped: &[PathBuf]) -> Vec<PathBuf> {
    let holds = |bytes: &[u8]| bytes.windows(text.len()).any(|window| window == text.as_bytes());
    let content = |path: &Path| match path.is_file().then(|| fs::read(path)) {
        Some(Ok(bytes)) => bytes,
        // A running program may remove a file at any time.
        Some(Err(error)) if error.kind() != io::ErrorKind::NotFound => panic!("{}: {error}", path.display()),
        _ => Vec::new(),
    };
    let paths = paths_under(folder, skipped).into_iter();
    paths.filter(|path| holds(path.as_os_str().as_bytes()) || holds(&content(path))).collect()
}

/// Asserts that two folders hold the same names, types, modes, times, links and contents.
#[track_caller]
pub fn assert_same_tree(expected: &Path, found: &Path) {
    let (expected, found) = (describe_tree(expected), describe_tree(found));
    assert!(!expected.is_empty(), "there is nothing to compare");
    for path in expected.keys().chain(found.keys()) {
        assert_eq!(expected.get(path), found.get(path), "{} differs", path.display());
    }
}

fn describe_tree(root: &Path) -> BTreeMap<PathBuf, String> {
    let entry = |path: PathBuf| {
        let description = describe(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
        (path.strip_prefix(root).expect("it is below the root").to_owned(), description)
    };
    paths_under(root, &[]).into_iter().map(entry).collect()
}

fn describe(path: &Path) -> io::Result<String> {
    let found = path.symlink_metadata()?;
    let content = if found.is_file() {
        let hash = blake3::Hasher::new().update_reader(File::open(path)?)?.finalize();
        format!("{} bytes, {} links, {hash}", found.len(), found.nlink())
    } else if found.is_symlink() {
        format!("to {:?}", path.read_link()?)
    } else {
        String::new()
    };
    Ok(format!("mode {:o}, modified {}.{:09}, {content}", found.mode(), found.mtime(), found.mtime_nsec()))
}

/// The name of the conflict copy of a file in `folder` that has no extension, once it is listed.
#[track_caller]
pub fn conflict_copy(folder: &Path, name: &str) -> String {
    let names = || names_in(folder).into_iter().filter_map(|name| name.into_string().ok());
    crate::wait_for("a conflict copy", || {
        names().find(|found| found.starts_with(&format!("{name}.conflict-")))
    })
}
