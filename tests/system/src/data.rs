//! Makes test data, and looks through folders.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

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
