//! JSON files that say what they are and which version of it.

use std::path::Path;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::files::{self, Readers};
use strongroom_common::{Context, Failure, FailureKind, Reason, Result, text};

/// A stored JSON object. Its file also has the fields `format` and `version`.
pub trait Format: Serialize + DeserializeOwned {
    /// The value of `format`.
    const NAME: &'static str;
    /// The version that this release writes, and the newest that it reads.
    const VERSION: u32;
    /// Who may read the file.
    const READERS: Readers;
    /// The largest file that is read.
    const MAX_BYTES: usize = 1 << 20;

    /// Reads a file.
    fn load(path: &Path) -> Result<Self> {
        let bytes = files::read(path, Self::MAX_BYTES)?;
        Self::from_json(&bytes).context(|| format!("cannot use {}", path.display()))
    }

    /// Writes a file that must not exist yet.
    fn create(&self, path: &Path) -> Result<()> {
        files::create(path, &self.to_json(), Self::READERS)
    }

    /// Writes a file in place of any that is there.
    fn replace(&self, path: &Path) -> Result<()> {
        files::replace(path, &self.to_json(), Self::READERS)
    }

    /// Parses a file's contents.
    fn from_json(bytes: &[u8]) -> Result<Self> {
        let text = text::decode(bytes)?;
        let label: Label = serde_json::from_str(&text).map_err(malformed::<Self>)?;
        if label.format != Self::NAME {
            return Err(malformed::<Self>(format!("its format is {:?}", label.format)));
        }
        check_version(Self::NAME, label.version, Self::VERSION)?;
        serde_json::from_str(&text).map_err(malformed::<Self>)
    }

    /// The file's contents.
    fn to_json(&self) -> Vec<u8> {
        let label = Label { format: Self::NAME.to_owned(), version: Self::VERSION };
        let mut json = serde_json::to_vec_pretty(&Labelled { label, contents: self })
            .expect("a format is a JSON object");
        json.push(b'\n');
        json
    }
}

#[derive(Serialize, Deserialize)]
struct Label {
    format: String,
    version: u32,
}

#[derive(Serialize)]
struct Labelled<'a, T> {
    #[serde(flatten)]
    label: Label,
    #[serde(flatten)]
    contents: &'a T,
}

fn malformed<T: Format>(cause: impl std::fmt::Display) -> Failure {
    FailureKind::Invalid.because(format!("it is not a {} file: {cause}", T::NAME))
}

/// Refuses a version of the format `name` that this release does not know.
pub fn check_version(name: &str, found: u32, newest: u32) -> Result<()> {
    match found {
        0 => Err(FailureKind::Invalid.because(format!("there is no {name} version 0"))),
        _ if found <= newest => Ok(()),
        _ => Err(Reason::NewerFormat.because(format!(
            "{name} version {found} is newer than this release reads (up to {newest}); upgrade Strongroom"
        ))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Example {
        count: u32,
    }

    impl Format for Example {
        const NAME: &'static str = "example";
        const VERSION: u32 = 1;
        const READERS: Readers = Readers::Owner;
    }

    #[test]
    fn a_file_reads_back() {
        assert_eq!(Example::from_json(&Example { count: 3 }.to_json()).unwrap(), Example { count: 3 });
    }

    #[test]
    fn a_newer_version_is_refused_before_its_fields_are_judged() {
        let failure = Example::from_json(br#"{"format":"example","version":2,"count":"x"}"#).unwrap_err();
        assert!(failure.to_string().contains("version 2 is newer"), "{failure}");
    }

    #[test]
    fn another_kind_of_file_is_named() {
        let failure = Example::from_json(br#"{"format":"order","version":1,"count":1}"#).unwrap_err();
        assert!(failure.to_string().contains(r#"its format is "order""#), "{failure}");
    }
}
