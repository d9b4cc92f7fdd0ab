//! What one Unix user, one sender on another host, or the rest of that host may ask of the service.
//!
//! No rate is shared between users, and each refills, so nobody can lock another out.

use std::sync::Arc;

use strongroom_daemon::{Peer, Throttle};

use crate::concurrency::ConcurrencyLimit;

/// Those that apply before a request reaches its handler, which may have rates of its own.
pub(crate) struct Limits {
    pub(crate) deliveries: ConcurrencyLimit,
    /// Apart from deliveries, so that queries do not stall intake.
    pub(crate) auditor_requests: ConcurrencyLimit,
    /// Apart from both, since a mount waits for the answer.
    pub(crate) commit_questions: ConcurrencyLimit,
    pub(crate) checkpoints: Throttle<Peer>,
}

impl Limits {
    pub(crate) fn new() -> Self {
        Self {
            deliveries: ConcurrencyLimit::new(8),
            auditor_requests: ConcurrencyLimit::new(4),
            commit_questions: ConcurrencyLimit::new(2),
            checkpoints: Throttle::new("checkpoints", 2400, 1200),
        }
    }

    pub(crate) fn around<P>(self: &Arc<Self>, part: &Arc<P>) -> Limited<P> {
        (self.clone(), part.clone())
    }
}

/// A route's state: the limits, and the one part of the service that its handler uses.
pub(crate) type Limited<P> = (Arc<Limits>, Arc<P>);
