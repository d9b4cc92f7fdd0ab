//! Signs changes and sends them.

use std::time::Duration;

use strongroom_api::{AdminAction, MAX_CHANGES, Report, routes};
use strongroom_common::{Context, FailureKind, RandomId, Result, Timestamp};
use strongroom_keys::{Signed, Statement};
use strongroom_policy::Change;
use strongroom_transport::Method;

use crate::Client;
use crate::listing::MAX_ANSWER_BYTES;

/// Long enough for two hosts' clocks to disagree a little.
const ACTION_LIFETIME: Duration = Duration::from_mins(5);
/// As long as the service lets a request take.
const TIMEOUT: Duration = Duration::from_mins(1);

impl Client {
    /// Has all of `changes` made, or none. The report has any refusals.
    pub fn administer(&self, changes: Vec<Change>, dry_run: bool) -> Result<Report> {
        if changes.len() > MAX_CHANGES {
            let message =
                format!("that is {} changes, and the limit is {MAX_CHANGES} at once", changes.len());
            return Err(FailureKind::Invalid.because(message));
        }
        let action = self.sign_fresh(|id, expires| AdminAction { id, expires, dry_run, changes })?;
        let sent = self.call(Method::POST, routes::ADMIN_ACTIONS, |call| {
            call.json(&action).timeout(TIMEOUT).receive_json_up_to(MAX_ANSWER_BYTES)
        });
        match sent {
            Err(failure) if failure.kind() == FailureKind::Unavailable && !dry_run => {
                Err(failure).context(|| "look whether the change was made before you repeat it")
            }
            other => other,
        }
    }

    /// Signs a statement that runs once, given its id and the time at which it expires.
    pub fn sign_fresh<T: Statement>(&self, make: impl FnOnce(RandomId, Timestamp) -> T) -> Result<Signed<T>> {
        // First, so that it does not age at a prompt.
        self.identity().and_then(|_| self.session())?;
        self.sign(&make(RandomId::generate(), Timestamp::now().plus(ACTION_LIFETIME)))
    }

    /// Has one change made, and returns the id under which it is audited.
    pub fn change(&self, change: Change) -> Result<RandomId> {
        self.change_all(vec![change])
    }

    /// The same for several, of which all are made or none.
    pub fn change_all(&self, changes: Vec<Change>) -> Result<RandomId> {
        let mut report = self.administer(changes, false)?;
        report.refusals.pop().map_or(Ok(report.id), |refused| Err(refused.failure))
    }
}
