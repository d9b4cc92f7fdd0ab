//! A request's sender, and the steps that every route takes with them.

use std::sync::Arc;

use axum::extract::{FromRef, FromRequestParts, Request};
use axum::http::request::Parts;
use axum::middleware::Next;
use axum::response::Response;
use rusqlite::Transaction;
use strongroom_audit_protocol::{Action, Event};
use strongroom_common::{Result, Timestamp, Token};
use strongroom_daemon::{Bearer, Json, Peer, Refusal, Reply, Unrecorded, blocking};
use strongroom_keys::Site;
use strongroom_policy::{Caller, Permit, authorize};

use super::limits::Limits;
use crate::actions;
use crate::credentials::Credentials;
use crate::recorder::{AuditEntry, Recorder};
use crate::registry::Registry;
use crate::registry::delegations::{DelegationRow, attributed};
use crate::registry::sessions::{self, Purpose};

/// What every route needs, to identify, limit, authorise and record its caller.
pub(crate) struct Common {
    credentials: Arc<Credentials>,
    registry: Arc<Registry>,
    recorder: Arc<Recorder>,
    limits: Limits,
}

impl Common {
    pub(crate) fn new(
        credentials: Arc<Credentials>,
        registry: Arc<Registry>,
        recorder: Arc<Recorder>,
    ) -> Self {
        Self { credentials, registry, recorder, limits: Limits::new() }
    }
}

/// A request, and whatever it shows of its sender.
pub(super) struct Call {
    common: Arc<Common>,
    pub(super) peer: Peer,
    pub(super) token: Option<Token>,
}

impl<S: Sync> FromRequestParts<S> for Call
where
    Arc<Common>: FromRef<S>,
{
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Reply<Self> {
        let Bearer(token) = Bearer::from_request_parts(parts, &()).await?;
        let peer = Peer::from_request_parts(parts, &()).await?;
        Ok(Self { common: Arc::from_ref(state), peer, token })
    }
}

impl Call {
    pub(super) fn credentials(&self) -> &Credentials {
        &self.common.credentials
    }

    pub(super) fn site(&self) -> &Site {
        &self.common.credentials.site
    }

    pub(super) fn registry(&self) -> &Registry {
        &self.common.registry
    }

    pub(super) fn recorder(&self) -> &Recorder {
        &self.common.recorder
    }

    pub(super) fn limits(&self) -> &Limits {
        &self.common.limits
    }

    /// Answers with what `work` returns, through [`Recorder::audited`].
    pub(super) async fn audited<T: Send + 'static>(
        self,
        action: Action,
        work: impl FnOnce(&Self, &Transaction, &mut AuditEntry) -> Result<T> + Send + 'static,
    ) -> Reply<Json<T>> {
        self.in_turn(move |call| {
            call.recorder().audited(call.peer, action, |db, entry| work(call, db, entry))
        })
        .await
    }

    /// Runs work that waits for the registry's writer. One peer's share of it leaves threads for the data path.
    pub(super) async fn in_turn<T: Send + 'static>(
        self,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Reply<Json<T>> {
        let turn = self.limits().registry_work.wait(self.peer).await;
        blocking(move || {
            let _turn = turn;
            work(&self).map(Json)
        })
        .await
    }

    /// The logged-in account, which also goes into the entry.
    pub(super) fn caller(&self, db: &Transaction, entry: &mut AuditEntry) -> Result<Caller> {
        self.caller_for(Purpose::Anything, db, entry)
    }

    pub(super) fn caller_for(
        &self,
        purpose: Purpose,
        db: &Transaction,
        entry: &mut AuditEntry,
    ) -> Result<Caller> {
        sessions::caller(db, self.token.as_ref(), purpose)
            .inspect(|caller| entry.note(|event| event.by(&caller.name)))
    }

    /// The same for a route that a delegate may use too.
    pub(super) fn caller_or_delegate(
        &self,
        db: &Transaction,
        entry: &mut AuditEntry,
    ) -> Result<(Caller, Option<DelegationRow>)> {
        let (caller, delegation) = sessions::caller_or_delegate(db, self.token.as_ref())?;
        entry.note(|event| attributed(event, &caller.name, delegation.as_ref()));
        Ok((caller, delegation))
    }

    /// The logged-in account, within its rate, before costly work. A refusal is recorded as one of `action`.
    pub(super) async fn logged_in(&self, action: Action) -> Reply<Caller> {
        let (recorder, peer) = (self.common.recorder.clone(), self.peer);
        match self.session() {
            Ok(caller) => {
                self.limits().admin_requests.admit(&caller.name).map(|()| caller).map_err(Refusal::unrecorded)
            }
            Err(failure) => blocking(move || Err(recorder.refuse(peer, Event::now(action), failure))).await,
        }
    }

    /// Asks the rules, about the site as it is now.
    pub(super) fn authorize<R: strongroom_policy::Request>(
        &self,
        caller: &Caller,
        request: R,
    ) -> Result<Permit<R::Grant>> {
        authorize(&self.registry().directory(), caller, Timestamp::now(), request)
    }

    fn session(&self) -> Result<Caller> {
        self.registry().read(|db| sessions::caller(db, self.token.as_ref(), Purpose::Anything))
    }
}

/// Records a request that was refused before its route could.
pub(super) async fn record_early_refusal(call: Call, request: Request, next: Next) -> Response {
    let (method, target) = (request.method().clone(), request.uri().clone());
    let response = next.run(request).await;
    // The message stays out of the record, since a parser's can quote a secret.
    if let Some(Unrecorded(why)) = response.extensions().get() {
        let event =
            Event::now(actions::REFUSED).on(format_args!("{method} {}", target.path())).with("reason", why);
        let record = move || {
            let actor = call.session().ok().map(|caller| caller.name);
            call.recorder().record_rationed(
                call.peer,
                Event { actor, outcome: strongroom_audit_protocol::Outcome::Failed, ..event },
            );
            Ok(())
        };
        // The caller is owed the refusal, whatever becomes of its record.
        let _ = blocking(record).await;
    }
    response
}
