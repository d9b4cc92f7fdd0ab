//! Calls to the main service, logging in whenever that is needed.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use strongroom_api::{Challenge, Login, Session, routes};
use strongroom_common::passphrase::PassphraseSource;
use strongroom_common::{FailureKind, Result};
use strongroom_keys::{Identity, Service, Signed, Statement};
use strongroom_transport::{Call, Endpoint, Method};

use crate::{Home, Profile};

/// One account's connection to the main service.
pub struct Client {
    profile: Profile,
    endpoint: Endpoint,
    /// Where the identity and the session are kept, unless both are in memory only.
    home: Option<(Home, PassphraseSource)>,
    identity: OnceLock<Arc<Identity>>,
    session: Mutex<Option<Session>>,
}

impl Client {
    /// Shares the session in `home` with other commands, and asks for the passphrase only if it must.
    pub fn at_home(home: Home, passphrase: PassphraseSource) -> Result<Self> {
        let (profile, session) = (home.profile()?, home.session());
        Ok(Self::new(profile, Some((home, passphrase)), OnceLock::new(), session))
    }

    /// Has a session of its own, which never reaches a disk.
    pub fn private(profile: Profile, identity: Arc<Identity>) -> Self {
        Self::new(profile, None, identity.into(), None)
    }

    fn new(
        profile: Profile,
        home: Option<(Home, PassphraseSource)>,
        identity: OnceLock<Arc<Identity>>,
        session: Option<Session>,
    ) -> Self {
        let endpoint = Endpoint::unix("the main service", &profile.socket);
        Self { profile, endpoint, home, identity, session: Mutex::new(session) }
    }

    /// Who the user is, and where.
    pub fn profile(&self) -> &Profile {
        &self.profile
    }

    /// The user's keys.
    pub fn identity(&self) -> Result<&Arc<Identity>> {
        match (self.identity.get(), &self.home) {
            (Some(identity), _) => Ok(identity),
            (None, Some((home, passphrase))) => {
                let identity = home.unlock(passphrase, &self.profile.account)?;
                Ok(self.identity.get_or_init(|| Arc::new(identity)))
            }
            (None, None) => unreachable!("a client has an identity or a home"),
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
            Err(failure) if failure.kind() == FailureKind::LoginRequired => {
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
        // Unlocked first, since a challenge does not wait for a slow typist.
        self.identity()?;
        let Challenge { challenge } = self.anonymous(Method::POST, routes::CHALLENGES).receive_json()?;
        let login = self.sign(&Login { account: self.profile.account.clone(), challenge })?;
        let session: Session = self.anonymous(Method::POST, routes::SESSION).json(&login).receive_json()?;
        // With a false grant the audit service would refuse every event of this user's.
        let site = &self.profile.site;
        let grant = session.grant.verify(site.id(), &site.service(Service::Main).signing_key)?;
        if grant.account != self.profile.account || grant.key != self.identity()?.public().signing_key {
            return Err(
                FailureKind::Integrity.because("the main service's grant is for another account or key")
            );
        }
        self.keep(Some(&session))?;
        Ok(current.insert(session).clone())
    }

    /// Ends the session, if there is one. It is forgotten only once the service has ended it.
    pub fn log_out(&self) -> Result<()> {
        let mut current = self.session.lock();
        if let Some(session) = &*current {
            match self.anonymous(Method::DELETE, routes::SESSION).bearer(&session.token).send() {
                Err(failure) if failure.kind() != FailureKind::LoginRequired => return Err(failure),
                _ => *current = None,
            }
        }
        self.keep(None)
    }

    fn keep(&self, session: Option<&Session>) -> Result<()> {
        self.home.as_ref().map_or(Ok(()), |(home, _)| home.keep_session(session))
    }
}
