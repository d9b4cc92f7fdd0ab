//! Parts that several pages have.

use maud::{Markup, html};
use strongroom_audit_protocol::Alert;
use strongroom_common::{Failure, Timestamp, text};

use crate::alerts::KINDS;

pub(super) fn link(path: &str, fields: &[(&str, &str)]) -> String {
    format!("{path}?{}", form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish())
}

/// Text that a user chose. It can neither act nor reorder what stands beside it.
pub(super) fn name(text: &str) -> Markup {
    html! { bdi { (text::inert(text)) } }
}

pub(super) fn problem(failure: &Failure) -> Markup {
    let message = failure.to_string();
    let mut letters = message.chars();
    let sentence: String = letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).collect();
    html! { p.problem role="alert" { (name(&sentence)) "." } }
}

pub(super) fn time(time: Timestamp) -> Markup {
    let full = time.to_string();
    html! { time datetime=(full) { (full.trim_end_matches('Z').replace('T', " ")) } }
}

pub(super) fn number(value: u64) -> String {
    let digits = value.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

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

/// A labelled box to type in.
pub(super) fn field(label: &str, key: &str, value: &str, example: &str) -> Markup {
    html! { label { span { (label) } input name=(key) value=(value) placeholder=(example) autocomplete="off" spellcheck="false"; } }
}
