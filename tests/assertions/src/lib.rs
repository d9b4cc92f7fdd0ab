//! Assertions that the tests of several crates share.

use std::fmt::Display;

use strongroom_common::{Failure, FailureKind};

/// Asserts that `outcome` is an error whose message has `cause` in it.
#[track_caller]
pub fn assert_fails_with<T, E: Display>(outcome: Result<T, E>, cause: &str) {
    let Err(refusal) = outcome else { panic!("nothing was refused, for {cause:?} or any other cause") };
    assert!(refusal.to_string().contains(cause), "it was refused, but not for {cause:?}: {refusal}");
}

/// Asserts that `outcome` is a failure of this `kind`, whose message has `cause` in it.
#[track_caller]
pub fn assert_refused<T>(outcome: Result<T, impl Into<Failure>>, kind: FailureKind, cause: &str) {
    let Err(failure) = outcome.map_err(Into::into) else { panic!("it was not refused with {cause:?}") };
    assert!(
        failure.kind() == kind && failure.to_string().contains(cause),
        "expected {kind:?} and {cause:?}: {failure:?}"
    );
}
