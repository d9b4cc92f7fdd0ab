//! The random values that logins sign.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::State;
use parking_lot::Mutex;
use strongroom_api::Challenge;
use strongroom_audit_protocol::Event;
use strongroom_common::{FailureKind, RandomId, Result};
use strongroom_daemon::{Json, Peer, Refusal, Reply};

use super::call::Call;
use crate::actions;

const LIFETIME: Duration = Duration::from_secs(60);
/// Past this many, the oldest ends early.
const MAX_REMEMBERED: usize = 500_000;

#[derive(Default)]
pub(crate) struct Challenges(Mutex<Issued>);

#[derive(Default)]
struct Issued {
    unanswered: HashSet<RandomId>,
    in_order: VecDeque<(RandomId, Instant)>,
}

impl Issued {
    fn forget_old(&mut self, now: Instant) {
        while let Some(&(oldest, issued)) = self.in_order.front()
            && (now.duration_since(issued) >= LIFETIME || self.in_order.len() > MAX_REMEMBERED)
        {
            self.in_order.pop_front();
            self.unanswered.remove(&oldest);
        }
    }
}

impl Challenges {
    fn issue(&self) -> RandomId {
        let (challenge, mut issued, now) = (RandomId::generate(), self.0.lock(), Instant::now());
        issued.unanswered.insert(challenge);
        issued.in_order.push_back((challenge, now));
        issued.forget_old(now);
        challenge
    }

    pub(super) fn take(&self, challenge: RandomId) -> Result<()> {
        let mut issued = self.0.lock();
        issued.forget_old(Instant::now());
        match issued.unanswered.remove(&challenge) {
            true => Ok(()),
            false => {
                Err(FailureKind::LoginRequired.because("the challenge is used up or too old; log in again"))
            }
        }
    }
}

/// Anyone may ask: a random value tells and changes nothing.
pub(super) async fn issue(call: Call, State(challenges): State<Arc<Challenges>>) -> Reply<Json<Challenge>> {
    let limits = call.limits();
    match call.peer {
        // All of a host's users are strangers until they have logged in.
        Peer::Host(_) => limits.hosts_challenges.wait(call.peer).await,
        Peer::User(_) | Peer::Account(..) => limits.own_challenges.admit(&call.peer),
    }
    .map_err(Refusal::unrecorded)?;
    call.in_turn(move |call| {
        call.recorder().record_rationed(call.peer, Event::now(actions::CHALLENGE));
        Ok(Challenge { challenge: challenges.issue() })
    })
    .await
}

#[test]
fn a_challenge_works_once_and_ends_with_age_or_under_a_flood() {
    let challenges = Challenges::default();
    let [flooded, kept, aged] = [(); 3].map(|()| challenges.issue());
    let flood = std::iter::repeat_n((RandomId::generate(), Instant::now()), MAX_REMEMBERED - 2);
    challenges.0.lock().in_order.extend(flood);
    assert_eq!(
        [flooded, kept, kept].map(|challenge| challenges.take(challenge).map_err(|failure| failure.kind())),
        [Err(FailureKind::LoginRequired), Ok(()), Err(FailureKind::LoginRequired)]
    );
    challenges.0.lock().forget_old(Instant::now() + LIFETIME);
    assert_eq!(challenges.take(aged).unwrap_err().kind(), FailureKind::LoginRequired);
}
