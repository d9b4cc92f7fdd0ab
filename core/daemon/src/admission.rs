//! Whose allowance a connection counts against, and which one gives way when there is no room.
//!
//! The kernel names a Unix user at once. A user of another host is known only from a request's token,
//! so their connection starts in the host's allowance and then moves to their own. The host's is
//! shared by strangers: there a newcomer waits instead of being refused, and evicts the oldest.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use strongroom_common::{Hash, Result, Token};
use tokio::sync::Notify;

use crate::{Pace, Peer, Turns};

/// For all hosts together, the connections that wait because they came faster than their host's rate.
const MAX_WAITING: usize = 4096;
/// A look at a token comes before the rate of requests, and may cost a signature's check.
const MAX_LOOKS: u8 = 4;

/// [`Daemon::recognise`](crate::Daemon::recognise).
pub(crate) type Recognise = Arc<dyn Fn(&Token) -> Option<Hash> + Send + Sync>;

/// What one peer may use.
pub(crate) struct Allowance {
    pub(crate) connections: usize,
    pub(crate) connections_of_all: usize,
    /// Each costs a handshake.
    pub(crate) openings_per_second: u32,
    pub(crate) requests_per_second: u32,
    /// Of each connection. It bounds a request's line and headers.
    pub(crate) buffer_bytes: usize,
    /// Over TCP that takes a search of the kernel's tables, during which nobody else is accepted.
    pub(crate) tells_local_users_apart: bool,
}

pub(crate) struct Admission {
    of_each: usize,
    of_all: usize,
    /// Without it a host's users cannot be told apart, and the host is one caller.
    recognise: Option<Recognise>,
    openings: Pace,
    requests: Pace,
    waiting: Turns<()>,
    taken: Mutex<Taken>,
}

#[derive(Default)]
struct Taken {
    next_number: u64,
    count: usize,
    /// Oldest first, each with what tells it to close. None is empty.
    by_peer: HashMap<Peer, BTreeMap<u64, Arc<Notify>>>,
}

impl Taken {
    fn count_of(&self, peer: Peer) -> usize {
        self.by_peer.get(&peer).map_or(0, BTreeMap::len)
    }

    fn insert(&mut self, peer: Peer, number: u64, evicted: Arc<Notify>) {
        self.by_peer.entry(peer).or_default().insert(number, evicted);
        self.count += 1;
    }

    fn remove(&mut self, peer: Peer, number: u64) -> Option<Arc<Notify>> {
        let own = self.by_peer.get_mut(&peer)?;
        let removed = own.remove(&number)?;
        if own.is_empty() {
            self.by_peer.remove(&peer);
        }
        self.count -= 1;
        Some(removed)
    }

    fn evict_oldest_of(&mut self, peer: Peer) -> Option<()> {
        let oldest = *self.by_peer.get(&peer)?.keys().next()?;
        self.remove(peer, oldest).map(|evicted| evicted.notify_one())
    }
}

impl Admission {
    pub(crate) fn new(allowance: &Allowance, recognise: Option<Recognise>) -> Arc<Self> {
        Arc::new(Self {
            of_each: allowance.connections,
            of_all: allowance.connections_of_all,
            recognise,
            openings: Pace::new("connections", allowance.openings_per_second),
            requests: Pace::new("requests", allowance.requests_per_second),
            waiting: Turns::new(MAX_WAITING),
            taken: Mutex::default(),
        })
    }

    /// A new connection's place, which may have to be waited for.
    pub(crate) fn admit(self: &Arc<Self>, peer: Peer) -> Option<impl Future<Output = Option<Place>> + use<>> {
        let wait = self.openings.book(peer, self.is_shared(peer), Instant::now()).ok()?;
        let (at_once, in_line) = match wait.is_zero() {
            true => (Some(self.place(peer)?), None),
            false => (None, Some(self.waiting.take(())?)),
        };
        let admission = self.clone();
        Some(async move {
            let Some(_in_line) = in_line else { return at_once };
            tokio::time::sleep(wait).await;
            admission.place(peer)
        })
    }

    fn is_shared(&self, peer: Peer) -> bool {
        self.recognise.is_some() && matches!(peer, Peer::Host(_))
    }

    fn place(self: &Arc<Self>, peer: Peer) -> Option<Place> {
        let mut taken = self.taken.lock();
        if taken.count_of(peer) >= self.of_each {
            self.is_shared(peer).then(|| taken.evict_oldest_of(peer))??;
        } else if taken.count >= self.of_all {
            let shared = taken.by_peer.iter().filter(|(other, _)| self.is_shared(**other));
            let fullest = *shared.max_by_key(|(_, places)| places.len())?.0;
            taken.evict_oldest_of(fullest)?;
        }
        let (number, evicted) = (taken.next_number, Arc::new(Notify::new()));
        taken.next_number += 1;
        taken.insert(peer, number, evicted.clone());
        Some(Place {
            admission: self.clone(),
            number,
            evicted,
            holder: Mutex::new(Holder { peer, looks: 0 }),
        })
    }
}

/// One connection's part of an allowance, until it is dropped.
pub(crate) struct Place {
    admission: Arc<Admission>,
    number: u64,
    evicted: Arc<Notify>,
    /// Locked before the admission's `taken`.
    holder: Mutex<Holder>,
}

struct Holder {
    peer: Peer,
    looks: u8,
}

impl Place {
    /// Completes when the connection must close.
    pub(crate) async fn evicted(&self) {
        self.evicted.notified().await;
    }

    /// Whose the connection is, now that a request has come with `token`. The first that is recognised decides.
    pub(crate) fn holder(&self, token: impl FnOnce() -> Option<Token>) -> Peer {
        let (admission, mut holder) = (&self.admission, self.holder.lock());
        if let (Peer::Host(host), Some(recognise)) = (holder.peer, &admission.recognise)
            && holder.looks < MAX_LOOKS
            && let Some(token) = token()
        {
            holder.looks += 1;
            let account = recognise(&token).map(|account| Peer::Account(host, account));
            let mut taken = admission.taken.lock();
            if let Some(account) = account.filter(|account| taken.count_of(*account) < admission.of_each)
                && let Some(evicted) = taken.remove(holder.peer, self.number)
            {
                taken.insert(account, self.number, evicted);
                holder.peer = account;
            }
        }
        holder.peer
    }

    /// Counts one of the holder's requests.
    pub(crate) async fn count_request(&self, holder: Peer) -> Result<()> {
        match self.admission.is_shared(holder) {
            true => self.admission.requests.wait(holder).await,
            false => self.admission.requests.book(holder, false, Instant::now()).map(drop),
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.admission.taken.lock().remove(self.holder.get_mut().peer, self.number);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn host(number: u8) -> Peer {
        Peer::Host([192, 0, 2, number].into())
    }

    /// Two connections for each, and five in all. Every token but `false` is someone's.
    fn admission(per_second: u32) -> Arc<Admission> {
        let allowance = Allowance {
            connections: 2,
            connections_of_all: 5,
            openings_per_second: per_second,
            requests_per_second: per_second,
            buffer_bytes: 0,
            tells_local_users_apart: false,
        };
        Admission::new(
            &allowance,
            Some(Arc::new(|token| (token.expose() != "false").then(|| token.digest()))),
        )
    }

    fn show(place: &Place, token: &str) -> Peer {
        place.holder(|| Some(Token::presented(token)))
    }

    fn log_in(admission: &Arc<Admission>, token: &str) -> Place {
        let place = admission.place(host(1)).unwrap();
        show(&place, token);
        place
    }

    fn is_evicted(place: &Place) -> bool {
        place.evicted().now_or_never().is_some()
    }

    #[test]
    fn strangers_and_an_account_past_its_allowance_evict_only_each_other() {
        let admission = admission(1);
        let places =
            ["bob", "ada", "ada", "ada", "false", "false", "false"].map(|who| log_in(&admission, who));
        assert_eq!(places.each_ref().map(is_evicted), [false, false, false, true, true, false, false]);
        drop(places);
        let taken = admission.taken.lock();
        assert!(taken.count == 0 && taken.by_peer.is_empty());
    }

    #[test]
    fn when_all_places_are_taken_the_host_with_most_strangers_gives_way_and_no_account_does() {
        let admission = admission(1);
        let _known = ["ada", "bob"].map(|who| log_in(&admission, who));
        let strangers = [2, 3, 3, 4].map(|number| admission.place(host(number)).unwrap());
        assert_eq!(strangers.each_ref().map(is_evicted), [false, true, false, false]);
        for (place, who) in strangers.iter().zip(["cy", "di", "ed", "flo"]) {
            show(place, who);
        }
        assert!(admission.place(host(5)).is_none());
        assert_eq!(admission.taken.lock().count, 5);
    }

    #[test]
    fn a_unix_user_is_refused_past_their_allowance() {
        let admission = admission(1);
        let places = [(); 3].map(|()| admission.place(Peer::User(7)));
        assert_eq!(places.map(|place| place.as_ref().map(is_evicted)), [Some(false), Some(false), None]);
    }

    #[test]
    fn a_connection_gets_only_a_few_looks_at_its_tokens_and_keeps_its_first_account() {
        let admission = admission(1);
        let (patient, guessing) = (log_in(&admission, "false"), log_in(&admission, "false"));
        assert_eq!(show(&patient, "ada"), show(&patient, "bob"));
        assert!(matches!(patient.holder(|| None), Peer::Account(..)));
        (1..MAX_LOOKS).for_each(|_| assert_eq!(show(&guessing, "false"), host(1)));
        assert_eq!(show(&guessing, "ada"), host(1));
    }

    #[tokio::test]
    async fn one_accounts_rate_is_not_anothers_and_a_hosts_newcomers_wait_for_theirs() {
        let admission = admission(1);
        let [ada, bob] = ["ada", "bob"].map(|who| log_in(&admission, who));
        let request = async |place: &Place| place.count_request(place.holder(|| None)).await.is_ok();
        assert_eq!([request(&ada).await, request(&ada).await, request(&bob).await], [true, false, true]);

        let [first, second] = [(); 2].map(|()| admission.admit(host(2)).unwrap());
        assert!(first.await.is_some() && second.await.is_some());
    }
}
