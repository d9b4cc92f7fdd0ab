//! The alert that the log's own disk is low.

use strongroom_audit_protocol::Event;
use strongroom_common::{Result, size};

use crate::alerts;
use crate::log::Log;

#[derive(Default)]
pub(crate) struct DiskWatch {
    was_low: bool,
    /// It waits here while the disk is too full to take it.
    unrecorded: Option<Event>,
}

impl DiskWatch {
    pub(crate) fn check(&mut self, log: &Log, percent: u8) -> Result<()> {
        let room = log.ballast.adjust()?;
        // It must recover by a margin, or a disk at the mark would be reported again and again.
        let is_low = room.is_below(percent.saturating_add(self.was_low.into()));
        if !std::mem::replace(&mut self.was_low, is_low) && is_low {
            let message = format!("The audit log's disk was down to {} free.", size::show(room.free));
            self.unrecorded = Some(alerts::to_event(&alerts::DISK_LOW.about(alerts::THE_LOG, message, None)));
        }
        self.unrecorded.clone().map(|event| log.record(event)).transpose().map(|_| self.unrecorded = None)
    }
}
