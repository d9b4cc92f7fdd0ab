//! Every route. None changes or removes a record.

use std::sync::Arc;

use axum::Router;
use axum::extract::{self, DefaultBodyLimit, FromRequest, State};
use axum::routing::post;
use strongroom_audit_protocol::{
    CommitAnswer, CommitRequest, Delivery, Enclosed, MAX_DELIVERY_BYTES, Receipt, Request, decrypt_message,
    encrypt_message,
};
use strongroom_common::{Context, Result};
use strongroom_daemon::{Body, Json, Peer, Reply, blocking};
use strongroom_keys::Signed;

use crate::service::Service;
use crate::{auditors, intake, newest_commit, query};

type Routes = Router<Arc<Service>>;

pub(crate) fn all(service: Arc<Service>) -> Router {
    Router::new()
        .route(Delivery::ROUTE, post(deliver).layer(DefaultBodyLimit::max(MAX_DELIVERY_BYTES)))
        .route(CommitRequest::ROUTE, post(tell_newest_commit))
        .merge(for_auditors(auditors::enroll))
        .merge(for_auditors(auditors::login))
        .merge(for_auditors(auditors::logout))
        .merge(for_auditors(query::start))
        .merge(for_auditors(query::read_page))
        .with_state(service)
}

async fn deliver(
    State(service): State<Arc<Service>>,
    peer: Peer,
    http: extract::Request,
) -> Reply<Json<Signed<Receipt>>> {
    let turn = service.limits.deliveries.wait(peer).await;
    let Json(delivery) = Json::from_request(http, &()).await?;
    blocking(move || {
        // Held by the work itself, which goes on if the caller hangs up.
        let _turn = turn;
        intake::deliver(&service, peer, &delivery).map(Json)
    })
    .await
}

async fn tell_newest_commit(
    State(service): State<Arc<Service>>,
    peer: Peer,
    Json(request): Json<CommitRequest>,
) -> Reply<Json<Signed<CommitAnswer>>> {
    service.limits.commit_questions.admit(&peer)?;
    blocking(move || newest_commit::answer(&service, &request).map(Json)).await
}

/// The route that decrypts an `R`, has `answer` deal with it, and encrypts the result.
fn for_auditors<R: Request + 'static>(answer: fn(&Service, Peer, R) -> Result<R::Answer>) -> Routes {
    let handler = move |State(service): State<Arc<Service>>, peer: Peer, http: extract::Request| async move {
        let turn = service.limits.auditor_requests.wait(peer).await;
        let Body(body) = Body::from_request(http, &()).await?;
        blocking(move || {
            let _turn = turn;
            let Enclosed { request, reply_to } = decrypt_message(&body, &service.log.identity.decryption)
                .context(|| "this audit service cannot read the request")?;
            encrypt_message(&answer(&service, peer, request)?, &reply_to)
        })
        .await
    };
    Router::new().route(R::ROUTE, post(handler))
}
