//! The web console, and the API that tokens open. No route changes or removes a record.

mod api;
mod chart;
mod layout;
mod pages;
mod sentence;
mod visit;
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

use self::pages::{access, alerts, door, history, overview, record, report, search};
use self::visit::{form, page, public};
use crate::service::Service;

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

pub(crate) fn routes(service: Arc<Service>) -> Router {
    let asset =
        |kind: &'static str, text: &'static str| get(async move || ([(header::CONTENT_TYPE, kind)], text));
    let no_page = async || {
        layout::failure_page(StatusCode::NOT_FOUND, &FailureKind::NotFound.because("there is no such page"))
    };
    Router::new()
        .route("/", page(overview::show))
        .route("/verify", form(overview::verify))
        .route("/search", page(search::show))
        .route("/search/tail", page(search::tail))
        .route("/export", page(search::export))
        .route("/record", page(record::show))
        .route("/user", page(history::user))
        .route("/file", page(history::file))
        .route("/ceremony", page(history::ceremony))
        .route("/alerts", page(alerts::show).merge(form(alerts::acknowledge)))
        .route("/report", page(report::show))
        .route("/access", page(access::show).merge(form(access::change)))
        .route("/login", public(door::log_in))
        .route("/enroll", public(door::enroll))
        .route("/logout", form(door::log_out))
        .route("/v1/records", get(api::records))
        .route("/v1/alerts", get(api::alerts))
        .route(Extension::ROUTE, get(api::checkpoint))
        .route("/console.css", asset("text/css", include_str!("assets/console.css")))
        .route("/console.js", asset("text/javascript", include_str!("assets/console.js")))
        .route("/icon.svg", asset("image/svg+xml", include_str!("assets/icon.svg")))
        .fallback(no_page)
        .method_not_allowed_fallback(no_page)
        .layer(from_fn_with_state(service.clone(), guard))
        .with_state(service)
}

async fn guard(State(service): State<Arc<Service>>, request: Request, next: Next) -> Response {
    let host = request
        .headers()
        .get(header::HOST)
        .and_then(|host| host.to_str().ok()?.parse::<axum::http::uri::Authority>().ok());
    // Without TLS, any site could point its own name at this address and so reach it from a browser.
    let mut response = match service.has_tls || host.is_some_and(|host| is_this_host(host.host())) {
        true => next.run(request).await,
        false => (StatusCode::MISDIRECTED_REQUEST, "Without TLS, the console answers only as localhost.\n")
            .into_response(),
    };
    let over_tls = service.has_tls.then_some(("strict-transport-security", "max-age=31536000"));
    let headers = HEADERS.into_iter().chain(over_tls);
    response.headers_mut().extend(
        headers.map(|(name, value)| (HeaderName::from_static(name), HeaderValue::from_static(value))),
    );
    response
}
