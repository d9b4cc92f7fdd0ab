//! The web console, and the API that tokens open. No route changes or removes a record.

mod api;
mod chart;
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
use axum::http::{HeaderName, HeaderValue, StatusCode, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use strongroom_audit_protocol::Extension;
use strongroom_common::FailureKind;
use strongroom_transport::is_this_host;

use self::dispatch::Dispatcher;
use self::pages::{access, alerts, history, login, overview, record, report, search};
use crate::access::login::Logins;
use crate::forwarders::Forwarder;
use crate::limits::Limits;
use crate::recorder::Recorder;
use crate::verify::background::Verifier;

/// Nothing runs or loads but the service's own files, and no other site frames a page.
const POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; connect-src 'self'; \
                      form-action 'self'; base-uri 'none'; frame-ancestors 'none'";
const HEADERS: [(&str, &str); 6] = [
    ("content-security-policy", POLICY),
    ("cache-control", "no-store"),
    ("x-content-type-options", "nosniff"),
    // With none at all, a browser would not tell a form's origin.
    ("referrer-policy", "same-origin"),
    ("cross-origin-opener-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
];

pub(crate) fn routes(
    limits: &Arc<Limits>,
    recorder: &Arc<Recorder>,
    logins: &Arc<Logins>,
    verifier: &Arc<Verifier>,
    forwarders: &Arc<[Forwarder]>,
    has_tls: bool,
) -> Router {
    let to = Dispatcher { limits: limits.clone(), recorder: recorder.clone(), has_tls };
    let (for_overview, forwarders) = (verifier.clone(), forwarders.clone());
    let (verifier, for_export) = (verifier.clone(), limits.clone());
    let (for_login, for_enrolment) = (logins.clone(), logins.clone());
    let asset =
        |kind: &'static str, text: &'static str| get(async move || ([(header::CONTENT_TYPE, kind)], text));
    let no_page = async || {
        layout::failure_page(StatusCode::NOT_FOUND, &FailureKind::NotFound.because("there is no such page"))
    };
    Router::new()
        .route("/", to.page(move |request| overview::show(request, &for_overview, &forwarders)))
        .route("/verify", to.form(move |request| overview::verify(request, &verifier)))
        .route("/search", to.page(search::show))
        .route("/search/tail", to.page(search::tail))
        .route("/export", to.page(move |request| search::export(request, &for_export)))
        .route("/record", to.page(record::show))
        .route("/user", to.page(history::user))
        .route("/file", to.page(history::file))
        .route("/ceremony", to.page(history::ceremony))
        .route("/alerts", to.page(alerts::show).merge(to.form(alerts::acknowledge)))
        .route("/report", to.page(report::show))
        .route("/access", to.page(access::show).merge(to.form(access::change)))
        .route("/login", to.public(move |request| login::log_in(request, &for_login)))
        .route("/enroll", to.public(move |request| login::enroll(request, &for_enrolment)))
        .route("/logout", to.form(login::log_out))
        .route("/v1/records", get(api::records).with_state(limits.around(recorder)))
        .route("/v1/alerts", get(api::alerts).with_state(limits.around(recorder)))
        .route(Extension::ROUTE, get(api::checkpoint).with_state(limits.around(recorder)))
        .route("/console.css", asset("text/css", include_str!("assets/console.css")))
        .route("/console.js", asset("text/javascript", include_str!("assets/console.js")))
        .route("/icon.svg", asset("image/svg+xml", include_str!("assets/icon.svg")))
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
    let over_tls = has_tls.then_some(("strict-transport-security", "max-age=31536000"));
    let headers = HEADERS.into_iter().chain(over_tls);
    response.headers_mut().extend(
        headers.map(|(name, value)| (HeaderName::from_static(name), HeaderValue::from_static(value))),
    );
    response
}
