//! The search page, its live tail and its exports. All that it shows follows from its address.

use std::sync::Arc;

use axum::http::header;
use axum::response::{IntoResponse, Response};
use maud::html;
use serde_json::json;
use strongroom_audit_protocol::Filter;
use strongroom_common::Result;
use strongroom_daemon::Json;
use strongroom_local::versioned::Format;
use strongroom_pages::widgets::problem;

use super::listing::{Listing, ROWS, filter_of};
use crate::console::api;
use crate::console::layout::{page, refused};
use crate::console::record_table;
use crate::console::request::{SessionRequest, conditions};
use crate::console::widgets::field;
use crate::limits::Limits;
use crate::query::Query;
use crate::search::Direction;
use crate::{evidence, log};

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
const RARER: [(&str, &str); 4] =
    [("Sender", "sender"), ("Object", "object"), ("File number", "file"), ("Record", "seq")];

/// The fields that are not conditions.
const SETTINGS: [&str; 4] = ["format", "before", "after", "upto"];

pub(crate) fn show(request: &SessionRequest) -> Result<Response> {
    let (typed, conditions) = (|key| request.fields.get(key), conditions(&request.fields, &SETTINGS));
    let found = Listing::of(request, &conditions)
        .and_then(|listing| listing.show(request, "/search", &listing.conditions()));
    let content = html! {
        h1 { "Search" }
        form.card.filters action="/search" role="search" {
            (field("File name or path", "path", typed("path"), "results.csv, *.csv or /study"))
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
            (field("Order or account concerned", "about", typed("about"), "eight digits of an order"))
            @for (label, key) in RARER { @if !typed(key).is_empty() { (field(label, key, typed(key), "")) } }
            div.buttons { button.primary { "Search" } a href="/search" { "Clear" } }
        }
        @match &found { Ok(results) => (results), Err(failure) => (problem(failure)) }
    };
    Ok(refused(found.as_ref().err(), page(request, "Search", "Search", &content)))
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
    let filter = Filter {
        upto: request.fields.number("upto")?,
        ..filter_of(&conditions(&request.fields, &SETTINGS))?
    };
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
