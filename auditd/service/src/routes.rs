//! Every route but the console's. None changes or removes a record.

use std::sync::Arc;

use axum::Router;
use axum::extract::{self, DefaultBodyLimit, FromRequest, State};
use axum::routing::{get, post};
use strongroom_audit_protocol::report::SummaryRequest;
use strongroom_audit_protocol::{
    CommitAnswer, CommitRequest, Delivery, Enclosed, Extension, ExtensionQuery, MAX_DELIVERY_BYTES,
    OrderAnswer, OrderQuestion, Receipt, Request, decrypt_message, encrypt_message,
};
use strongroom_common::{Context, FailureKind, Result};
use strongroom_daemon::{Body, Json, Peer, Query, Reply, blocking};
use strongroom_keys::Signed;

use crate::access::login::{self, Logins};
use crate::access::manage;
use crate::intake::Intake;
use crate::limits::{Limited, Limits};
use crate::log::Log;
use crate::newest_commit::CommitQuestions;
use crate::recorder::Recorder;
use crate::{alerts, evidence, later_changes, orders, proofs, query, report};

/// Those that users' clients and the main service call.
pub(crate) fn for_senders(
    limits: &Arc<Limits>,
    recorder: &Arc<Recorder>,
    intake: &Arc<Intake>,
    commits: &Arc<CommitQuestions>,
) -> Router {
    let deliver = post(deliver).layer(DefaultBodyLimit::max(MAX_DELIVERY_BYTES));
    Router::new()
        .route(Delivery::ROUTE, deliver.with_state(limits.around(intake)))
        .route(CommitRequest::ROUTE, post(tell_newest_commit).with_state(limits.around(commits)))
        .route(OrderQuestion::ROUTE, post(tell_of_order).with_state(limits.around(&recorder.log)))
        .route(Extension::ROUTE, get(tell_checkpoint).with_state(limits.around(&recorder.log)))
        .route(SummaryRequest::ROUTE, post(tell_summary).with_state(limits.around(recorder)))
        .merge(Encrypted { limits, log: &recorder.log }.route(recorder, later_changes::answer))
}

pub(crate) fn for_auditors(limits: &Arc<Limits>, recorder: &Arc<Recorder>, logins: &Arc<Logins>) -> Router {
    let encrypted = Encrypted { limits, log: &recorder.log };
    Router::new()
        .merge(encrypted.route(logins, Logins::enroll))
        .merge(encrypted.route(logins, Logins::login))
        .merge(encrypted.route(recorder, login::logout))
        .merge(encrypted.route(recorder, manage::list))
        .merge(encrypted.route(recorder, manage::change))
        .merge(encrypted.route(recorder, query::start))
        .merge(encrypted.route(recorder, query::read_page))
        .merge(encrypted.route(recorder, evidence::make))
        .merge(encrypted.route(recorder, report::make))
        .merge(encrypted.route(recorder, alerts::list))
        .merge(encrypted.route(recorder, alerts::acknowledge))
}

async fn deliver(
    State((limits, intake)): State<Limited<Intake>>,
    peer: Peer,
    http: extract::Request,
) -> Reply<Json<Signed<Receipt>>> {
    let store = move |Body(body)| {
        let delivery = Delivery::decode(&body)?;
        drop(body);
        intake.deliver(peer, &delivery).map(Json)
    };
    limits.deliveries.run_with_body(peer, Body::from_request(http, &()), store).await
}

async fn tell_newest_commit(
    State((limits, commits)): State<Limited<CommitQuestions>>,
    peer: Peer,
    Json(request): Json<CommitRequest>,
) -> Reply<Json<Signed<CommitAnswer>>> {
    limits.commit_questions.run(peer, move || commits.answer(peer, &request).map(Json)).await
}

async fn tell_of_order(
    State((limits, log)): State<Limited<Log>>,
    peer: Peer,
    Json(question): Json<OrderQuestion>,
) -> Reply<Json<Signed<OrderAnswer>>> {
    limits.checkpoints.admit(&peer)?;
    limits.auditor_requests.run(peer, move || orders::answer(&log, question).map(Json)).await
}

async fn tell_checkpoint(
    State((limits, log)): State<Limited<Log>>,
    peer: Peer,
    Query(ExtensionQuery { from }): Query<ExtensionQuery>,
) -> Reply<Json<Extension>> {
    limits.checkpoints.admit(&peer)?;
    blocking(move || proofs::extension(&log, from).map(Json)).await
}

async fn tell_summary(
    State((limits, recorder)): State<Limited<Recorder>>,
    peer: Peer,
    Json(request): Json<Signed<SummaryRequest>>,
) -> Reply<Vec<u8>> {
    limits.auditor_requests.run(peer, move || report::for_super_admin(&recorder, peer, &request)).await
}

/// Makes the routes whose requests are encrypted to the log's key.
struct Encrypted<'a> {
    limits: &'a Arc<Limits>,
    log: &'a Arc<Log>,
}

impl Encrypted<'_> {
    /// The route that decrypts an `R`, has `answer` deal with it by means of `part`, and encrypts the result.
    fn route<P: Send + Sync + 'static, R: Request + 'static>(
        &self,
        part: &Arc<P>,
        answer: fn(&P, Peer, R) -> Result<R::Answer>,
    ) -> Router {
        let (limits, log, part) = (self.limits.clone(), self.log.clone(), part.clone());
        // The body is small, and is read outside the turn, so that a slow one holds up nobody on its host.
        let handler = move |peer: Peer, Body(body): Body| async move {
            let work = move || {
                let Enclosed { route, request, reply_to } = decrypt_message(&body, &log.identity.decryption)
                    .context(|| "this audit service cannot read the request")?;
                if route != R::ROUTE {
                    return Err(FailureKind::Invalid.because("the request was made for another route"));
                }
                encrypt_message(&answer(&part, peer.origin(), request)?, &reply_to)
            };
            limits.auditor_requests.run(peer.origin(), work).await
        };
        Router::new().route(R::ROUTE, post(handler))
    }
}
