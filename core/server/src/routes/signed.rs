//! Checks a signed request, and keeps its envelope in the audit log.

use strongroom_common::Result;
use strongroom_keys::{PublicKey, Signed, Statement, Verified};

use super::call::Call;
use crate::recorder::AuditEntry;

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
