//! The history of one user, and of one file.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use axum::response::Response;
use maud::{Markup, html};
use strongroom_audit_protocol::{Outcome, Record};
use strongroom_common::{AccountName, Result, Timestamp, VaultId};
use strongroom_pages::widgets::{link, name, number, time};

use super::listing::Listing;
use crate::console::layout::page;
use crate::console::request::SessionRequest;
use crate::console::widgets;
use crate::index::keywords::Field;
use crate::log::row;
use crate::search::{Direction, Selection};

/// A file's summary is of this many of its newest records.
const MAX_SUMMED: u64 = 20_000;
const MAX_NAMES: usize = 50;

pub(crate) fn user(request: &SessionRequest) -> Result<Response> {
    let account: AccountName = request.fields.get("name").parse()?;
    let (account, conditions) = (account.as_str(), [("about", account.as_str())]);
    let listing = Listing::of(request, &conditions)?;
    let last = |action: &str| {
        let done = Selection::actions(&[action])
            .with_any([(Field::Object, account)])
            .with_any([(Field::Outcome, "ok")]);
        request.recorder.log.read(|db| Ok(done.newest(db, 1)?.pop()))
    };
    let now = |action, otherwise: &str| {
        let value = last(action)?
            .and_then(|mut record| record.details.remove("after"))
            .filter(|value| !value.is_empty());
        Ok::<_, strongroom_common::Failure>(name(value.as_deref().unwrap_or(otherwise)))
    };
    let when = |record: Option<Record>| html! { @match record { Some(record) => (time(record.time)), None => "never" } };
    let search = |more: &[(&str, &str)]| link("/search", &[&[("actor", account)], more].concat());
    let content = html! {
        h1 { span.kind { "User" } (account) }
        section.card {
            @if let Some(registered) = last("account.register")? {
                dl.facts {
                    div { dt { "Role" } dd { (now("account.role", "user")?) } }
                    div { dt { "State" } dd { (now("account.state", "new")?) } }
                    div { dt { "Teams" } dd { (now("account.teams", "none")?) } }
                    div { dt { "Projects" } dd { (now("account.projects", "none")?) } }
                    div { dt { "Registered" } dd { (time(registered.time)) } }
                    div { dt { "Last login" } dd { (when(last("session.login")?)) } }
                }
            } @else { p { "No account has registered under this name. It may be an escrow user's, or the site-key admin's." } }
            p { "Only: " a href=(search(&[("action", "file.open")])) { "files opened" } " · " a href=(search(&[("outcome", "denied")])) { "refusals" }
                " · " a href=(link("/search", &[("object", account), ("action", "account")])) { "changes to the account" } }
        }
        (listing.show(request, "/user", &[("name", account)])?)
    };
    Ok(page(request, "Search", account, &content))
}

#[derive(Default)]
struct FileSummary {
    /// Newest first, each with the time at which it was first seen.
    names: Vec<(String, Timestamp)>,
    /// Each user's openings, other actions, and last time.
    users: BTreeMap<String, (u64, u64, Timestamp)>,
    /// The files whose names it took, as an editor's new version does.
    replaced: Vec<u64>,
    vault: Option<String>,
    records: u64,
}

impl FileSummary {
    /// Takes records, newest first.
    fn take(&mut self, record: Record, file: u64) {
        let renamed_to = record.details.get("to").filter(|_| record.action.as_str() == "file.rename");
        for path in renamed_to
            .into_iter()
            .chain(&record.path)
            .filter(|_| record.outcome == Outcome::Ok && record.file == Some(file))
        {
            let has_room = self.names.len() < MAX_NAMES;
            match self.names.last_mut() {
                Some((known, since)) if known == path => *since = record.time,
                _ if has_room => self.names.push((path.clone(), record.time)),
                _ => {}
            }
        }
        if let Some(actor) = &record.actor {
            let (opens, others, _) = self.users.entry(actor.to_string()).or_insert((0, 0, record.time));
            *(if record.action.as_str() == "file.open" { opens } else { others }) += 1;
        }
        self.replaced.extend(
            record
                .details
                .get("replaced")
                .and_then(|file| file.parse::<u64>().ok())
                .filter(|_| self.replaced.len() < MAX_NAMES),
        );
        (self.vault, self.records) = (self.vault.take().or(record.object), self.records + 1);
    }

    fn show(&self, vault: VaultId) -> Markup {
        html! {
            div.columns {
                section.card {
                    h2 { "Its names" @if let Some(vault) = &self.vault { " in " (name(vault)) } }
                    table { thead { tr { th scope="col" { "Path" } th scope="col" { "Seen from (UTC)" } } }
                        tbody { @for (path, since) in &self.names { tr { td { span.value { (name(path)) } } td.when { (time(*since)) } } } } }
                    @for file in &self.replaced { p { "It replaced " a href={ "/file?vault=" (vault) "&file=" (file) } { "file " (file) } ", whose records are here too." } }
                }
                section.card {
                    h2 { "Who has used it" }
                    table { thead { tr { th scope="col" { "User" } th.number scope="col" { "Opened" } th.number scope="col" { "Other" } th scope="col" { "Last (UTC)" } } }
                        tbody { @for (user, (opens, others, last)) in &self.users {
                            tr { td { (widgets::user(user)) } td.number { (number(*opens)) } td.number { (number(*others)) } td.when { (time(*last)) } }
                        } } }
                    @if self.records == MAX_SUMMED { p.quiet { "These sum up only its newest " (number(MAX_SUMMED)) " records." } }
                }
            }
        }
    }
}

/// Those whom the main service has let open `vault`. Any other client could name it in a record too.
fn admitted_to(db: &rusqlite::Connection, vault: VaultId) -> Result<BTreeSet<String>> {
    let openings =
        Selection::actions(&["vault.open", "vault.create"]).with_any([(Field::Vault, vault.as_bytes())]);
    let mut users = BTreeSet::new();
    openings.with_any([(Field::Outcome, "ok")]).each::<()>(db, Direction::OldestFirst, |record, _| {
        users.extend(record.actor.map(str::to_owned));
        Ok(ControlFlow::Continue(()))
    })?;
    Ok(users)
}

/// A file keeps its number through every rename, but not through an editor's save.
pub(crate) fn file(request: &SessionRequest) -> Result<Response> {
    let (vault, file): (VaultId, _) =
        (request.fields.parsed("vault")?, request.fields.number("file")?.unwrap_or(0));
    let (typed_vault, number) = (request.fields.get("vault"), file.to_string());
    let (listing, mut summary) =
        (Listing::of(request, &[("vault", typed_vault), ("lineage", &number)])?, FileSummary::default());
    request.recorder.log.read(|db| {
        let users = admitted_to(db, vault)?;
        listing.selection.each(db, Direction::NewestFirst, |columns, hash| {
            if columns.actor.is_some_and(|actor| users.contains(actor)) {
                summary.take(row::record(columns, hash)?, file);
            }
            Ok(if summary.records < MAX_SUMMED { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })
    })?;
    let title = summary.names.first().map_or(format!("number {file}"), |(path, _)| path.clone());
    let records = listing.show(request, "/file", &[("vault", typed_vault), ("file", &number)])?;
    Ok(page(
        request,
        "Search",
        &title,
        &html! { h1 { span.kind { "File" } (name(&title)) } (summary.show(vault)) (records) },
    ))
}
