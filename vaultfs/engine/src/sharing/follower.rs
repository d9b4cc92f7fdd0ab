//! Keeps a mount's state up with the commits of others.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use parking_lot::Mutex;
use strongroom_common::bell::Bell;
use strongroom_common::{Failure, FailureKind, Hash, RandomId, Result};
use strongroom_storage::{LEASE_DURATION, LeaseRequest, News, NewsQuery, Storage};
use strongroom_vault_format::{Head, Journal};

use super::hear;
use crate::duplicates::TrustedKeyring;
use crate::epoch_keys::EpochKeys;
use crate::log::{Position, Replayed, check_extends, replay};
use crate::state::State;
use crate::write_lease::overtaken;
use crate::{Notice, OpenOptions};

/// The keyring, the journal and the nodes are fetched apart, and a writer may move on in between.
pub(super) const TRIES: usize = 4;
const PAUSE_AFTER_FAILURE: std::time::Duration = std::time::Duration::from_millis(250);

/// What a cache of the vault must be told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outside {
    /// From now on others may change it. None has yet.
    Expected,
    /// Others have changed it.
    Changed,
}

type Listener = Box<dyn Fn(Outside) + Send + Sync>;

pub(crate) struct Follower {
    pub(crate) state: Arc<State>,
    pub(crate) storage: Arc<dyn Storage>,
    pub(crate) holder: Hash,
    pub(super) options: OpenOptions,
    keys: Arc<EpochKeys>,
    /// Held while catching up, and while following starts or stops.
    known: Mutex<Known>,
    /// A copy that can be read meanwhile.
    head: Mutex<Head>,
    pub(crate) listener: OnceLock<Listener>,
    /// Why it follows no more: what the storage showed was false.
    pub(crate) ended: OnceLock<Failure>,
    pub(crate) bell: Bell,
    /// Whether the last question was answered, and told of another mount.
    hears_of_peers: AtomicBool,
}

struct Known {
    trusted: TrustedKeyring,
    position: Position,
}

impl Follower {
    /// A mount that only reads has no `holder`.
    pub(crate) fn new(
        state: &Arc<State>,
        storage: Arc<dyn Storage>,
        options: OpenOptions,
        (trusted, keys): (TrustedKeyring, Arc<EpochKeys>),
        position: Position,
        holder: Option<Hash>,
    ) -> Arc<Self> {
        let follower = Arc::new(Self {
            state: state.clone(),
            storage,
            holder: holder.unwrap_or_else(|| Hash::of(RandomId::generate().as_bytes())),
            options,
            keys,
            known: Known { trusted, position }.into(),
            head: position.head.into(),
            listener: OnceLock::new(),
            ended: OnceLock::new(),
            bell: Bell::default(),
            hears_of_peers: true.into(),
        });
        state.follower.get_or_init(|| Arc::downgrade(&follower));
        follower
    }

    pub(crate) fn head(&self) -> Head {
        *self.head.lock()
    }

    /// Passes `act` each piece of news, or the lack of it, until its bell is stopped. It follows commits itself.
    pub(crate) fn listen<T>(&self, before: impl Fn() -> T, act: impl Fn(T, &Result<News>)) {
        let mut query = NewsQuery { committed: Some(0), ..NewsQuery::new(self.holder, false) };
        while self.ended.get().is_none() {
            let (context, news) = (before(), hear(&*self.storage, &mut query));
            if self.bell.is_stopped() {
                return;
            }
            self.hears_of_peers.store(news.as_ref().is_ok_and(|news| news.has_peers), Ordering::SeqCst);
            act(context, &news);
            // The next question is the retry.
            if news.and_then(|news| self.follow(&news)).is_err() && !self.bell.pause(PAUSE_AFTER_FAILURE) {
                return;
            }
        }
    }

    pub(super) fn expect_peers(&self) {
        if !self.state.shared.swap(true, Ordering::SeqCst) {
            self.tell(Outside::Expected);
        }
    }

    pub(super) fn follow(&self, news: &News) -> Result<()> {
        let mut known = self.known.lock();
        let has_new_keyring = news.keyring != known.trusted.keyring.digest();
        match has_new_keyring || news.head.is_some_and(|head| head != known.position.head) {
            true => self.advance(&mut known, has_new_keyring),
            false => Ok(()),
        }
    }

    /// Has the lease's holder commit what it has accepted by now, and takes that in.
    pub(crate) fn catch_up_with_holder(&self) -> Result<()> {
        if !self.state.lease.follows() || !self.hears_of_peers.load(Ordering::SeqCst) {
            return Ok(());
        }
        let (began, mut query) =
            (Instant::now(), NewsQuery { awaits: Some(0), ..NewsQuery::new(self.holder, false) });
        loop {
            let news = hear(&*self.storage, &mut query)
                .inspect_err(|_| self.hears_of_peers.store(false, Ordering::SeqCst))?;
            query.awaits = news.requested;
            if news.requested.is_none() || began.elapsed() > LEASE_DURATION {
                return self.follow(&news);
            }
        }
    }

    /// Takes in whatever has been committed by now.
    pub(crate) fn catch_up(&self) -> Result<()> {
        self.advance(&mut self.known.lock(), false)
    }

    /// The same, and any new keyring.
    pub(crate) fn catch_up_fully(&self) -> Result<()> {
        self.advance(&mut self.known.lock(), true)
    }

    /// Takes the lease on the state that it has reached, and passes that to `lead`.
    pub(super) fn acquire(&self, lead: impl FnOnce(RandomId, Position)) -> Result<()> {
        let (known, lease) = (self.known.lock(), RandomId::generate());
        let (head, keyring) = (known.position.head, known.trusted.keyring.digest());
        self.storage.acquire(&LeaseRequest {
            lease,
            holder: self.holder,
            head,
            keyring,
            resumes: true,
            keep_leftovers: false,
            listens: true,
            absent_as: self.options.absent_as(),
        })?;
        lead(lease, known.position);
        Ok(())
    }

    /// Follows again, from this mount's own last commit.
    pub(super) fn resume(&self, position: Position) {
        let mut known = self.known.lock();
        (known.position, *self.head.lock()) = (position, position.head);
        self.state.lease.follow();
    }

    /// Fails while the mount's state is one that others have moved on from, and may have reclaimed.
    pub(crate) fn check_not_overtaken(&self) -> Result<()> {
        if let Ok(lease) = self.state.lease.id()
            && self.storage.renew(lease).is_err_and(|failure| failure.kind() == FailureKind::Conflict)
        {
            self.state.lease.lose(lease, overtaken());
        }
        self.state.lease.loss().map_or(Ok(()), Err)
    }

    /// Follows again after the loss of the lease, from a state that includes `seen`, and that `install` puts in place.
    pub(super) fn rejoin(
        &self,
        seen: Head,
        install: impl FnOnce(Replayed, Position) -> Result<()>,
    ) -> Result<()> {
        let mut known = self.known.lock();
        let trusted = self.fetch_keyring(&known)?;
        let file = self.storage.journal_from(0, 0)?;
        let journal = Journal::verify(&file, self.options.site, &trusted.keyring)?;
        let (replayed, position) = self.replay_afresh(&journal, &trusted, seen)?;
        install(replayed, position)?;
        (known.trusted, known.position, *self.head.lock()) = (trusted, position, position.head);
        self.state.lease.rejoin();
        self.tell(Outside::Changed);
        Ok(())
    }

    /// The mount can never go on.
    pub(super) fn end(&self, failure: Failure) -> Failure {
        self.state.notify(Notice::Damage(failure.clone()));
        self.ended.get_or_init(|| failure).clone()
    }

    fn advance(&self, known: &mut Known, mut with_keyring: bool) -> Result<()> {
        self.ended.get().cloned().map_or(Ok(()), Err)?;
        let mut tries = 1..TRIES;
        while self.state.lease.follows() {
            match self.step(known, with_keyring) {
                Err(failure) if failure.kind() != FailureKind::Integrity => return Err(failure),
                Err(_) if tries.next().is_some() => with_keyring = true,
                Err(failure) => return Err(self.end(failure)),
                Ok(()) => break,
            }
        }
        Ok(())
    }

    /// Also takes in a new keyring's keys.
    fn fetch_keyring(&self, known: &Known) -> Result<TrustedKeyring> {
        let OpenOptions { site, vault, trust, .. } = &self.options;
        let trusted = TrustedKeyring::fetch(&*self.storage, *site, *vault, trust)?;
        if trusted.keyring.digest() != known.trusted.keyring.digest() {
            if let Some((old, new)) = known.trusted.keyring.membership().zip(trusted.keyring.membership()) {
                new.check_includes(old.mark())?;
            }
            trusted.keyring.check_renewals(known.trusted.keyring.renewals())?;
            self.keys.replace_with(EpochKeys::open(&trusted.keyring, &self.options)?);
        }
        Ok(trusted)
    }

    fn step(&self, known: &mut Known, with_keyring: bool) -> Result<()> {
        let (site, before) = (&self.options.site, known.position);
        let trusted = if with_keyring { self.fetch_keyring(known)? } else { known.trusted.clone() };
        // Under a new keyring the whole journal is judged afresh.
        let is_new = trusted.keyring.digest() != known.trusted.keyring.digest();
        let file = self.storage.journal_from(before.first(), if is_new { 0 } else { before.bytes })?;
        let rest = Journal::verify_rest(&file, *site, &trusted.keyring, (before.head, before.packs))?;
        let position = match rest.filter(|_| !is_new) {
            None => {
                self.start_afresh(&Journal::verify(&file, *site, &trusted.keyring)?, &trusted, before.head)?
            }
            Some(commits) => {
                let Some(last) = commits.last() else { return Ok(()) };
                let Replayed { layers: newer, open_data } =
                    replay(&commits, &self.keys, self.state.packs.writer.open_data())?;
                self.state.packs.writer.follow(last.header.packs, open_data)?;
                let mut layers = self.state.layers.write();
                Arc::make_mut(&mut layers.settled).absorb(Arc::unwrap_or_clone(newer.settled));
                (layers.root, layers.totals) = (newer.root, newer.totals);
                Position {
                    head: last.head,
                    packs: last.header.packs,
                    commits: before.commits + commits.len(),
                    bytes: before.bytes + file.len(),
                }
            }
        };
        (known.trusted, known.position, *self.head.lock()) = (trusted, position, position.head);
        self.tell(Outside::Changed);
        Ok(())
    }

    fn replay_afresh(
        &self,
        journal: &Journal,
        trusted: &TrustedKeyring,
        seen: Head,
    ) -> Result<(Replayed, Position)> {
        let (replayed, position) = (replay(journal.commits(), &self.keys, (0, 0))?, Position::of(journal));
        for seen in trusted.keyring.membership().and_then(|group| group.after()).into_iter().chain([seen]) {
            check_extends(position.head, seen, |key| {
                self.state.draft(&replayed.layers, |txn| txn.get(key)).map(|(row, _)| row)
            })?;
        }
        trusted.check_reaches_renewal(position.head).map(|()| (replayed, position))
    }

    fn start_afresh(&self, journal: &Journal, trusted: &TrustedKeyring, seen: Head) -> Result<Position> {
        let (Replayed { layers: newer, open_data }, position) = self.replay_afresh(journal, trusted, seen)?;
        self.state.packs.writer.follow(position.packs, open_data)?;
        let mut layers = self.state.layers.write();
        (layers.root, layers.settled, layers.totals) = (newer.root, newer.settled, newer.totals);
        self.state.note_discarding();
        Ok(position)
    }

    pub(crate) fn tell(&self, what: Outside) {
        self.listener.get().inspect(|listener| listener(what));
    }
}
