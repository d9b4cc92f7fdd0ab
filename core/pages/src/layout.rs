//! What surrounds every page.

use axum::http::{StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use maud::{DOCTYPE, Markup, html};
use strongroom_common::{Failure, text};
use strongroom_daemon::Refusal;

/// One of the files that every page loads, by its name.
pub fn asset(name: &str) -> Option<Response> {
    let (kind, text) = match name {
        "pages.css" => ("text/css", include_str!("../assets/pages.css")),
        "pages.js" => ("text/javascript", include_str!("../assets/pages.js")),
        "icon.svg" => ("image/svg+xml", include_str!("../assets/icon.svg")),
        _ => return None,
    };
    Some(([(header::CONTENT_TYPE, kind)], text).into_response())
}

/// The status of a page that shows `failure`, or none.
pub fn status_of(failure: Option<&Failure>) -> StatusCode {
    failure.map_or(StatusCode::OK, |failure| Refusal::from(failure.clone()).into_parts().1)
}

/// The parts of a page that are not its content.
#[derive(Default)]
pub struct Frame<'a> {
    /// What follows "Strongroom" in its name, such as "audit".
    pub product: &'a str,
    /// The address of the first page, to which the names of the scripts and styles are added.
    pub root: &'a str,
    /// The program's own scripts.
    pub scripts: &'a [&'a str],
    /// The menu: each entry's address and name.
    pub sections: &'a [(&'a str, &'a str)],
    /// What stands at the menu's far end.
    pub corner: Markup,
    /// Warnings and news, which stand above the content.
    pub notices: Markup,
    /// What the browser is to show as the page's address, and to load on a reload.
    pub address: Option<&'a str>,
}

impl Frame<'_> {
    /// A page under the menu's entry that is called `section`.
    pub fn page(&self, section: &str, title: &str, content: &Markup) -> Response {
        let body = html! {
            a.skip href="#content" { "Skip to the content" }
            header.top {
                (self.brand())
                @if !self.sections.is_empty() { nav aria-label="Main" {
                    @for (address, name) in self.sections { a href=(address) aria-current=[(*name == section).then_some("page")] { (name) } }
                } }
                div.who { (self.corner) }
            }
            main #content tabindex="-1" { (self.notices) (content) }
        };
        self.document(title, &body)
    }

    /// A page with no menu, for someone who has not been let in.
    pub fn door(&self, title: &str, content: &Markup) -> Response {
        let body = html! { main.door { (self.brand()) section.card { h1 { (text::inert(title)) } (self.notices) (content) } } };
        self.document(title, &body)
    }

    fn brand(&self) -> Markup {
        html! { a.brand href=(self.root) { img src={ (self.root) "icon.svg" } alt="" width="22" height="22"; "Strongroom " span { (self.product) } } }
    }

    fn document(&self, title: &str, body: &Markup) -> Response {
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    title { (text::inert(title)) " · " (format!("Strongroom {}", self.product).trim_end()) }
                    link rel="icon" href={ (self.root) "icon.svg" };
                    link rel="stylesheet" href={ (self.root) "pages.css" };
                    @for script in ["pages.js"].iter().chain(self.scripts) { script src={ (self.root) (script) } defer {} }
                }
                body data-address=[self.address] { (body) }
            }
        };
        Html(page.into_string()).into_response()
    }
}
