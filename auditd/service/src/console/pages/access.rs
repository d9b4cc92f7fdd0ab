//! Auditors, their invitations and their API tokens.

use axum::response::{IntoResponse, Redirect, Response};
use maud::{Markup, html};
use strongroom_audit_protocol::auditor::{Access, AccessChange, ChangeAccess, INVITATION_HOURS, ListAccess};
use strongroom_common::{FailureKind, Result, Timestamp, parse_span};

use crate::access::manage;
use crate::console::layout::page;
use crate::console::request::SessionRequest;
use crate::console::widgets::{field, time};

pub(crate) fn show(request: &SessionRequest) -> Result<Response> {
    show_with(request, &html! {})
}

fn show_with(request: &SessionRequest, news: &Markup) -> Result<Response> {
    let Access { auditors, tokens } =
        manage::list(&request.recorder, request.peer, ListAccess { session: request.session.clone() })?;
    let button = |change: &str, label: &str, question: String, fields: &[(&str, &str)]| {
        html! {
            form method="post" action="/access" data-confirm=(question) {
                (request.form_field()) @for (key, value) in fields { input type="hidden" name=(key) value=(value); }
                button name="change" value=(change) { (label) }
            }
        }
    };
    let content = html! {
        h1 { "Access" }
        (news)
        section.card {
            h2 { "Auditors" }
            table { thead { tr { th scope="col" { "Name" } th scope="col" { "Role" } th scope="col" { "State" } td {} } } tbody {
                @for auditor in &auditors { tr {
                    td { (auditor.name) } td { @if auditor.admin { "audit-admin" } @else { "auditor" } }
                    td { @match auditor.invited_until { Some(until) => { "invited, until " (time(until)) }, None => "enrolled" } }
                    td.number { @if auditor.name != request.caller.name {
                        (button("remove", "Remove", format!("Remove {}, with their sessions and tokens?", auditor.name), &[("name", auditor.name.as_str())]))
                    } }
                } }
            } }
            @if request.caller.admin {
                form.ask method="post" action="/access" {
                    (request.form_field()) (field("Invite someone, or let them enrol again", "name", "", "name"))
                    label { span { "Role" } select name="role" { option { "auditor" } option { "audit-admin" } } }
                    button.primary name="change" value="invite" { "Invite" }
                }
            }
        }
        section.card {
            h2 { "API tokens" }
            p.quiet { "A token reads and exports in its auditor's name, and changes nothing." }
            @if !tokens.is_empty() { table { thead { tr { th scope="col" { "Label" } th scope="col" { "Auditor" } th scope="col" { "Ends (UTC)" } td {} } } tbody {
                @for token in &tokens { tr {
                    td { (token.label) } td { (token.auditor) } td { @match token.expires { Some(end) => (time(end)), None => "when revoked" } }
                    td.number { (button("revoke", "Revoke", format!("Revoke {}?", token.label), &[("name", token.auditor.as_str()), ("label", token.label.as_str())])) }
                } }
            } } }
            form.ask method="post" action="/access" {
                (request.form_field()) (field("Label", "label", "", "witness")) (field("Lasts, if not until revoked", "life", "365d", ""))
                button.primary name="change" value="token" { "Make a token" }
            }
        }
    };
    Ok(page(request, "Access", "Access", &content))
}

pub(crate) fn change(request: &SessionRequest) -> Result<Response> {
    let typed = |key| request.fields.get(key).trim();
    let change = match typed("change") {
        "invite" => {
            AccessChange::Invite { name: typed("name").parse()?, admin: typed("role") == "audit-admin" }
        }
        "remove" => AccessChange::Remove(typed("name").parse()?),
        "revoke" => {
            AccessChange::RevokeToken { auditor: typed("name").parse()?, label: typed("label").parse()? }
        }
        "token" => {
            let life = Some(typed("life")).filter(|life| !life.is_empty()).map(parse_span).transpose()?;
            AccessChange::CreateToken {
                label: typed("label").parse()?,
                expires: life.map(|life| Timestamp::now().plus(life)),
            }
        }
        _ => return Err(FailureKind::Invalid.because("the form asks for no change")),
    };
    let Some(secret) = manage::change(
        &request.recorder,
        request.peer,
        ChangeAccess { session: request.session.clone(), change },
    )?
    else {
        return Ok(Redirect::to("/access").into_response());
    };
    let news = html! {
        section.card.integrity.good { div {
            h2 { "Copy this now. It is not shown again." }
            p { code #secret { (secret.expose()) } }
            @if typed("change") == "invite" { p { "Pass it on privately. It works once, for " (INVITATION_HOURS) " hours, at " a href="/enroll" { "the enrolment page" } "." } }
        } }
    };
    show_with(request, &news)
}
