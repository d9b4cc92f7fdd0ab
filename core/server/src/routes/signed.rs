//! Checks a signed request, and keeps its envelope in the audit log.

use std::time::Duration;

use strongroom_common::Result;
use strongroom_keys::{PublicKey, Signed, Statement, Verified};

use super::call::Call;
use crate::recorder::AuditEntry;

/// How far a signer's clock may be ahead.
pub(super) const CLOCK_ALLOWANCE: Duration = Duration::from_mins(10);

/// A signature that does not hold is a security violation.
pub(super) fn verify<T: Statement>(
    call: &Call,
    entry: &mut AuditEntry,
    signed: &Signed<T>,
    key: &PublicKey,
) -> Result<Verified<T>> {
    entry.note(|event| event.with_long("signed", signed.to_json()));
    entry.authentic(signed.verify(call.site().id(), key))
}
