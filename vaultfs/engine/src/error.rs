//! Why a filesystem operation failed.

use strongroom_common::{Failure, FailureKind};

/// A result whose error is an [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a filesystem operation failed. It never holds a file's name, so it is safe to log.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant's message describes it")]
pub enum Error {
    #[error("there is no such file")]
    NotFound,
    #[error("the snapshot has no such path")]
    NotInSnapshot,
    #[error("it exists already")]
    Exists,
    #[error("it is not a directory")]
    NotDirectory,
    #[error("it is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("the name is too long")]
    NameTooLong,
    #[error("the operation makes no sense for this file or name")]
    Invalid,
    #[error("a directory cannot have a second name")]
    DirectoryLink,
    #[error("the file has too many names")]
    TooManyLinks,
    #[error("the file would be too large")]
    FileTooLarge,
    #[error("the offset is past the last data")]
    PastEnd,
    #[error("there is no such extended attribute")]
    NoAttribute,
    #[error("the extended attributes would be too large")]
    AttributesTooLarge,
    #[error("the mount holds too many locks")]
    TooManyLocks,
    #[error("another mount has taken over the file's lock, since this one was out of touch")]
    LockLost,
    #[error("the vault is open for reading only")]
    ReadOnly,
    /// The storage failed, refused, or gave something other than what was committed.
    #[error(transparent)]
    Storage(#[from] Failure),
}

impl Error {
    /// Whether the store does not hold what was committed.
    pub fn is_damage(&self) -> bool {
        matches!(self, Self::Storage(failure) if failure.kind() == FailureKind::Integrity)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Storage(failure) => failure,
            Error::NotFound | Error::NotInSnapshot => FailureKind::NotFound.because(error.to_string()),
            Error::Exists => FailureKind::Conflict.because(error.to_string()),
            _ => FailureKind::Failed.because(error.to_string()),
        }
    }
}
