//! What a forwarder sends to.

use std::time::Duration;

use strongroom_audit_protocol::{Alert, Record};
use strongroom_common::Result;

use crate::search::PAGE_RECORDS;

pub(super) const TIMEOUT: Duration = Duration::from_secs(5);

pub(super) trait Destination: Send + Sync {
    /// The most that [`Destination::send`] takes at once.
    fn max_records(&self) -> usize {
        PAGE_RECORDS
    }

    /// Succeeds only once the other side has them.
    fn send(&self, records: &[Record]) -> Result<()>;

    /// Tells of what the log itself cannot record.
    fn send_emergency(&self, alert: &Alert) -> Result<()>;
}
