//! Every route but the console's. None changes or removes a record.

use std::sync::Arc;

use axum::Router;
use axum::extract::{self, DefaultBodyLimit, FromRequest, State};
use axum::routing::{get, post};
use strongroom_audit_protocol::report::SummaryRequest;
use strongroom_audit_protocol::{
    CommitAnswer, CommitRequest, Delivery, Enclosed, Extension, ExtensionQuery, MAX_DELIVERY_BYTES, Receipt,
    Request, decrypt_message, encrypt_message,
};
use strongroom_common::{Context, FailureKind, Result};
use strongroom_daemon::{Body, Json, Peer, Query, Reply, blocking};
use strongroom_keys::Signed;

use crate::access::{login, manage};
use crate::service::Service;
use crate::{alerts, intake, newest_commit, proofs, query, report};

type Routes = Router<Arc<Service>>;

pub(crate) fn all(service: Arc<Service>) -> Router {
    Router::new()
        .route(Delivery::ROUTE, post(deliver).layer(DefaultBodyLimit::max(MAX_DELIVERY_BYTES)))
        .route(CommitRequest::ROUTE, post(tell_newest_commit))
        .route(Extension::ROUTE, get(tell_checkpoint))
        .route(SummaryRequest::ROUTE, post(tell_summary))
        .merge(for_auditors(login::enroll))
        .merge(for_auditors(login::login))
        .merge(for_auditors(login::logout))
        .merge(for_auditors(manage::list))
        .merge(for_auditors(manage::change))
        .merge(for_auditors(query::start))
        .merge(for_auditors(query::read_page))
        .merge(for_auditors(proofs::evidence))
        .merge(for_auditors(report::make))
        .merge(for_auditors(alerts::list))
        .merge(for_auditors(alerts::acknowledge))
        .with_state(service)
}

async fn deliver(
    State(service): State<Arc<Service>>,
    peer: Peer,
    http: extract::Request,
) -> Reply<Json<Signed<Receipt>>> {
    let (body, worker) = (Body::from_request(http, &()), service.clone());
    let store = move |Body(body)| {
        let delivery = Delivery::decode(&body)?;
        drop(body);
        intake::deliver(&worker, peer, &delivery).map(Json)
    };
    service.limits.deliveries.run(peer, body, store).await
}

async fn tell_newest_commit(
    State(service): State<Arc<Service>>,
    peer: Peer,
    Json(request): Json<CommitRequest>,
) -> Reply<Json<Signed<CommitAnswer>>> {
    service.limits.commit_questions.admit(&peer)?;
    blocking(move || newest_commit::answer(&service, &request).map(Json)).await
}

async fn tell_checkpoint(
    State(service): State<Arc<Service>>,
    peer: Peer,
    Query(ExtensionQuery { from }): Query<ExtensionQuery>,
) -> Reply<Json<Extension>> {
    service.limits.checkpoints.admit(&peer)?;
    blocking(move || proofs::extension(&service.log, from).map(Json)).await
}

async fn tell_summary(
    State(service): State<Arc<Service>>,
    peer: Peer,
    Json(request): Json<Signed<SummaryRequest>>,
) -> Reply<Vec<u8>> {
    service.in_turn(peer, move |service| report::for_super_admin(service, peer, &request)).await
}

/// The route that decrypts an `R`, has `answer` deal with it, and encrypts the result.
fn for_auditors<R: Request + 'static>(answer: fn(&Service, Peer, R) -> Result<R::Answer>) -> Routes {
    let handler = move |State(service): State<Arc<Service>>, peer: Peer, http: extract::Request| async move {
        let (body, worker) = (Body::from_request(http, &()), service.clone());
        let work = move |Body(body)| {
            let Enclosed { route, request, reply_to } =
                decrypt_message(&body, &worker.log.identity.decryption)
                    .context(|| "this audit service cannot read the request")?;
            if route != R::ROUTE {
                return Err(FailureKind::Invalid.because("the request was made for another route"));
            }
            encrypt_message(&answer(&worker, peer, request)?, &reply_to)
        };
        service.limits.auditor_requests.run(peer, body, work).await
    };
    Router::new().route(R::ROUTE, post(handler))
}
