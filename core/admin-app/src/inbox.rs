//! The first page: what waits for this administrator.

use maud::{Markup, html};
use strongroom_api::{Listed, ListingQuery};
use strongroom_app::listing::{matching, rows};
use strongroom_app::{Request, Shown, ceremonies};
use strongroom_common::Result;
use strongroom_pages::Table;
use strongroom_pages::widgets::{link, number};
use strongroom_policy::Role;

use crate::context::Session;
use crate::table::TablePage;
use crate::{AdminApp, accounts, projects, teams, vms};

const SHOWN: usize = 6;
/// One that ran out long ago waits for nobody.
const EXPIRING: [&str; 2] = ["expires<30d", "expires>-30d"];
/// A quota counts as full from this many percent on.
const FULL_PERCENT: u128 = 90;

/// One kind of thing that waits.
struct Matter {
    title: &'static str,
    total: usize,
    shown: Markup,
    /// Where it is dealt with, and that link's label.
    onward: (String, &'static str),
}

pub(crate) fn show(app: &AdminApp, _: &Request) -> Result<Shown> {
    let session = app.refresh()?;
    if session.role == Role::User {
        return for_a_user(&session);
    }
    let first = |page: &TablePage, filters: &[&str], sort: &str, columns: &[&str]| -> Result<_> {
        let query = ListingQuery {
            sort: vec![sort.to_owned()],
            columns: columns.iter().map(|column| (*column).to_owned()).collect(),
            limit: Some(SHOWN),
            ..matching(filters)
        };
        let listing = page.listed.map(|listed| session.admin.list(listed, &query)).transpose()?;
        let titles = columns
            .iter()
            .filter_map(|wanted| page.columns.iter().find(|(column, _)| column == wanted))
            .map(|(_, title)| *title);
        let cells = listing
            .iter()
            .flat_map(rows)
            .map(|row| Vec::from_iter(columns.iter().map(|column| page.cell(row, column))));
        Ok((
            listing.as_ref().map_or(0, |listing| listing.total),
            html! { (Table::of(&Vec::from_iter(titles)).rows(cells)) },
        ))
    };
    let matter = |title, (total, shown), onward| Matter { title, total, shown, onward };
    let mut matters = vec![
        matter(
            "New accounts",
            first(&accounts::ACCOUNTS, &["state=new"], "-registered", &["name", "registered"])?,
            (link("accounts", &[("state", "new"), ("sort", "-registered")]), "Activate them"),
        ),
        matter(
            "Certifications that run out within 30 days, or just have",
            first(
                &projects::CERTIFICATIONS,
                &EXPIRING,
                "expires",
                &["name", "project", "requirement", "expires"],
            )?,
            (link("certifications", &[("where", &EXPIRING.join("; ")), ("sort", "expires")]), "Renew them"),
        ),
        matter(
            "Quotas that are nearly full",
            full_quotas(&session)?,
            (link("teams", &[("sort", "-used")]), "Go to the teams"),
        ),
    ];
    if session.role >= Role::Admin {
        let silent =
            first(&vms::HOSTS, &["answers=no", "state!=refused"], "name", &["name", "state", "vms"])?;
        matters.push(matter("VM hosts that do not answer", silent, ("hosts".into(), "Go to the hosts")));
    }
    if session.may(None) {
        let flags = first(&accounts::FLAGS, &[], "-raised", &["name", "reason"])?;
        matters.push(matter("Flagged accounts", flags, ("flags".into(), "Look into them")));
        matters.push(matter(
            "Orders and escrow groups",
            orders(&session)?,
            ("escrow".into(), "Go to escrow"),
        ));
    }
    let (waiting, settled): (Vec<_>, Vec<_>) = matters.into_iter().partition(|matter| matter.total > 0);
    let content = html! {
        h1 { "What waits for you" }
        @if waiting.is_empty() { p.news { "Nothing waits for you." } }
        div.columns { @for Matter { title, total, shown, onward: (address, label) } in &waiting {
            section.card { h2 { (title) " " span.count { (number(*total as u64)) } } (shown) div.buttons { a.button href=(address) { (label) } } }
        } }
        @if !settled.is_empty() { section.card { h2 { "Nothing to do here" } ul { @for matter in &settled { li { (matter.title) } } } } }
    };
    Shown::page("To do", "What waits for you", content)
}

/// A user may still manage a project that they made.
fn for_a_user(session: &Session) -> Result<Shown> {
    let title = "You are not an administrator";
    let content = html! { section.card.step {
        h1 { (title) }
        p { "The account " (session.admin.account()) " has the role of a user, so it manages no accounts or teams. An administrator can change that." }
        p { "Your own vaults and groups are in the app called Strongroom. Any project that you manage is under " a href="projects" { "Projects" } "." }
    } };
    Shown::page("To do", title, content)
}

fn full_quotas(session: &Session) -> Result<(usize, Markup)> {
    let (teams, parts) =
        (session.list(Listed::Teams, &[])?, session.list(Listed::TeamMembers, &["share>0", "used>0"])?);
    let is_full = |used: Option<u64>, limit: Option<u64>| {
        used.zip(limit).is_some_and(|(used, limit)| {
            used > 0 && u128::from(used) * 100 >= u128::from(limit) * FULL_PERCENT
        })
    };
    let whole = rows(&teams).filter(|team| is_full(team.number("used"), team.number("quota")));
    let whole = whole.map(|team| {
        [html! { "Team " (teams::TEAMS.cell(team, "name")) }, team.show("used"), team.show("quota")]
    });
    let own = rows(&parts).filter(|part| is_full(part.number("used"), part.number("share"))).map(|part| {
        [html! { (part.show("name")) " in " a href=(link("team", &[("name", part.text("team"))])) { (part.show("team")) } }, part.show("used"), part.show("share")]
    });
    let all = Vec::from_iter(whole.chain(own));
    Ok((
        all.len(),
        html! { (Table::of(&["Whose"]).numbers(&["Used", "Of"]).rows(all.into_iter().take(SHOWN))) },
    ))
}

fn orders(session: &Session) -> Result<(usize, Markup)> {
    let status = session.admin.escrow_status()?;
    let waiting = Vec::from_iter(status.ceremonies.iter().filter(|ceremony| !ceremony.waits_for.is_empty()));
    let troubled = Vec::from_iter(
        status.groups.into_iter().filter(|group| group.warning.is_some() || !group.waits_for.is_empty()),
    );
    let shown = html! {
        @for ceremony in waiting.iter().take(SHOWN) { (ceremonies::picture(ceremony)) }
        @if !troubled.is_empty() { (ceremonies::groups(&troubled)) }
    };
    Ok((waiting.len() + troubled.len(), shown))
}
