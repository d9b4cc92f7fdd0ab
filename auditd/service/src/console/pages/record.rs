//! One record, with its proof.

use axum::response::Response;
use maud::html;
use strongroom_audit_protocol::Filter;
use strongroom_common::{FailureKind, Result};
use strongroom_pages::widgets::{name, number, problem};

use crate::console::layout::page;
use crate::console::request::SessionRequest;
use crate::console::sentence::sentence;
use crate::console::widgets::record_link;
use crate::query::Query;
use crate::{actions, proofs, search};

pub(crate) fn show(request: &SessionRequest) -> Result<Response> {
    let (seq, log) = (request.fields.number("seq")?.unwrap_or(0), &request.recorder.log);
    Query::start(
        &request.recorder,
        &request.caller,
        actions::QUERY,
        Filter { seq: Some(seq), ..Filter::default() },
        "console",
    )?;
    let (exhibit, checkpoint) = log.read(|db| {
        let (record, batch) = search::record(db, seq)?
            .ok_or_else(|| FailureKind::NotFound.because(format!("there is no record {seq}")))?;
        let checkpoint = proofs::checkpoint(log, db)?;
        Ok((proofs::exhibit(db, record, batch, &checkpoint)?, checkpoint))
    })?;
    let (record, checked) = (&exhibit.record, exhibit.check(&checkpoint, &log.site));
    let fields = [
        ("Time, by its sender", Some(String::from(record.time))),
        ("Received", Some(record.received.into())),
        ("Sender", Some(record.sender.to_string())),
        ("Actor", record.actor.as_ref().map(ToString::to_string)),
        ("Action", Some(record.action.to_string())),
        ("Outcome", Some(record.outcome.as_str().to_owned())),
        ("Object", record.object.clone()),
        ("Vault", record.vault.map(|vault| vault.to_string())),
        ("File number", record.file.map(|file| file.to_string())),
        ("Path", record.path.clone()),
    ];
    let content = html! {
        h1 { span.kind { "Record" } (seq) }
        section.card {
            p.lead { (sentence(record)) }
            table.fields { tbody {
                @for (label, value) in &fields { @if let Some(value) = value { tr { th scope="row" { (label) } td { code { (name(value)) } } } } }
                @for (key, value) in &record.details { tr { th scope="row" { "Detail: " (name(key)) } td { code { (name(value)) } } } }
            } }
            nav.pager aria-label="Records" { @if seq > 1 { span { "← " (record_link(seq - 1)) } } span.older { (record_link(seq + 1)) " →" } }
        }
        section.card.integrity.(if checked.is_ok() { "good" } else { "bad" }) {
            div {
                @match &checked {
                    Ok(()) => {
                        h2 { "Its proof holds" }
                        p { "Its fields give its hash, and " (exhibit.proof.len()) " more hashes lead from there to the signed checkpoint of " (number(checkpoint.size())) " records." }
                    },
                    Err(failure) => { h2 { "Its proof does not hold" } (problem(failure)) },
                }
                p.quiet { "To check that without this service, download the bundle and run " code { "strongroom-audit verify-evidence" } "." }
                details { summary { "The hashes and the checkpoint" }
                    table.fields { tbody {
                        tr { th scope="row" { "The record before" } td { code { (exhibit.previous) } } }
                        tr { th scope="row" { "This record" } td { code { (record.hash) } } }
                        tr { th scope="row" { "Audit path" } td { @for hash in &exhibit.proof { code { (hash) } br; } } }
                    } }
                    pre { (checkpoint.as_str()) }
                }
            }
            a.button href={ "/export?format=evidence&seq=" (seq) } { "Download evidence" }
        }
    };
    Ok(page(request, "Search", &format!("Record {seq}"), &content))
}
