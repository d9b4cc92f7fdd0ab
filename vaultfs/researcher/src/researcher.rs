//! The entry point, and the keys that it has unlocked.

use std::cell::Cell;
use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;
use strongroom_api::{Listed, Listing, ListingQuery, Session};
use strongroom_client::{Client, Home};
use strongroom_common::{Dialogue, FailureKind, Result, VaultName, VaultRef};
use strongroom_keys::Identity;
use strongroom_vault_format::HeldDelegation;

use crate::LocalMounts;

/// One user's Strongroom folder, and all that can be done with it.
///
/// It asks for the passphrase only when it must, and then keeps the keys until
/// [`Researcher::forget_keys`]. Its clones share them.
#[derive(Clone)]
pub struct Researcher {
    pub(crate) home: Home,
    pub(crate) dialogue: Arc<dyn Dialogue>,
    pub(crate) mounts: Arc<dyn LocalMounts>,
    pub(crate) has_told_news: Arc<AtomicBool>,
    kept: Arc<Mutex<Kept>>,
}

#[derive(Default)]
struct Kept {
    /// It uses the session in the home folder.
    client: Option<Arc<Client>>,
    /// For opening vaults, each of which has a session of its own.
    identity: Option<Arc<Identity>>,
}

/// The user's keys, with which vaults can be opened without asking for anything.
pub struct Unlocked {
    pub(crate) identity: Arc<Identity>,
    /// For the first vault that is opened. Each has a session of its own, and ends it.
    pub(crate) session: Cell<Option<Session>>,
    /// With this, `identity` is its delegate's.
    pub(crate) delegation: Option<Arc<HeldDelegation>>,
}

impl Unlocked {
    /// With no `session`, a vault gets one that the home folder's vouches for.
    pub fn new(identity: Arc<Identity>, session: Option<Session>) -> Self {
        Self { identity, session: Cell::new(session), delegation: None }
    }

    /// Makes them a delegate's keys, if there is a `delegation`.
    #[must_use]
    pub fn under(self, delegation: Option<Arc<HeldDelegation>>) -> Self {
        Self { delegation, ..self }
    }

    /// The delegation that they are for, if they are a delegate's.
    pub fn delegation(&self) -> Option<&Arc<HeldDelegation>> {
        self.delegation.as_ref()
    }

    /// For handing over to another process.
    pub fn into_parts(self) -> (Arc<Identity>, Option<Session>) {
        (self.identity, self.session.into_inner())
    }
}

impl Researcher {
    /// The folder need not exist yet. Nothing is read or asked for until it is needed.
    pub fn new(home: Home, dialogue: Arc<dyn Dialogue>, mounts: Arc<dyn LocalMounts>) -> Self {
        Self { home, dialogue, mounts, has_told_news: Arc::default(), kept: Arc::default() }
    }

    /// The user's Strongroom folder.
    pub fn home(&self) -> &Home {
        &self.home
    }

    /// The way to the user.
    pub fn dialogue(&self) -> &Arc<dyn Dialogue> {
        &self.dialogue
    }

    /// Asks the main service for a listing, such as that of the user's vaults, groups or shared copies.
    pub fn list(&self, listed: Listed, query: &ListingQuery) -> Result<Listing> {
        self.client()?.list(listed, query)
    }

    /// The same for a listing that an older main service lacks, and then gives `None`.
    pub fn list_if_offered(&self, listed: Listed, query: &ListingQuery) -> Result<Option<Listing>> {
        match self.list(listed, query) {
            Err(failure) if matches!(failure.kind(), FailureKind::Invalid | FailureKind::NotFound) => {
                Ok(None)
            }
            listed => listed.map(Some),
        }
    }

    /// Gets the keys that open vaults. The first time, it asks for the passphrase and any code.
    pub fn unlock(&self) -> Result<Unlocked> {
        let known = self.kept.lock().identity.clone();
        if let Some(identity) = known {
            return Ok(Unlocked::new(identity, None));
        }
        let known = self.kept.lock().client.as_ref().and_then(|client| client.known_identity());
        let person = self.new_client()?;
        known.into_iter().for_each(|identity| person.use_identity(identity));
        let client = Client::with_own_session(&self.home, &person)?;
        let unlocked = Unlocked::new(client.identity()?.clone(), Some(client.session()?));
        self.kept.lock().identity = Some(unlocked.identity.clone());
        Ok(unlocked)
    }

    /// Drops the keys that it keeps. Open vaults and prepared steps have their own.
    pub fn forget_keys(&self) {
        *self.kept.lock() = Kept::default();
    }

    pub(crate) fn client(&self) -> Result<Arc<Client>> {
        let mut kept = self.kept.lock();
        let client = match &kept.client {
            Some(client) => client.clone(),
            None => kept.client.insert(Arc::new(self.new_client()?)).clone(),
        };
        kept.identity.iter().for_each(|identity| client.use_identity(identity.clone()));
        Ok(client)
    }

    /// One with the session that is in the home folder now, which another program may have replaced.
    pub(crate) fn new_client(&self) -> Result<Client> {
        Ok(Client::at_home(self.home.clone(), self.dialogue.clone())?.sharing_news(&self.has_told_news))
    }

    /// The full name of a vault or a group that the user has made.
    pub(crate) fn own(&self, name: &VaultName) -> Result<VaultRef> {
        Ok(VaultRef { owner: Some(self.client()?.profile().account.clone()), name: name.clone() })
    }

    pub(crate) fn notice(&self, line: impl Display) {
        self.dialogue.notice(&line);
    }
}
