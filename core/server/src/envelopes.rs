//! Keeps a long envelope whole in the audit log.

use strongroom_audit_protocol::{Event, MAX_LONG_DETAIL_BYTES};
use strongroom_keys::{Signed, Statement};

use crate::actions;

/// An envelope that is too long for one record, in numbered parts; otherwise nothing.
pub(crate) fn parts<T: Statement>(signed: &Signed<T>) -> Vec<Event> {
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
