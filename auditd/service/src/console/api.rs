//! What programs read over the web, with an API token.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{RawQuery, State};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use strongroom_audit_protocol::auditor::ListAlerts;
use strongroom_audit_protocol::{Alert, ExportFormat, Extension, ExtensionQuery, Filter};
use strongroom_common::{FailureKind, Result, Token};
use strongroom_daemon::{Bearer, Json, Peer, Query as UrlQuery, Reply};
use strongroom_pages::Fields;

use super::request::conditions;
use crate::access::Caller;
use crate::limits::{Limited, Limits};
use crate::query::Query;
use crate::recorder::Recorder;
use crate::{actions, alerts, proofs};

fn shown(Bearer(token): Bearer) -> Token {
    token.unwrap_or_else(|| Token::presented(""))
}

pub(super) async fn records(
    State((limits, recorder)): State<Limited<Recorder>>,
    peer: Peer,
    token: Bearer,
    RawQuery(query): RawQuery,
) -> Reply<Response> {
    let (token, fields) = (shown(token), Fields::parse(query.unwrap_or_default().as_bytes())?);
    let for_chunks = limits.clone();
    let work = move || {
        let caller = Caller::authenticate(&recorder, peer, &actions::EXPORT, &token)?;
        let filter = Filter::from_pairs(conditions(&fields, &["format", "after"]))?;
        download(&for_chunks, &recorder, &caller, token, filter, &fields)
    };
    limits.auditor_requests.run(peer, work).await
}

/// Streams every match. If anything fails on the way, the body is left unfinished, which clients report.
pub(super) fn download(
    limits: &Arc<Limits>,
    recorder: &Arc<Recorder>,
    caller: &Caller,
    token: Token,
    filter: Filter,
    fields: &Fields,
) -> Result<Response> {
    let (format, kind) = match fields.get("format") {
        "" | "jsonl" => (ExportFormat::Jsonl, "application/jsonl"),
        "csv" => (ExportFormat::Csv, "text/csv; charset=utf-8"),
        _ => return Err(FailureKind::Invalid.because("the format is jsonl or csv")),
    };
    let first = (fields.number("after")?.unwrap_or(0), format.header());
    let query = Query::start(recorder, caller, actions::EXPORT, filter, format.as_str())?;
    // A search that cannot be answered whole is refused before its first line.
    recorder.log.read(|db| query.selection(db).map(drop))?;
    let attachment = format!("attachment; filename=\"strongroom-audit-{}.{}\"", query.seq, format.as_str());
    let (parts, shared, peer) = (limits.around(recorder), Arc::new((query, token)), caller.peer);
    let chunks = futures_util::stream::try_unfold(Some(first), move |place| {
        let ((limits, recorder), shared) = (parts.clone(), shared.clone());
        async move {
            let Some((after, header)) = place else { return Ok(None) };
            let read = move || {
                // A token that is revoked stops a long export too.
                Caller::authenticate(&recorder, peer, &actions::EXPORT, &shared.1)?;
                let page = shared.0.page_after(&recorder.log, after)?;
                let text =
                    page.records.iter().fold(header.to_owned(), |text, record| text + &format.line(record));
                Ok(Some((text, page.resume_after.map(|after| (after, "")))))
            };
            limits.auditor_requests.run(peer, read).await.map_err(|refusal| refusal.into_parts().0)
        }
    });
    Ok((
        [(header::CONTENT_TYPE, kind), (header::CONTENT_DISPOSITION, &attachment)],
        Body::from_stream(chunks),
    )
        .into_response())
}

pub(super) async fn alerts(
    State((limits, recorder)): State<Limited<Recorder>>,
    peer: Peer,
    token: Bearer,
) -> Reply<Json<Vec<Alert>>> {
    let request = ListAlerts { session: shown(token), all: false };
    limits.auditor_requests.run(peer, move || alerts::list(&recorder, peer, request).map(Json)).await
}

pub(super) async fn checkpoint(
    State((limits, recorder)): State<Limited<Recorder>>,
    peer: Peer,
    token: Bearer,
    UrlQuery(ExtensionQuery { from }): UrlQuery<ExtensionQuery>,
) -> Reply<Json<Extension>> {
    limits.checkpoints.admit(&peer)?;
    let (token, action) = (shown(token), actions::VIEW);
    let work = move || {
        Caller::authenticate(&recorder, peer, &action, &token)
            .and_then(|_| proofs::extension(&recorder.log, from))
            .map(Json)
    };
    limits.auditor_requests.run(peer, work).await
}
