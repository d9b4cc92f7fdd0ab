//! The search page, its live tail and its exports. All that it shows follows from its address.

use std::sync::Arc;

use axum::http::header;
use axum::response::{IntoResponse, Response};
use maud::{Markup, html};
use serde_json::json;
use strongroom_audit_protocol::Filter;
use strongroom_audit_protocol::auditor::Page;
use strongroom_common::Result;
use strongroom_daemon::Json;
use strongroom_local::versioned::Format;

use crate::console::api;
use crate::console::layout::{page, refused};
use crate::console::record_table;
use crate::console::request::SessionRequest;
use crate::console::widgets::{field, link, problem};
use crate::limits::Limits;
use crate::query::Query;
use crate::search::Direction;
use crate::{actions, evidence, log};

const ROWS: usize = 100;
const SUGGESTED_ACTIONS: [&str; 14] = [
    "file",
    "file.open",
    "file.create",
    "file.write",
    "file.rename",
    "file.remove",
    "mount",
    "session.login",
    "account",
    "account.role",
    "order",
    "recovery",
    "security.violation",
    "audit",
];
/// Conditions that have no box until a link sets them.
const RARER: [(&str, &str); 5] = [
    ("Sender", "sender"),
    ("Object", "object"),
    ("File number", "file"),
    ("About", "about"),
    ("Record", "seq"),
];

/// The fields that are not conditions.
const SETTINGS: [&str; 3] = ["format", "before", "after"];

pub(crate) fn show(request: &SessionRequest) -> Result<Response> {
    let (typed, conditions) = (|key| request.fields.get(key), request.fields.conditions(&SETTINGS));
    let found =
        Listing::of(request, &conditions).map(|listing| listing.show(request, "/search", &conditions));
    let content = html! {
        h1 { "Search" }
        form.card.filters action="/search" role="search" {
            (field("File name or path", "path", typed("path"), "results.csv or /study"))
            (field("Who", "actor", typed("actor"), "account name"))
            label { span { "Action" } input name="action" value=(typed("action")) list="actions" placeholder="file.open, or file" autocomplete="off"; }
            datalist #actions { @for action in SUGGESTED_ACTIONS { option value=(action) {} } }
            label { span { "Outcome" } select name="outcome" {
                @for (value, label) in [("", "Any"), ("ok", "Done"), ("denied", "Refused"), ("failed", "Failed")] {
                    option value=(value) selected[typed("outcome") == value] { (label) }
                }
            } }
            (field("From", "since", typed("since"), "YYYY-MM-DD or 7d"))
            (field("Until", "until", typed("until"), "YYYY-MM-DD"))
            (field("Vault", "vault", typed("vault"), "owner/name"))
            (field("Project", "project", typed("project"), "project name"))
            @for (label, key) in RARER { @if !typed(key).is_empty() { (field(label, key, typed(key), "")) } }
            div.buttons { button.primary { "Search" } a href="/search" { "Clear" } }
        }
        @match &found { Ok(results) => (results), Err(failure) => (problem(failure)) }
    };
    Ok(refused(found.as_ref().err(), page(request, "Search", "Search", &content)))
}

/// One page of a search that is on the record, newest first.
pub(super) struct Listing<'a> {
    pub(super) query: Query,
    pub(super) page: Page,
    conditions: &'a [(&'a str, &'a str)],
}

impl<'a> Listing<'a> {
    pub(super) fn of(request: &SessionRequest, conditions: &'a [(&'a str, &'a str)]) -> Result<Self> {
        let (filter, before) =
            (Filter::from_pairs(conditions.iter().copied())?, request.fields.number("before")?);
        let query = Query::start(&request.recorder, &request.caller, actions::QUERY, filter, "console")?;
        let within = 1..=before.unwrap_or(query.seq).min(query.seq).saturating_sub(1);
        Ok(Self {
            page: query.page(&request.recorder.log, within, Direction::NewestFirst, ROWS)?,
            query,
            conditions,
        })
    }

    /// `path` and `fields` are the address of the page that shows it.
    pub(super) fn show(&self, request: &SessionRequest, path: &str, fields: &[(&str, &str)]) -> Markup {
        let (Page { records, resume_after }, is_first) =
            (&self.page, request.fields.get("before").is_empty());
        let export = |format| link("/export", &[self.conditions, &[("format", format)]].concat());
        html! {
            section.card.results {
                div.toolbar {
                    h2 { "Records, newest first" }
                    @if is_first {
                        button #live type="button" aria-pressed="false" hidden data-query=(self.query.seq) { "Live tail" }
                    }
                    span { "Export all: " a href=(export("csv")) { "CSV" } " · " a href=(export("jsonl")) { "JSON Lines" } " · " a href=(export("evidence")) { "Evidence bundle" } }
                }
                (record_table::table(records))
                @if records.is_empty() {
                    p.empty { @if resume_after.is_some() { "Nothing matches so far, but older records may." } @else if is_first { "No record matches." } @else { "There are no older ones." } }
                }
                nav.pager aria-label="Pages" {
                    @if !is_first { a href=(link(path, fields)) { "← Newest" } }
                    @if let Some(before) = resume_after { a.older rel="next" href=(link(path, &[fields, &[("before", &before.to_string())]].concat())) { "Older →" } }
                }
            }
        }
    }
}

/// What has come since, for a search that this session has put on the record.
pub(crate) fn tail(request: &SessionRequest) -> Result<Response> {
    request.recorder.admit_query(request.peer, Some(&request.caller.name))?;
    let query =
        Query::resume(&request.recorder, &request.caller, request.fields.number("query")?.unwrap_or(0))?;
    let (after, newest) =
        (request.fields.number("after")?.unwrap_or(query.seq), request.recorder.log.read(log::length)?);
    let mut page = query.page(
        &request.recorder.log,
        after.saturating_add(1)..=newest,
        Direction::OldestFirst,
        5 * ROWS,
    )?;
    page.records.reverse();
    Ok(Json(json!({ "rows": record_table::rows(&page.records).into_string(), "after": page.resume_after.unwrap_or(newest) })).into_response())
}

pub(crate) fn export(request: &SessionRequest, limits: &Arc<Limits>) -> Result<Response> {
    let filter = Filter::from_pairs(request.fields.conditions(&SETTINGS))?;
    if request.fields.get("format") != "evidence" {
        return api::download(
            limits,
            &request.recorder,
            &request.caller,
            request.session.clone(),
            filter,
            &request.fields,
        );
    }
    let headers = [
        (header::CONTENT_TYPE, "application/json"),
        (header::CONTENT_DISPOSITION, "attachment; filename=\"strongroom-evidence.json\""),
    ];
    Ok((headers, evidence::bundle(&request.recorder, &request.caller, filter)?.to_json()).into_response())
}
