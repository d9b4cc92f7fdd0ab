//! Auditors, their invitations and their API tokens.

use axum::response::{IntoResponse, Redirect, Response};
use maud::{Markup, html};
use strongroom_audit_protocol::auditor::{
    Access, AccessChange, ApiToken, Auditor, ChangeAccess, INVITATION_HOURS, ListAccess,
};
use strongroom_common::{AccountName, FailureKind, Result, Timestamp, parse_span};
use strongroom_pages::Table;
use strongroom_pages::widgets::time;

use crate::access::manage;
use crate::console::layout::page;
use crate::console::request::SessionRequest;

const ADMIN: &str = "audit-admin";

pub(crate) fn show(request: &SessionRequest) -> Result<Response> {
    show_with(request, &html! {})
}

fn list(request: &SessionRequest) -> Result<Access> {
    manage::list(&request.recorder, request.peer, ListAccess { session: request.session.clone() })
}

fn role(is_admin: bool) -> &'static str {
    if is_admin { ADMIN } else { "auditor" }
}

fn auditor_row(request: &SessionRequest, Auditor { name, admin, invited_until }: &Auditor) -> [Markup; 4] {
    let form = |change, question| {
        request.form("/access", change).with("change", change).with("name", name).confirming(question)
    };
    let again = |is_admin, label: &str| {
        let question = format!(
            "Let {name} enrol again, as an {}? Their present password works until they do.",
            role(is_admin)
        );
        form("invite-again", question).with("role", role(is_admin)).button(label)
    };
    let buttons = html! { @match invited_until {
        Some(_) => (form("uninvite", format!("Cancel the invitation for {name}?")).button("Cancel the invitation")),
        None if request.caller.admin => {
            (again(*admin, "Invite again"))
            @if *name != request.caller.name {
                (again(!admin, &format!("Invite as {}", role(!admin))))
                (form("remove", format!("Remove {name}, with their sessions and tokens?")).button("Remove"))
            }
        },
        None => {},
    } };
    let state = html! { @match invited_until { Some(until) => { "invited, until " (time(*until)) }, None => "enrolled" } };
    [html! { (name) }, html! { (role(*admin)) }, state, buttons]
}

fn show_with(request: &SessionRequest, news: &Markup) -> Result<Response> {
    let Access { auditors, tokens } = list(request)?;
    let token_row = |ApiToken { auditor, label, expires }: &ApiToken| {
        let revoke = request
            .form("/access", "revoke")
            .with("change", "revoke")
            .with("name", auditor)
            .with("label", label);
        [
            html! { (label) },
            html! { (auditor) },
            expires.map_or(html! { "when revoked" }, time),
            revoke.confirming(format!("Revoke {label}?")).button("Revoke"),
        ]
    };
    let [invite, token] =
        ["invite", "token"].map(|change| request.form("/access", change).with("change", change));
    let content = html! {
        h1 { "Access" }
        (news)
        section.card {
            h2 { "Auditors" }
            (Table::of(&["Name", "Role", "State"]).controls("Actions").rows(auditors.iter().map(|auditor| auditor_row(request, auditor))))
            @if request.caller.admin { (invite.show("ask", &html! {
                (invite.text("Invite someone new", "name").example("name"))
                (invite.choice("Role", "role", [false, true].map(|is_admin| (role(is_admin), role(is_admin))), ""))
                button.primary { "Invite" }
            })) }
        }
        section.card {
            h2 { "API tokens" }
            p.quiet { "A token reads and exports in its auditor's name, and changes nothing." }
            @if !tokens.is_empty() { (Table::of(&["Label", "Auditor", "Ends (UTC)"]).controls("Actions").rows(tokens.iter().map(token_row))) }
            (token.show("ask", &html! {
                (token.text("Label", "label").example("witness")) (token.text("Lasts, if not until revoked", "life").holding("365d"))
                button.primary { "Make a token" }
            }))
        }
    };
    request.show_address("/access".to_owned());
    Ok(page(request, "Access", "Access", &content))
}

/// An invitation replaces an earlier one, and sets the role anew. Neither may happen unasked.
fn check_is_new(request: &SessionRequest, name: &AccountName) -> Result<()> {
    match list(request)?
        .auditors
        .iter()
        .rfind(|auditor| auditor.name == *name)
        .filter(|_| request.caller.admin)
    {
        Some(Auditor { invited_until: Some(_), .. }) => Err(FailureKind::Conflict
            .because(format!("{name} is invited already; cancel that invitation to make another"))),
        Some(_) => {
            Err(FailureKind::Conflict
                .because(format!("{name} is an auditor already; use a button in their row")))
        }
        None => Ok(()),
    }
}

pub(crate) fn change(request: &SessionRequest) -> Result<Response> {
    let (sent, kind) = (&request.fields, request.fields.get("change"));
    let change = match kind {
        "invite" | "invite-again" => {
            let name = sent.parsed("name")?;
            if kind == "invite" {
                check_is_new(request, &name)?;
            }
            AccessChange::Invite { name, admin: sent.get("role") == ADMIN }
        }
        "uninvite" => AccessChange::CancelInvitation(sent.parsed("name")?),
        "remove" => AccessChange::Remove(sent.parsed("name")?),
        "revoke" => AccessChange::RevokeToken { auditor: sent.parsed("name")?, label: sent.parsed("label")? },
        "token" => {
            let life = sent.has("life").then(|| parse_span(sent.get("life").trim())).transpose()?;
            AccessChange::CreateToken {
                label: sent.parsed("label")?,
                expires: life.map(|life| Timestamp::now().plus(life)),
            }
        }
        _ => return Err(FailureKind::Invalid.because("the form asks for no change")),
    };
    let asked = ChangeAccess { session: request.session.clone(), change };
    let Some(secret) = manage::change(&request.recorder, request.peer, asked)? else {
        return Ok(Redirect::to("/access").into_response());
    };
    let news = html! {
        section.card.integrity.good { div {
            h2 { "Copy this now. It is not shown again." }
            p { code #secret { (secret.expose()) } }
            @if kind != "token" { p { "Pass it on privately. It works once, for " (INVITATION_HOURS) " hours, at " a href="/enroll" { "the enrolment page" } "." } }
        } }
    };
    show_with(request, &news)
}
