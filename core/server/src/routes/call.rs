//! A request's sender, and the steps that every route takes with them.

use std::sync::Arc;

use axum::extract::{FromRequestParts, Request};
use axum::http::request::Parts;
use axum::middleware::Next;
use axum::response::Response;
use rusqlite::Transaction;
use strongroom_audit_protocol::{Action, Event};
use strongroom_common::{Result, Timestamp, Token};
use strongroom_daemon::{Bearer, Json, Peer, Refusal, Reply, Unrecorded, blocking};
use strongroom_policy::{Caller, Permit, authorize};

use crate::actions;
use crate::registry::sessions::{self, Purpose};
use crate::service::{Entry, Service};

/// A request, and whatever it shows of its sender.
pub(super) struct Call {
    pub(super) service: Arc<Service>,
    pub(super) peer: Peer,
    pub(super) token: Option<Token>,
}

impl FromRequestParts<Arc<Service>> for Call {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, service: &Arc<Service>) -> Reply<Self> {
        let Bearer(token) = Bearer::from_request_parts(parts, &()).await?;
        Ok(Self { service: service.clone(), peer: Peer::from_request_parts(parts, &()).await?, token })
    }
}

impl Call {
    /// Answers with what `work` returns, through [`Service::audited`].
    pub(super) async fn audited<T: Send + 'static>(
        self,
        action: Action,
        work: impl FnOnce(&Self, &Transaction, &mut Entry) -> Result<T> + Send + 'static,
    ) -> Reply<Json<T>> {
        self.in_turn(move |call| call.service.audited(call.peer, action, |db, entry| work(call, db, entry)))
            .await
    }

    /// Runs work that waits for the registry's writer. One Unix user's share of it leaves threads for the data path.
    pub(super) async fn in_turn<T: Send + 'static>(
        self,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Reply<Json<T>> {
        let turn = self.service.limits.registry_work.wait(self.peer).await;
        blocking(move || {
            let _turn = turn;
            work(&self).map(Json)
        })
        .await
    }

    /// The logged-in account, which also goes into the entry.
    pub(super) fn caller(&self, db: &Transaction, entry: &mut Entry) -> Result<Caller> {
        self.caller_for(Purpose::Anything, db, entry)
    }

    pub(super) fn caller_for(&self, purpose: Purpose, db: &Transaction, entry: &mut Entry) -> Result<Caller> {
        sessions::caller(db, self.token.as_ref(), purpose)
            .inspect(|caller| entry.note(|event| event.by(&caller.name)))
    }

    /// The logged-in account, within its rate, before costly work. A refusal is recorded as one of `action`.
    pub(super) async fn logged_in(&self, action: Action) -> Reply<Caller> {
        let (service, peer) = (self.service.clone(), self.peer);
        match self.session() {
            Ok(caller) => service
                .limits
                .admin_requests
                .admit(&caller.name)
                .map(|()| caller)
                .map_err(Refusal::unrecorded),
            Err(failure) => blocking(move || Err(service.refuse(peer, Event::now(action), failure))).await,
        }
    }

    /// Asks the rules, about the site as it is now.
    pub(super) fn authorize<R: strongroom_policy::Request>(
        &self,
        caller: &Caller,
        request: R,
    ) -> Result<Permit<R::Grant>> {
        authorize(&self.service.registry.directory(), caller, Timestamp::now(), request)
    }

    fn session(&self) -> Result<Caller> {
        self.service.registry.read(|db| sessions::caller(db, self.token.as_ref(), Purpose::Anything))
    }
}

/// Records a request that was turned away before its route could.
pub(super) async fn record_turned_away(call: Call, request: Request, next: Next) -> Response {
    let (method, target) = (request.method().clone(), request.uri().clone());
    let response = next.run(request).await;
    // The message stays out of the record, since a parser's can quote a secret.
    if let Some(Unrecorded(why)) = response.extensions().get() {
        let event = Event::now(actions::TURNED_AWAY)
            .on(format_args!("{method} {}", target.path()))
            .with("reason", why);
        let record = move || {
            let actor = call.session().ok().map(|caller| caller.name);
            call.service.record_rationed(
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
