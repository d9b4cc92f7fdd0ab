//! The error that crosses crate and process boundaries.

use std::fmt::{self, Display};
use std::io;

use serde::{Deserialize, Serialize};

use crate::Reason;

/// A result whose error is a [`Failure`].
pub type Result<T, E = Failure> = std::result::Result<T, E>;

/// What a caller can do about a [`Failure`]. It decides the exit code and the HTTP status.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum FailureKind {
    /// The command line is wrong.
    Usage,
    /// The input is malformed or over a limit.
    Invalid,
    /// The thing named does not exist.
    NotFound,
    /// The thing exists already, or someone else holds it.
    Conflict,
    /// There is no valid session.
    LoginRequired,
    /// The account has a second factor, and no code was shown.
    CodeRequired,
    /// A rule or a credential check refused the action.
    Denied,
    /// A hash or a signature does not match, or stored data is missing.
    Integrity,
    /// A service is away or overloaded; the same request may succeed later.
    Unavailable,
    /// A disk is full.
    NoSpace,
    /// A quota is used up.
    OverQuota,
    /// Anything else, including kinds that a later release adds.
    #[serde(other)]
    Failed,
}

impl FailureKind {
    /// The exit code of a program that ends with this kind of failure.
    pub fn exit_code(self) -> u8 {
        match self {
            Self::Failed
            | Self::Invalid
            | Self::NotFound
            | Self::Conflict
            | Self::NoSpace
            | Self::OverQuota => 1,
            Self::Usage => 2,
            Self::Denied | Self::LoginRequired | Self::CodeRequired => 3,
            Self::Integrity => 4,
            Self::Unavailable => 5,
        }
    }

    /// A failure of this kind.
    pub fn because(self, message: impl Into<String>) -> Failure {
        Failure { kind: self, reason: Reason::Unspecified, message: message.into() }
    }
}

/// What failed, why, and what to do next.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Failure {
    kind: FailureKind,
    #[serde(default, skip_serializing_if = "Reason::is_unspecified")]
    reason: Reason,
    message: String,
}

impl Failure {
    /// What a caller can do about it.
    pub fn kind(&self) -> FailureKind {
        self.kind
    }

    /// Its cause, for a program to match.
    pub fn reason(&self) -> Reason {
        self.reason
    }

    /// The same kind and message, for this reason.
    #[must_use]
    pub fn with_reason(self, reason: Reason) -> Self {
        Self { reason, ..self }
    }

    /// The same kind and reason, in other words.
    #[must_use]
    pub fn with_message(&self, message: impl Into<String>) -> Self {
        Self { kind: self.kind, reason: self.reason, message: message.into() }
    }

    /// The same message under another kind.
    #[must_use]
    pub fn with_kind(self, kind: FailureKind) -> Self {
        Self { kind, ..self }
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Failure {}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        let error = match error.downcast() {
            Ok(failure) => return failure,
            Err(error) => error,
        };
        // Never `Conflict`, which callers take to mean that someone else holds what they wanted.
        let kind = match error.kind() {
            io::ErrorKind::NotFound => FailureKind::NotFound,
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => FailureKind::NoSpace,
            _ => FailureKind::Failed,
        };
        kind.because(error.to_string())
    }
}

impl From<rustix::io::Errno> for Failure {
    fn from(errno: rustix::io::Errno) -> Self {
        io::Error::from(errno).into()
    }
}

/// Says what was being attempted when an error arose.
pub trait Context<T> {
    /// Puts `attempt` before the error's message and keeps its kind and reason.
    fn context<D: Display>(self, attempt: impl FnOnce() -> D) -> Result<T>;
}

impl<T, E: Into<Failure>> Context<T> for Result<T, E> {
    fn context<D: Display>(self, attempt: impl FnOnce() -> D) -> Result<T> {
        self.map_err(|error| {
            let cause = error.into();
            cause.with_message(format!("{}: {}", attempt(), cause.message))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kind_from_a_later_release_is_a_plain_failure() {
        let failure: Failure = serde_json::from_str(r#"{"kind":"novel","message":"m"}"#).unwrap();
        assert_eq!(failure.kind(), FailureKind::Failed);
    }

    #[test]
    fn a_reason_survives_context_and_the_wire_and_one_from_a_later_release_is_unspecified() {
        let failure = Err::<(), _>(Reason::WrongPin.because("no")).context(|| "cannot sign").unwrap_err();
        let sent = serde_json::to_string(&failure).unwrap();
        assert_eq!(sent, r#"{"kind":"denied","reason":"wrong-pin","message":"cannot sign: no"}"#);
        assert_eq!(serde_json::from_str::<Failure>(&sent).unwrap(), failure);
        for other in
            [r#"{"kind":"denied","message":"m"}"#, r#"{"kind":"denied","reason":"novel","message":"m"}"#]
        {
            assert_eq!(serde_json::from_str::<Failure>(other).unwrap(), FailureKind::Denied.because("m"));
        }
    }

    #[test]
    fn context_keeps_the_kind_and_the_cause() {
        let full: Result<(), _> = Err(rustix::io::Errno::NOSPC);
        let failure = full.context(|| "cannot save").unwrap_err();
        assert_eq!(failure.kind(), FailureKind::NoSpace);
        assert!(failure.to_string().starts_with("cannot save: No space left"));
    }
}
