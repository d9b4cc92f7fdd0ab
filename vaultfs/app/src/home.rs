//! The first page: each vault, and whatever needs the user's attention.

use std::time::Duration;

use maud::{Markup, html};
use strongroom_api::escrow::Cover;
use strongroom_api::{Listed, Listing};
use strongroom_app::listing::rows;
use strongroom_app::{Request, Shown, remedy};
use strongroom_common::{Failure, FailureKind, Result, Timestamp, size};
use strongroom_pages::widgets::{facts, link, name};

use crate::folders::Folders;
use crate::vault::{self, Summary};
use crate::{ResearcherApp, first_run};

const EXPIRES_SOON: Duration = Duration::from_hours(30 * 24);

pub(crate) fn show(app: &ResearcherApp, request: &Request) -> Result<Shown> {
    let (vaults, folders) = match (vault::all(app), Folders::now(app)?) {
        (Err(failure), folders) if failure.kind() == FailureKind::Unavailable => {
            return during_outage(app, request, &folders, &failure);
        }
        (vaults, folders) => (vaults?, folders),
    };
    let (announcements, certifications) =
        (app.list(Listed::Announcements, &[])?, app.list_own(Listed::Certifications, "name")?);
    let content = html! {
        div.heading {
            h1 { "Your vaults" }
            (request.form("new-vault").button("New vault"))
            (request.form("new-group").button("New group"))
            (request.form("lock-all").button("Lock everything"))
        }
        @for sent in rows(&announcements) {
            div.warning {
                strong { "From " (sent.show("author")) ", " (sent.show("sent")) }
                @for line in sent.text("text").lines() { p { (name(line)) } }
            }
        }
        (first_run::backup_reminder(app, request))
        (expiring(&certifications))
        @for warning in app.researcher.vm_warnings()? { p.warning { (warning) } }
        (folders.troubles(request))
        div.tiles { @for vault in &vaults { (tile(app, request, vault, &folders)) } }
        div.columns {
            section.card { h2 { "Room" } (room(app)?) }
            section.card { h2 { "If you lose your key" } (escrow(app)) }
        }
    };
    Shown::page("Home", "Your vaults", content)
}

/// What this computer knows by itself.
fn during_outage(
    app: &ResearcherApp,
    request: &Request,
    folders: &Folders,
    failure: &Failure,
) -> Result<Shown> {
    let mut vaults = [folders.vaults(), app.vaults.names()].concat();
    vaults.sort_by_key(ToString::to_string);
    vaults.dedup();
    let content = html! {
        div.heading { h1 { "Your vaults" } a.button href="./" { "Try again" } (request.form("lock-all").button("Lock everything")) }
        (remedy::problem(failure))
        (folders.troubles(request))
        div.tiles { @for vault in &vaults { section.card { h2 { (app.short(vault)) } (folders.state(app, vault)) (request.form("lock-vault").with("vault", vault).button("Lock")) } } }
    };
    Shown::page("Home", "Your vaults", content)
}

fn tile(app: &ResearcherApp, request: &Request, summary: &Summary, folders: &Folders) -> Markup {
    let (full, title) = (summary.vault.to_string(), app.short(&summary.vault).to_string());
    html! {
        section.card aria-label=(title) {
            h2 { (title) " " @if summary.is_group { span.badge { "group" } } }
            (facts(&summary.facts()))
            (folders.state(app, &summary.vault))
            div.buttons {
                a.button.primary href=(link("files", &[("vault", &full)])) { "Files" }
                (folders.buttons(app, request, &summary.vault))
                a href=(link("vault", &[("vault", &full)])) { @if summary.is_group { "Members" } @else { "Settings" } }
            }
        }
    }
}

fn expiring(certifications: &Listing) -> Markup {
    let soon = Timestamp::now().plus(EXPIRES_SOON);
    html! { @for held in rows(certifications).filter(|held| held.time("expires").is_some_and(|expires| expires < soon)) {
        p.problem[held.is("expired")].warning[!held.is("expired")] {
            "Your " (held.show("requirement")) " for the project " (held.show("project"))
            @if held.is("expired") { " ran out on " } @else { " runs out on " } (held.show("expires"))
            ". Without it, the project's vaults do not open. Ask the project's manager to renew it."
        }
    } }
}

fn room(app: &ResearcherApp) -> Result<Markup> {
    let (places, teams) = (app.list_own(Listed::TeamMembers, "name")?, app.list(Listed::Teams, &[])?);
    let line = |label: String, used: u64, limit: u64| {
        html! {
            p { (label) ": " (size::show(used)) " of " (size::show(limit)) @if used >= limit { " " span.badge.critical { "full" } } }
            progress aria-label=(label) value=(used) max=(limit.max(1)) {}
        }
    };
    Ok(html! {
        @for place in rows(&places) {
            @let (team, used) = (place.text("team"), place.number("used").unwrap_or(0));
            @if let Some(share) = place.number("share") { (line(format!("Your part of team {team}"), used, share)) }
            @else { p { "Your vaults take " (size::show(used)) " in team " (team) "." } }
            @for whole in rows(&teams).filter(|whole| whole.text("name") == team) {
                (line(format!("All of team {team}"), whole.number("used").unwrap_or(0), whole.number("quota").unwrap_or(0)))
            }
        }
        p.quiet { "Earlier versions take room too. Your team's administrator can give you more." }
    })
}

fn escrow(app: &ResearcherApp) -> Markup {
    html! {
        @match app.researcher.escrow_cover() {
            Ok(Cover::Escrowed) => p { span.badge.good { "in escrow" } "Your site can recover your key with you, if enough escrow members agree. No administrator can do that alone." },
            Ok(Cover::AskedFor) => p { span.badge.medium { "not yet" } "Your key goes into escrow when you next unlock the app." },
            Ok(Cover::OfRetiredKey) => p { span.badge.medium { "unfinished" } "Only your old key is in escrow. " a href="recovery" { "Finish your recovery" } "." },
            Ok(Cover::NotEscrowed) => p { span.badge.high { "not in escrow" } "Nobody can recover your key. Only your backup and its passphrase would open your vaults." },
            Err(failure) => (remedy::problem(&failure)),
        }
        p { a href="account" { "Save a backup of your identity" } }
    }
}
