//! What one Unix user, or one host, may ask of the service.
//!
//! No allowance is shared between users, and each refills, so nobody can lock another out.

use strongroom_common::AccountName;
use strongroom_daemon::{Noise, Peer, Throttle, Turns};

const REQUESTS_AT_ONCE: usize = 4;

pub(crate) struct Limits {
    pub(crate) deliveries: Turns<Peer>,
    /// Shared as `web_requests` is.
    pub(crate) all_deliveries: Turns<bool>,
    /// Apart from deliveries, so that queries do not stall intake.
    pub(crate) auditor_requests: Turns<Peer>,
    /// For all hosts together, and for all Unix users, so that the network cannot take every thread.
    pub(crate) web_requests: Turns<bool>,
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
            deliveries: Turns::new(2 * REQUESTS_AT_ONCE),
            all_deliveries: Turns::new(4 * REQUESTS_AT_ONCE),
            auditor_requests: Turns::new(REQUESTS_AT_ONCE),
            web_requests: Turns::new(2 * REQUESTS_AT_ONCE),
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
