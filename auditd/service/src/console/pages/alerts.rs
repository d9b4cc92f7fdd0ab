//! Alerts, and acknowledging them.

use axum::response::{IntoResponse, Redirect, Response};
use maud::html;
use strongroom_audit_protocol::auditor::{Acknowledge, ListAlerts};
use strongroom_common::Result;

use crate::alerts;
use crate::console::layout::page;
use crate::console::request::SessionRequest;
use crate::console::widgets;

pub(crate) fn show(request: &SessionRequest) -> Result<Response> {
    let all = !request.fields.get("all").is_empty();
    let found =
        alerts::list(&request.recorder, request.peer, ListAlerts { session: request.session.clone(), all })?;
    let address = if all { "/alerts?all=1" } else { "/alerts" };
    let form = request.form(address, "acknowledge");
    request.show_address(address.to_owned());
    let content = html! {
        h1 { "Alerts" }
        (form.show("card", &html! {
            div.toolbar {
                h2 { @if all { "All" } @else { "Open" } ", newest first " span.count { (found.len()) @if found.len() == alerts::MAX_ALERTS { "+" } } }
                @if all { a href="/alerts" { "Only open ones" } } @else { a href="/alerts?all=1" { "Acknowledged ones too" } }
            }
            @if found.is_empty() { p.empty { "Nothing needs attention." } }
            ul.alerts {
                @for alert in &found {
                    li {
                        @if alert.acknowledged.is_none() { (form.row_tick(&format!("Choose alert {}", alert.id), "alert", &alert.id.to_string())) }
                        div { (widgets::alert(alert)) }
                    }
                }
            }
            @if found.iter().any(|alert| alert.acknowledged.is_none()) {
                div.ask {
                    (form.text("What did you find? It goes on the record.", "note").example("Expected: see ticket 4711"))
                    button #choose-all type="button" hidden { "Choose all" }
                    button.primary { "Acknowledge the chosen" }
                }
            }
        }))
    };
    Ok(page(request, "Alerts", "Alerts", &content))
}

pub(crate) fn acknowledge(request: &SessionRequest) -> Result<Response> {
    let chosen =
        request.fields.pairs().filter(|(key, _)| *key == "alert").filter_map(|(_, id)| id.parse().ok());
    let acknowledgement = Acknowledge {
        session: request.session.clone(),
        alerts: chosen.collect(),
        note: request.fields.get("note").to_owned(),
    };
    alerts::acknowledge(&request.recorder, request.peer, acknowledgement)
        .map(|()| Redirect::to("/alerts").into_response())
}
