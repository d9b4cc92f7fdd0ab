//! The web console, and the API that tokens open. No route changes or removes a record.

mod api;
mod dispatch;
mod layout;
mod pages;
mod record_table;
mod request;
mod sentence;
mod widgets;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use strongroom_audit_protocol::Extension;
use strongroom_common::FailureKind;
use strongroom_pages::asset;
use strongroom_transport::is_this_host;

use self::dispatch::Dispatcher;
use self::pages::{access, alerts, ceremony, history, login, overview, record, report, search};
use crate::access::login::Logins;
use crate::forwarders::Forwarder;
use crate::limits::Limits;
use crate::recorder::Recorder;
use crate::verify::background::Verifier;

pub(crate) fn routes(
    limits: &Arc<Limits>,
    recorder: &Arc<Recorder>,
    logins: &Arc<Logins>,
    verifier: &Arc<Verifier>,
    forwarders: &Arc<[Forwarder]>,
    has_tls: bool,
) -> Router {
    let to = Dispatcher {
        limits: limits.clone(),
        recorder: recorder.clone(),
        submissions: Arc::default(),
        has_tls,
    };
    let (for_overview, forwarders) = (verifier.clone(), forwarders.clone());
    let (verifier, for_export) = (verifier.clone(), limits.clone());
    let (for_login, for_enrolment) = (logins.clone(), logins.clone());
    let shared = |name: &'static str| get(async move || asset(name).ok_or(StatusCode::NOT_FOUND));
    let script = async || ([(header::CONTENT_TYPE, "text/javascript")], include_str!("assets/console.js"));
    let overview = Arc::new(move |request: &request::SessionRequest| {
        overview::show(request, &for_overview, &forwarders)
    });
    let no_page = async || {
        layout::failure_page(StatusCode::NOT_FOUND, &FailureKind::NotFound.because("there is no such page"))
    };
    Router::new()
        .route(
            "/",
            to.page({
                let overview = overview.clone();
                move |request| overview(request)
            }),
        )
        .route(
            "/verify",
            to.form(move |request| overview::verify(request, &verifier), move |request| overview(request)),
        )
        .route("/search", to.page(search::show))
        .route("/search/tail", to.page(search::tail))
        .route("/export", to.page(move |request| search::export(request, &for_export)))
        .route("/record", to.page(record::show))
        .route("/user", to.page(history::user))
        .route("/file", to.page(history::file))
        .route("/ceremony", to.page(ceremony::show))
        .route("/alerts", to.page(alerts::show).merge(to.form(alerts::acknowledge, alerts::show)))
        .route("/report", to.page(report::show))
        .route("/access", to.page(access::show).merge(to.form(access::change, access::show)))
        .route("/login", to.public(move |request| login::log_in(request, &for_login)))
        .route("/enroll", to.public(move |request| login::enroll(request, &for_enrolment)))
        .route("/logout", to.form(login::log_out, access::show))
        .route("/v1/records", get(api::records).with_state(limits.around(recorder)))
        .route("/v1/alerts", get(api::alerts).with_state(limits.around(recorder)))
        .route(Extension::ROUTE, get(api::checkpoint).with_state(limits.around(recorder)))
        .route("/console.js", get(script))
        .route("/console.css", shared("pages.css"))
        .route("/pages.css", shared("pages.css"))
        .route("/pages.js", shared("pages.js"))
        .route("/icon.svg", shared("icon.svg"))
        .fallback(no_page)
        .method_not_allowed_fallback(no_page)
        .layer(from_fn_with_state(has_tls, guard))
}

async fn guard(State(has_tls): State<bool>, request: Request, next: Next) -> Response {
    let host = request
        .headers()
        .get(header::HOST)
        .and_then(|host| host.to_str().ok()?.parse::<axum::http::uri::Authority>().ok());
    // Without TLS, any site could point its own name at this address and so reach it from a browser.
    let mut response = match has_tls || host.is_some_and(|host| is_this_host(host.host())) {
        true => next.run(request).await,
        false => (StatusCode::MISDIRECTED_REQUEST, "Without TLS, the console answers only as localhost.\n")
            .into_response(),
    };
    strongroom_pages::guard::protect(&mut response, has_tls);
    response
}
