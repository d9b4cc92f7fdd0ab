//! What surrounds the console's pages.

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use maud::{Markup, html};
use strongroom_common::Failure;
use strongroom_pages::widgets::{name, problem};
use strongroom_pages::{Frame, status_of};

use super::request::SessionRequest;
use crate::verify::background::Soundness;

const SECTIONS: [(&str, &str); 5] = [
    ("/", "Overview"),
    ("/search", "Search"),
    ("/alerts", "Alerts"),
    ("/report", "Report"),
    ("/access", "Access"),
];

fn frame<'a>() -> Frame<'a> {
    Frame { product: "audit", root: "/", scripts: &["console.js"], ..Frame::default() }
}

/// A page under the entry of the menu that is called `section`.
pub(super) fn page(request: &SessionRequest, section: &str, title: &str, content: &Markup) -> Response {
    let (log, refusal) = (&request.recorder.log, request.refused.as_ref().map(|refused| &refused.failure));
    let corner = html! {
        span { (request.caller.name) " at " (name(&log.site.certificate().name)) }
        (request.form("/logout", "logout").button("Log out"))
    };
    let notices = html! {
        @if let Some(failure) = refusal { (problem(failure)) }
        @if section != "Overview" && Soundness::of(log).is_in_doubt() {
            p.problem { "The log is damaged or in doubt, so this page may be wrong or incomplete. " a href="/" { "See what was found" } }
        }
    };
    let address = request.address_to_show();
    let frame = Frame { sections: &SECTIONS, corner, notices, address: address.as_deref(), ..frame() };
    refused(refusal, frame.page(section, title, content))
}

/// A page for someone who has not logged in.
pub(super) fn bare(title: &str, content: &Markup) -> Response {
    frame().door(title, content)
}

pub(super) fn failure_page(status: StatusCode, failure: &Failure) -> Response {
    (status, bare("That did not work", &html! { (problem(failure)) p { a href="/" { "To the overview" } } }))
        .into_response()
}

pub(super) fn failure_in_session(request: &SessionRequest, failure: &Failure) -> Response {
    let content = html! { h1 { "That did not work" } @if request.refused.is_none() { (problem(failure)) } };
    refused(
        Some(failure).filter(|_| request.refused.is_none()),
        page(request, "", "That did not work", &content),
    )
}

/// `page`, with the status that goes with `failure` if there is one.
pub(super) fn refused(failure: Option<&Failure>, page: Response) -> Response {
    if failure.is_some() { (status_of(failure), page).into_response() } else { page }
}
