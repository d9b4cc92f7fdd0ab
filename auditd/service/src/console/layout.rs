//! What surrounds every page.

use axum::http::StatusCode;
use axum::response::{Html, IntoResponse, Response};
use maud::{DOCTYPE, Markup, html};
use strongroom_common::Failure;
use strongroom_daemon::Refusal;

use super::request::SessionRequest;
use super::widgets::problem;

const SECTIONS: [(&str, &str); 5] = [
    ("/", "Overview"),
    ("/search", "Search"),
    ("/alerts", "Alerts"),
    ("/report", "Report"),
    ("/access", "Access"),
];

fn document(title: &str, body: &Markup) -> Response {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (strongroom_common::text::inert(title)) " · Strongroom audit" }
                link rel="icon" href="/icon.svg";
                link rel="stylesheet" href="/console.css";
                script src="/console.js" defer {}
            }
            body { (body) }
        }
    };
    Html(page.into_string()).into_response()
}

fn brand() -> Markup {
    html! { a.brand href="/" { img src="/icon.svg" alt="" width="22" height="22"; "Strongroom " span { "audit" } } }
}

/// A page under the entry of the menu that is called `section`.
pub(super) fn page(request: &SessionRequest, section: &str, title: &str, content: &Markup) -> Response {
    let body = html! {
        a.skip href="#content" { "Skip to the content" }
        header.top {
            (brand())
            nav aria-label="Main" {
                @for (address, name) in SECTIONS { a href=(address) aria-current=[(name == section).then_some("page")] { (name) } }
            }
            form.who method="post" action="/logout" {
                span { (request.caller.name) " at " (super::widgets::name(&request.recorder.log.site.certificate().name)) }
                (request.form_field())
                button { "Log out" }
            }
        }
        main #content tabindex="-1" { (content) }
    };
    document(title, &body)
}

/// A page for someone who has not logged in.
pub(super) fn bare(title: &str, content: &Markup) -> Response {
    document(title, &html! { main.door { (brand()) section.card { h1 { (title) } (content) } } })
}

pub(super) fn failure_page(status: StatusCode, failure: &Failure) -> Response {
    (status, bare("That did not work", &html! { (problem(failure)) p { a href="/" { "To the overview" } } }))
        .into_response()
}

pub(super) fn failure_in_session(request: &SessionRequest, failure: Failure) -> Response {
    let (failure, status) = Refusal::from(failure).into_parts();
    (
        status,
        page(request, "", "That did not work", &html! { h1 { "That did not work" } (problem(&failure)) }),
    )
        .into_response()
}

/// `page`, with the status that goes with `failure`.
pub(super) fn refused(failure: Option<&Failure>, page: Response) -> Response {
    (failure.map_or(StatusCode::OK, |failure| Refusal::from(failure.clone()).into_parts().1), page)
        .into_response()
}
