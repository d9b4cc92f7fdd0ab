//! Delivers the events that still wait when no mount is left to do it.
//!
//! The courier is a process that holds no key, since the batches are sealed already. It ends when
//! they have all gone. Any command starts it again, as after a reboot.

use std::time::Duration;

use backon::{BlockingRetryable, ExponentialBuilder};
use strongroom_audit_protocol::Backlog;
use strongroom_common::Result;
use strongroom_local::files;

use super::{Spool, WaitingEvents};
use crate::Researcher;

const LOCK: &str = "courier.lock";
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

impl Researcher {
    /// The audit events that are on this computer still.
    pub fn waiting_events(&self) -> Result<WaitingEvents> {
        Spool::of(&self.home)?.waiting()
    }

    /// Tries once to deliver any events that wait.
    pub fn deliver_waiting_events(&self) -> Result<()> {
        if self.has_waiting_events() { self.drain_spool() } else { Ok(()) }
    }

    /// Whether events wait that neither a mount nor a courier is there to deliver.
    pub fn needs_courier(&self) -> Result<bool> {
        Ok(matches!(self.mounts.any_folder(&self.home), Ok(None))
            && self.has_waiting_events()
            && files::try_lock(&self.home.path().join(LOCK))?.is_some())
    }

    /// Returns once no events wait, however long that takes, or once another courier is at work.
    pub fn act_as_courier(&self) -> Result<()> {
        // It looks again with the lock given up, for a batch whose sender had just found it taken.
        while self.has_waiting_events() {
            let Some(_alone) = files::try_lock(&self.home.path().join(LOCK))? else { break };
            // Its last failure only means that the folder has gone, or that a mount has done the work.
            let _ = (|| self.drain_spool())
                .retry(ExponentialBuilder::new().with_max_delay(LONGEST_PAUSE).without_max_times())
                .when(|_| self.has_waiting_events())
                .call();
        }
        Ok(())
    }

    fn has_waiting_events(&self) -> bool {
        Spool::at_home(&self.home).bytes().is_ok_and(|bytes| bytes > 0)
    }

    /// The settings are read each time, since the service may have been away because it has moved.
    fn drain_spool(&self) -> Result<()> {
        Spool::at_home(&self.home).drain(&self.home.profile()?.intake())
    }
}
