//! How often, and how many at once, one caller may call each kind of route.

use strongroom_common::{AccountName, HostName};
use strongroom_daemon::{Pace, Peer, Throttle, Turns};

/// An account, and whether it is its delegates that ask. They must not use up the person's own allowance.
pub(super) type VaultUser = (AccountName, bool);

pub(super) struct Limits {
    pub(super) registrations: Throttle<Peer>,
    pub(super) own_challenges: Throttle<Peer>,
    /// So fast that one for each of the host's connections takes half a second.
    pub(super) hosts_challenges: Pace,
    /// Only the holder of the account's key gets as far as using these up.
    pub(super) logins: Throttle<(Peer, AccountName)>,
    /// Reading a journal verifies all of it.
    pub(super) journals: Throttle<VaultUser>,
    pub(super) codes: Throttle<AccountName>,
    /// An app that waits asks every few seconds.
    pub(super) prospects: Throttle<Peer>,
    /// Changes, listings and questions.
    pub(super) admin_requests: Throttle<AccountName>,
    pub(super) host_reports: Throttle<HostName>,
    pub(super) large_bodies: Turns<VaultUser>,
    pub(super) large_answers: Turns<VaultUser>,
    pub(super) pack_answers: Turns<VaultUser>,
    pub(super) action_bodies: Turns<AccountName>,
    /// Their senders are known only afterwards.
    pub(super) escrow_bodies: Turns<Peer>,
    pub(super) registry_work: Turns<Peer>,
}

impl Limits {
    pub(super) fn new() -> Self {
        Self {
            registrations: Throttle::new("registrations", 60, 200),
            own_challenges: Throttle::new("logins", 600, 600),
            hosts_challenges: Pace::new("logins", 2000),
            logins: Throttle::new("logins", 600, 600),
            journals: Throttle::new("openings of a vault", 600, 600),
            codes: Throttle::new("one-time codes", 1, 10),
            prospects: Throttle::new("questions about new keys", 120, 120),
            admin_requests: Throttle::new("requests", 1200, 1200),
            host_reports: Throttle::new("reports", 1800, 1800),
            large_bodies: Turns::new(16),
            large_answers: Turns::new(16),
            pack_answers: Turns::new(32),
            action_bodies: Turns::new(1),
            escrow_bodies: Turns::new(8),
            registry_work: Turns::new(8),
        }
    }
}
