//! Why an operation was not done.

use strongroom_common::{Failure, FailureKind};

/// A result whose error is an [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation was not done.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The vault has been [cut off](crate::AuditedVault::cut_off).
    #[error("access to the vault has ended")]
    CutOff,
    /// Its event could not have been kept.
    #[error(transparent)]
    Unrecordable(Failure),
    /// Another writer has removed the inode. Its path may lead to a new one.
    #[error("someone else has removed or replaced the file")]
    Stale,
    /// The filesystem refused it, or failed.
    #[error(transparent)]
    Vault(strongroom_engine::Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::CutOff => FailureKind::Denied.because(error.to_string()),
            Error::Stale => FailureKind::NotFound.because(error.to_string()),
            Error::Unrecordable(failure) => failure,
            Error::Vault(error) => error.into(),
        }
    }
}
