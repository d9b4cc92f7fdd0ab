//! Refusals, and the wording that they share.

use strongroom_common::{AccountName, Failure, FailureKind, Result};

/// Room for a post-quantum stanza.
const MAX_ITEM_BYTES: usize = 16 << 10;

pub(super) fn denied(why: impl Into<String>) -> Failure {
    FailureKind::Denied.because(why)
}

pub(super) fn require(holds: bool, otherwise: impl Into<String>) -> Result<()> {
    if holds { Ok(()) } else { Err(denied(otherwise)) }
}

/// One person's oversized file must not make another's page too large to fetch.
pub(super) fn check_size(what: &str, bytes: usize) -> Result<()> {
    match bytes {
        ..=MAX_ITEM_BYTES => Ok(()),
        _ => Err(FailureKind::Invalid.because(format!("{what} is at most {MAX_ITEM_BYTES} bytes"))),
    }
}

pub(super) fn names<'n>(names: impl IntoIterator<Item = &'n AccountName>) -> String {
    names.into_iter().map(AccountName::as_str).collect::<Vec<_>>().join(", ")
}
