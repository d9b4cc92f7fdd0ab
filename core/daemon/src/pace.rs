//! A rate that is kept by making callers wait, in the order in which they came.
//!
//! Where strangers share an allowance, a refusal would go to whoever asks least often.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use strongroom_common::Result;

use crate::Peer;
use crate::throttle::{TRACKED_CALLERS, too_many};

/// A second's worth needs no wait.
const BURST: Duration = Duration::from_secs(1);
/// Well within any client's patience.
const LONGEST_WAIT: Duration = Duration::from_millis(2500);

/// So many a second for each peer.
pub struct Pace {
    what: &'static str,
    interval: Duration,
    /// When all that each peer has booked will have been paid for.
    booked_until: Mutex<HashMap<Peer, Instant>>,
}

impl Pace {
    /// Refusals call the thing counted `what`.
    pub fn new(what: &'static str, per_second: u32) -> Self {
        Self { what, interval: Duration::from_secs(1) / per_second.max(1), booked_until: Mutex::default() }
    }

    /// Waits for the peer's next turn, unless that is seconds away.
    pub async fn wait(&self, peer: Peer) -> Result<()> {
        let wait = self.book(peer, true, Instant::now())?;
        if !wait.is_zero() {
            tokio::time::sleep(wait).await;
        }
        Ok(())
    }

    /// Takes the peer's next turn, and says how long it is until then. A refusal takes none.
    pub(crate) fn book(&self, peer: Peer, may_wait: bool, now: Instant) -> Result<Duration> {
        let mut all = self.booked_until.lock();
        if all.len() > TRACKED_CALLERS {
            all.retain(|_, until| *until > now);
        }
        let booked = all.entry(peer).or_insert(now);
        let until = now.max(*booked) + self.interval;
        let wait = until.saturating_duration_since(now + BURST);
        if wait > if may_wait { LONGEST_WAIT } else { Duration::ZERO } {
            return Err(too_many(self.what));
        }
        *booked = until;
        Ok(wait)
    }
}

#[test]
fn past_its_burst_a_peer_waits_in_line_until_the_line_is_too_long() {
    let (pace, now, peer) = (Pace::new("tries", 2), Instant::now(), Peer::User(1));
    let book = |peer, may_wait, now| pace.book(peer, may_wait, now).ok().map(|wait| wait.as_millis());
    assert_eq!([(); 3].map(|()| book(peer, false, now)), [Some(0), Some(0), None]);
    let waits = [(); 6].map(|()| book(peer, true, now));
    assert_eq!(waits, [Some(500), Some(1000), Some(1500), Some(2000), Some(2500), None]);
    assert_eq!(book(Peer::User(2), false, now), Some(0));
    assert_eq!(book(peer, false, now + Duration::from_secs(3)), Some(0));
}
