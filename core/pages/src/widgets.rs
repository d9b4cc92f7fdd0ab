//! Small parts that many pages have.

use maud::{Markup, html};
use strongroom_common::{Failure, Timestamp, text};

/// The address of a page, with a query.
pub fn link(path: &str, fields: &[(&str, &str)]) -> String {
    let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
    if query.is_empty() { path.to_owned() } else { format!("{path}?{query}") }
}

/// Text that a user chose. It can neither act nor reorder what stands beside it.
pub fn name(text: &str) -> Markup {
    html! { bdi { (text::inert(text)) } }
}

/// `words` with a capital letter at their start.
pub fn capital(words: &str) -> String {
    let mut letters = words.chars();
    letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).collect()
}

/// Says what has gone wrong.
pub fn problem(failure: &Failure) -> Markup {
    html! { p.problem role="alert" { (name(&capital(failure.to_string().trim_end_matches('.')))) "." } }
}

/// A time in UTC, to the second.
pub fn time(time: Timestamp) -> Markup {
    let full = time.to_string();
    html! { time datetime=(full) { (full.trim_end_matches('Z').replace('T', " ")) } }
}

/// A time to the minute, which the browser puts in the reader's own zone.
pub fn local_time(time: Timestamp) -> Markup {
    let full = time.to_string();
    html! { time datetime=(full) data-local { (format!("{:.16} UTC", full.replace('T', " "))) } }
}

/// A number with commas between its thousands.
pub fn number(value: u64) -> String {
    let digits = value.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

/// Such as "1 file" or "1,200 files".
pub fn count(value: u64, thing: &str) -> String {
    format!("{} {thing}{}", number(value), if value == 1 { "" } else { "s" })
}

/// A few values, each under its label.
pub fn facts(all: &[(&str, Markup)]) -> Markup {
    html! { dl.facts { @for (label, value) in all { div { dt { (label) } dd { (value) } } } } }
}

/// The twelve words of a key, numbered for reading aloud.
pub fn words(words: &str) -> Markup {
    html! { ol.words translate="no" { @for word in words.split(' ') { li { (word) } " " } } }
}
