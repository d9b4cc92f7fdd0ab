//! Calls to the main service, logging in whenever that is needed.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use strongroom_api::{Session, routes};
use strongroom_common::{Dialogue, FailureKind, Result};
use strongroom_keys::{Identity, Signed, Statement};
use strongroom_transport::{Call, Endpoint, Method};
use strongroom_vault_format::HeldDelegation;

use crate::login::CodeWanted;
use crate::{Home, Profile};

/// One account's connection to the main service.
pub struct Client {
    profile: Profile,
    endpoint: Endpoint,
    pub(crate) source: Source,
    pub(crate) dialogue: Arc<dyn Dialogue>,
    pub(crate) has_told_news: Arc<AtomicBool>,
    /// Whether someone is there to be told that their key is being escrowed.
    pub(crate) escrows_at_login: bool,
    identity: OnceLock<Arc<Identity>>,
    pub(crate) session: Mutex<Option<Session>>,
    pub(crate) code_wanted: Mutex<Option<CodeWanted>>,
}

/// What a client logs in with.
pub(crate) enum Source {
    /// It asks for what it needs, and keeps its session in the home folder.
    Person(Home),
    /// It asks for nothing, and its session stays in memory. The home folder's stands in for a code.
    Unattended(Option<Home>),
    /// The same with a delegate's keys, which need no code.
    Delegate(Arc<HeldDelegation>),
}

impl Client {
    /// Shares the session in `home` with other commands, and asks for the passphrase only if it must.
    pub fn at_home(home: Home, dialogue: Arc<dyn Dialogue>) -> Result<Self> {
        let (profile, session) = (home.profile()?, home.session());
        Ok(Self::new(profile, Source::Person(home), dialogue, OnceLock::new(), session))
    }

    /// Logs in now, with a session of its own that never reaches a disk. `person` asks for the passphrase and any code,
    /// and nothing is asked for later.
    pub fn with_own_session(home: &Home, person: &Self) -> Result<Self> {
        let resumed = Self::resumed(home, person.identity()?.clone(), None, person.dialogue.clone())?;
        let client = Self { escrows_at_login: true, ..resumed.sharing_news(&person.has_told_news) };
        match client.session() {
            Err(failure) if failure.kind() == FailureKind::CodeRequired => {
                person.log_in_with_code(routes::SESSION, None).and_then(|_| client.session())
            }
            other => other,
        }?;
        Ok(Self { escrows_at_login: false, ..client })
    }

    /// Logs in with the new identity that a recovery has been delivered to, which retires the old one.
    pub fn claim(
        home: &Home,
        dialogue: Arc<dyn Dialogue>,
        identity: Arc<Identity>,
        has_told_news: &Arc<AtomicBool>,
    ) -> Result<Self> {
        let client =
            Self::new(home.profile()?, Source::Person(home.clone()), dialogue, identity.into(), None)
                .sharing_news(has_told_news);
        *client.session.lock() = Some(client.log_in_in_person(routes::CLAIM, None)?);
        Ok(client)
    }

    /// Goes on, in another process, from what [`Client::with_own_session`] made.
    pub fn resumed(
        home: &Home,
        identity: Arc<Identity>,
        session: Option<Session>,
        dialogue: Arc<dyn Dialogue>,
    ) -> Result<Self> {
        Ok(Self::new(
            home.profile()?,
            Source::Unattended(Some(home.clone())),
            dialogue,
            identity.into(),
            session,
        ))
    }

    /// Makes a [resumed](Client::resumed) client a delegate's, if there is a `delegation`.
    #[must_use]
    pub fn under(self, delegation: Option<Arc<HeldDelegation>>) -> Self {
        Self { source: delegation.map_or(self.source, Source::Delegate), ..self }
    }

    /// The delegation that it works under, in which case its identity is the delegate's.
    pub fn delegation(&self) -> Option<&Arc<HeldDelegation>> {
        if let Source::Delegate(held) = &self.source { Some(held) } else { None }
    }

    /// Needs no home folder, and so cannot log in to an account that has a second factor.
    pub fn without_home(profile: Profile, identity: Arc<Identity>, dialogue: Arc<dyn Dialogue>) -> Self {
        Self::new(profile, Source::Unattended(None), dialogue, identity.into(), None)
    }

    fn new(
        profile: Profile,
        source: Source,
        dialogue: Arc<dyn Dialogue>,
        identity: OnceLock<Arc<Identity>>,
        session: Option<Session>,
    ) -> Self {
        let endpoint = profile.endpoint();
        Self {
            profile,
            endpoint,
            escrows_at_login: matches!(source, Source::Person(..)),
            source,
            dialogue,
            has_told_news: Arc::default(),
            identity,
            session: Mutex::new(session),
            code_wanted: Mutex::default(),
        }
    }

    /// Of the clients that share `has_told`, only the first to log in passes on the site's announcements and warnings.
    #[must_use]
    pub fn sharing_news(self, has_told: &Arc<AtomicBool>) -> Self {
        Self { has_told_news: has_told.clone(), ..self }
    }

    /// Who the user is, and where.
    pub fn profile(&self) -> &Profile {
        &self.profile
    }

    /// The way to the user.
    pub fn dialogue(&self) -> &Arc<dyn Dialogue> {
        &self.dialogue
    }

    /// The user's keys, if they have been unlocked.
    pub fn known_identity(&self) -> Option<Arc<Identity>> {
        self.identity.get().cloned()
    }

    /// Spares the user a prompt, with keys that they have unlocked for something else.
    pub fn use_identity(&self, identity: Arc<Identity>) {
        self.identity.get_or_init(|| identity);
    }

    /// The user's keys.
    pub fn identity(&self) -> Result<&Arc<Identity>> {
        match (self.identity.get(), &self.source) {
            (Some(identity), _) => Ok(identity),
            (None, Source::Person(home)) => {
                let identity = home.unlock(&self.dialogue, &self.profile.account)?;
                Ok(self.identity.get_or_init(|| Arc::new(identity)))
            }
            (None, _) => unreachable!("an unattended client starts with its identity"),
        }
    }

    /// Signs a statement for the user's site.
    pub fn sign<T: Statement>(&self, statement: &T) -> Result<Signed<T>> {
        Signed::sign(statement, self.profile.site.id(), &self.identity()?.signing)
    }

    /// Starts a request that shows no session.
    pub fn anonymous(&self, method: Method, path: &str) -> Call<'_> {
        self.endpoint.call(method, path)
    }

    /// Makes a request in a session. If that has ended, logs in and calls `send` again.
    pub fn call<'a, T>(
        &'a self,
        method: Method,
        path: &str,
        send: impl Fn(Call<'a>) -> Result<T>,
    ) -> Result<T> {
        let session = self.session()?;
        match send(self.endpoint.call(method.clone(), path).bearer(&session.token)) {
            Err(failure)
                if matches!(failure.kind(), FailureKind::LoginRequired | FailureKind::CodeRequired) =>
            {
                // Another thread may have replaced it already.
                self.session.lock().take_if(|current| current.token.digest() == session.token.digest());
                send(self.endpoint.call(method, path).bearer(&self.session()?.token))
            }
            outcome => outcome,
        }
    }

    /// The current session, after logging in if there is none.
    pub fn session(&self) -> Result<Session> {
        let mut current = self.session.lock();
        if let Some(session) = &*current {
            return Ok(session.clone());
        }
        Ok(current.insert(self.log_in()?).clone())
    }

    /// Logs in, and only then ends any earlier session, so that a refusal costs nothing.
    pub fn log_in_afresh(&self) -> Result<Session> {
        let new = self.log_in()?;
        let earlier = self.session.lock().replace(new.clone());
        earlier.map_or(Ok(()), |earlier| self.end(&earlier)).map(|()| new)
    }

    /// Ends the session, if there is one. It is forgotten only once the service has ended it.
    pub fn log_out(&self) -> Result<()> {
        let mut current = self.session.lock();
        current.as_ref().map_or(Ok(()), |session| self.end(session))?;
        *current = None;
        self.keep(None)
    }

    fn end(&self, session: &Session) -> Result<()> {
        match self.anonymous(Method::DELETE, routes::SESSION).bearer(&session.token).send() {
            Err(failure) if failure.kind() == FailureKind::LoginRequired => Ok(()),
            ended => ended,
        }
    }

    /// Like [`Client::log_out`], but forgets the session even if the service cannot end it.
    pub fn forget_session(&self) -> Result<()> {
        let ended = self.log_out();
        self.keep(None).and(ended)
    }

    pub(crate) fn keep(&self, session: Option<&Session>) -> Result<()> {
        match &self.source {
            Source::Person(home) => home.keep_session(session),
            Source::Unattended(_) | Source::Delegate(_) => Ok(()),
        }
    }
}
