//! Assertions that the tests of several crates share.

use std::fmt::Display;

/// Asserts that `outcome` is an error whose message has `cause` in it.
#[track_caller]
pub fn assert_fails_with<T, E: Display>(outcome: Result<T, E>, cause: &str) {
    let Err(refusal) = outcome else { panic!("nothing was refused, for {cause:?} or any other cause") };
    assert!(refusal.to_string().contains(cause), "it was refused, but not for {cause:?}: {refusal}");
}
