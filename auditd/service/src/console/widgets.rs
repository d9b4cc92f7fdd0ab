//! Parts that several of the console's pages have.

use maud::{Markup, html};
use strongroom_audit_protocol::Alert;
use strongroom_pages::Input;
use strongroom_pages::widgets::{link, name, time};

use crate::alerts::KINDS;

pub(super) fn user(account: &str) -> Markup {
    html! { a href=(link("/user", &[("name", account)])) { (name(account)) } }
}

pub(super) fn record_link(seq: u64) -> Markup {
    html! { a href={ "/record?seq=" (seq) } { (seq) } }
}

pub(super) fn alert(alert: &Alert) -> Markup {
    let title =
        KINDS.iter().find(|kind| kind.id == alert.kind).map_or(alert.kind.as_str(), |kind| kind.title);
    html! {
        span.badge.(alert.severity.as_str()) { (alert.severity.as_str()) } strong { (name(title)) }
        p { (name(&alert.message)) }
        p.quiet {
            (time(alert.time)) " UTC"
            @if let Some(seq) = alert.record { " · record " (record_link(seq)) }
            @if let Some(seen) = &alert.acknowledged {
                " · acknowledged by " (seen.by) " at " (time(seen.time)) @if !seen.note.is_empty() { ": “" (name(&seen.note)) "”" }
            }
        }
    }
}

/// A box of a search.
pub(super) fn field(label: &str, key: &str, value: &str, example: &str) -> Input {
    Input::new(label, key, Some(value)).example(example)
}
