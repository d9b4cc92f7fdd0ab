//! What one Unix user, or one host, may ask of the service.
//!
//! No rate is shared between users, and each refills, so nobody can lock another out.

use strongroom_common::AccountName;
use strongroom_daemon::{Noise, Peer, Throttle};

use crate::lane::Lane;

pub(crate) struct Limits {
    pub(crate) deliveries: Lane,
    /// Apart from deliveries, so that queries do not stall intake.
    pub(crate) auditor_requests: Lane,
    pub(crate) passwords: Throttle<Peer>,
    pub(crate) passwords_per_name: Throttle<(Peer, AccountName)>,
    /// Only someone who has the password gets as far as using these up.
    pub(crate) codes: Throttle<AccountName>,
    pub(crate) checkpoints: Throttle<Peer>,
    pub(crate) queries: Throttle<Peer>,
    pub(crate) commit_questions: Throttle<Peer>,
    pub(crate) noise: Noise,
}

impl Limits {
    pub(crate) fn new() -> Self {
        Self {
            deliveries: Lane::new(8),
            auditor_requests: Lane::new(4),
            passwords: Throttle::new("logins and enrolments", 30, 30),
            passwords_per_name: Throttle::new("tries for this auditor", 6, 12),
            codes: Throttle::new("one-time codes", 1, 10),
            checkpoints: Throttle::new("checkpoints", 2400, 1200),
            queries: Throttle::new("queries", 1200, 600),
            commit_questions: Throttle::new("openings of a vault", 1200, 600),
            noise: Noise::new(2, 20),
        }
    }
}
