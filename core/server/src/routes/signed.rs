//! Checks a signed request, and keeps its envelope in the audit log.

use strongroom_audit_protocol::{Event, MAX_LONG_DETAIL_BYTES};
use strongroom_common::{Context, FailureKind, Result};
use strongroom_keys::{PublicKey, Signed, Statement, Verified};

use super::Call;
use crate::actions;
use crate::service::Entry;

/// A signature that does not hold is a security violation.
pub(super) fn verify<T: Statement>(
    call: &Call,
    entry: &mut Entry,
    signed: &Signed<T>,
    key: &PublicKey,
) -> Result<Verified<T>> {
    entry.note(|event| event.with_long("signed", signed.to_json()));
    signed.verify(call.service.site.id(), key).or_else(|failure| match failure.kind() {
        FailureKind::Integrity => {
            entry.event.action = actions::VIOLATION;
            Err(failure.with_kind(FailureKind::Denied))
                .context(|| "refused and recorded as a security violation")
        }
        _ => Err(failure),
    })
}

/// An envelope that is too long for one record, in numbered parts; otherwise nothing.
pub(super) fn parts<T: Statement>(signed: &Signed<T>) -> Vec<Event> {
    let json = signed.to_json();
    // A verified envelope is ASCII, so it can be cut anywhere.
    let parts = json.as_bytes().chunks(MAX_LONG_DETAIL_BYTES);
    let count = parts.len();
    let event = |(index, part)| {
        let event = Event::now(actions::SIGNATURE).with("part", format_args!("{}/{count}", index + 1));
        event.with_long("signed", String::from_utf8_lossy(part).into_owned())
    };
    parts.enumerate().filter(|_| count > 1).map(event).collect()
}
