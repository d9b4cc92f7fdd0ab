//! One page of a search that is on the record, and all that could make its answer a short one.

use std::ops::RangeInclusive;

use maud::{Markup, html};
use strongroom_audit_protocol::Filter;
use strongroom_audit_protocol::auditor::Page;
use strongroom_common::{Result, parse_span};
use strongroom_pages::widgets::{link, name};

use crate::console::record_table;
use crate::console::request::SessionRequest;
use crate::console::widgets::record_link;
use crate::query::Query;
use crate::search::{self, Direction, Selection, near};
use crate::{actions, log};

pub(super) const ROWS: usize = 100;
const MAX_PATHS_SHOWN: usize = 12;

/// In the console, a path is matched as people type it, and followed through renames.
pub(super) fn filter_of<'a>(conditions: impl IntoIterator<Item = &'a (&'a str, &'a str)>) -> Result<Filter> {
    Filter::from_pairs(
        conditions.into_iter().map(|(key, value)| (if *key == "path" { "named" } else { *key }, *value)),
    )
}

pub(super) struct Listing {
    pub(super) selection: Selection,
    filter: Filter,
    page: Page,
    /// The number of the query's own record.
    query: u64,
    /// The last record that it covers.
    upto: u64,
    has_newer: bool,
    /// The conditions as they were typed, but with each age turned into a time.
    conditions: Vec<(String, String)>,
}

impl Listing {
    pub(super) fn of(request: &SessionRequest, conditions: &[(&str, &str)]) -> Result<Self> {
        let (filter, log) = (filter_of(conditions)?, &request.recorder.log);
        let query =
            Query::start(&request.recorder, &request.caller, actions::QUERY, filter.clone(), "console")?.seq;
        let upto = request.fields.number("upto")?.unwrap_or(u64::MAX).min(query - 1);
        let last = request.fields.number("before")?.map_or(upto, |before| upto.min(before.saturating_sub(1)));
        let (selection, page, has_newer) = log.read(|db| {
            let selection = Selection::allowing_short(db, &filter, Some(&log.site))?;
            let look = |within: RangeInclusive<u64>, limit| {
                selection.page(db, within, Direction::NewestFirst, limit)
            };
            let newer = look(upto + 1..=query - 1, 1)?;
            let page = look(1..=last, ROWS)?;
            Ok((selection, page, !newer.records.is_empty() || newer.resume_after.is_some()))
        })?;
        let fixed = |(key, value): &(&str, &str)| {
            let time = [("since", filter.since), ("until", filter.until)]
                .into_iter()
                .find(|(of, _)| of == key)
                .and_then(|(_, time)| time);
            let time = time.filter(|_| parse_span(value.trim()).is_ok());
            ((*key).to_owned(), time.map_or((*value).to_owned(), |time| time.to_string()))
        };
        let conditions = conditions.iter().map(fixed).collect();
        Ok(Self { selection, filter, page, query, upto, has_newer, conditions })
    }

    pub(super) fn conditions(&self) -> Vec<(&str, &str)> {
        self.conditions.iter().map(|(key, value)| (key.as_str(), value.as_str())).collect()
    }

    /// `path` and `fields` are the address of the page that shows it. Each link from it gives the same records tomorrow.
    pub(super) fn show(
        &self,
        request: &SessionRequest,
        path: &str,
        fields: &[(&str, &str)],
    ) -> Result<Markup> {
        let (Page { records, resume_after }, is_first) = (&self.page, !request.fields.has("before"));
        let upto = self.upto.to_string();
        let pinned = |more: &[(&str, &str)]| link(path, &[fields, &[("upto", &upto)], more].concat());
        let export = |format| {
            link("/export", &[&self.conditions()[..], &[("upto", &upto), ("format", format)]].concat())
        };
        request.show_address(if is_first {
            pinned(&[])
        } else {
            pinned(&[("before", request.fields.get("before"))])
        });
        Ok(html! {
            (self.warnings(request)?)
            @if self.has_newer { p.warning { "This page is of the log as it was at record " (self.upto) ", and newer records match too. " a href=(link(path, fields)) { "Show them" } } }
            section.card.results {
                div.toolbar {
                    h2 { "Records, newest first" }
                    @if is_first { button #live type="button" aria-pressed="false" hidden data-query=(self.query) data-after=(self.upto) { "Live tail" } }
                    span { "Export all: " a href=(export("csv")) { "CSV" } " · " a href=(export("jsonl")) { "JSON Lines" } " · " a href=(export("evidence")) { "Evidence bundle" } }
                }
                (record_table::table(records))
                @if records.is_empty() { div.empty {
                    @if resume_after.is_some() { p { "Nothing matches so far, but older records may." } }
                    @else if is_first { p { "No record matches." } (self.near_matches(request)?) }
                    @else { p { "There are no older ones." } }
                } }
                nav.pager aria-label="Pages" {
                    @if !is_first { a href=(pinned(&[])) { "← Newest" } }
                    @if let Some(before) = resume_after { a.older rel="next" href=(pinned(&[("before", &before.to_string())])) { "Older →" } }
                }
            }
        })
    }

    fn warnings(&self, request: &SessionRequest) -> Result<Markup> {
        let others = self.selection.trails().map(search::Trails::other_paths).unwrap_or_default();
        let hid_names = || {
            request.recorder.log.read(|db| {
                let changes = Selection::actions(&["settings.audit-files"]).newest(db, ROWS)?;
                Ok(changes
                    .iter()
                    .any(|change| change.details.get("after").is_some_and(|after| after == "ids")))
            })
        };
        Ok(html! {
            @if let Some(seq) = self.selection.damaged() {
                p.problem role="alert" { "Record " (record_link(seq)) " is missing or has been altered, so this page may be wrong or incomplete. " a href="/" { "Verify the log" } }
            }
            @if self.selection.trails().is_some_and(|trails| !trails.is_complete) {
                p.warning { "There are too many renames to follow them all, so records under other names may be missing. Name one vault, or one file." }
            }
            @if self.filter.named.is_some() && hid_names()? {
                p.warning { "This site has at times recorded files by number only. A search by name cannot find those records." }
            }
            @if !others.is_empty() { p.quiet {
                "Renames were followed, so this also covers "
                @for (place, path) in others.iter().take(MAX_PATHS_SHOWN).enumerate() { @if place > 0 { ", " } span.value { (name(path)) } }
                @if others.len() > MAX_PATHS_SHOWN { " and " (others.len() - MAX_PATHS_SHOWN) " more" } "."
            } }
        })
    }

    fn near_matches(&self, request: &SessionRequest) -> Result<Markup> {
        let conditions = self.conditions();
        let with = |changed: &'static str, value: &str| {
            link(
                "/search",
                &Vec::from_iter(
                    conditions.iter().copied().filter(|(key, _)| *key != changed).chain([(changed, value)]),
                ),
            )
        };
        request.recorder.log.read(|db| {
            let named = self.filter.named.as_deref();
            let by_name = named.filter(|_| conditions.len() > 1).map(|named| Filter { named: Some(named.to_owned()), ..Filter::default() });
            let is_known = match by_name {
                Some(filter) => !Selection::allowing_short(db, &filter, None)?.page(db, 1..=log::length(db)?, Direction::NewestFirst, 1)?.records.is_empty(),
                None => false,
            };
            let like = named.filter(|_| !is_known).map(|named| near::paths_like(db, named)).transpose()?.unwrap_or_default();
            let orders = named.map(|named| search::with_orders_begun_by(db, named.trim())).transpose()?.unwrap_or_default();
            let stranger = self.filter.actor.as_ref().map(|actor| near::unknown_account(db, actor.as_str())).transpose()?.flatten();
            Ok(html! {
                @if let Some(named) = named.filter(|_| is_known) { p { "That name is in other records. " a href=(link("/search", &[("path", named)])) { "Search for it with no other condition" } } }
                @if !like.is_empty() { p { "Did you mean " @for (place, path) in like.iter().enumerate() { @if place > 0 { ", " } a href=(with("path", path)) { (name(path)) } } "?" } }
                @for order in orders.iter().filter(|order| Some(order.as_str()) != named.map(str::trim)) {
                    p { "That is the start of an order's id. " a href=(link("/ceremony", &[("order", order)])) { "Show its ceremony" } }
                }
                @if let Some(nearest) = stranger { p { "Nobody of that name has ever acted. " @if let Some(nearest) = nearest { "Did you mean " a href=(with("actor", &nearest)) { (nearest) } "?" } } }
                @if named.is_some() { p { "Users' own computers report what is done to files. The " a href="/" { "overview" } " lists any that have not reported." } }
            })
        })
    }
}
