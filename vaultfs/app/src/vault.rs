//! Making a vault, and its own page: its project, its team and its soundness.

use maud::{Markup, html};
use strongroom_api::Listed;
use strongroom_app::listing::{Row, rows};
use strongroom_app::{Done, Request, Shown, Step, Task, no_such_page};
use strongroom_common::{FailureKind, Result, VaultName, VaultRef, size};
use strongroom_pages::Form;
use strongroom_pages::widgets::{facts, link, name};

use crate::folders::{self, Folders};
use crate::{ResearcherApp, damage, declassify, delegations, groups};

/// What the main service lists of a vault.
pub(crate) struct Summary {
    pub(crate) vault: VaultRef,
    pub(crate) is_group: bool,
    pub(crate) is_own: bool,
    used: Option<u64>,
    project: String,
    people: String,
}

impl Summary {
    fn of(row: Row, account: &str, is_group: bool) -> Result<Self> {
        let others = Vec::from_iter(row.names("members").into_iter().filter(|member| *member != account));
        Ok(Self {
            vault: format!("{}/{}", row.text("founder"), row.text("name")).parse()?,
            is_group,
            is_own: row.text("owner") == account,
            used: row.number("used"),
            project: row.text("project").to_owned(),
            people: match (others.is_empty(), row.text("owner")) {
                (false, _) => format!("you, {}", others.join(", ")),
                (_, owner) if owner == account => "only you".to_owned(),
                (_, owner) => format!("{owner}, and you to read, by an order"),
            },
        })
    }

    pub(crate) fn facts(&self) -> [(&'static str, Markup); 3] {
        [
            ("Size", html! { (size::show(self.used.unwrap_or(0))) }),
            ("Project", name(if self.project.is_empty() { "none" } else { &self.project })),
            ("Who can open it", name(&self.people)),
        ]
    }
}

/// The user's own vaults with `home` first, their groups, and any that an order lets them read.
pub(crate) fn all(app: &ResearcherApp) -> Result<Vec<Summary>> {
    let account = app.account()?;
    let (own, groups, shares) = (
        app.list_own(Listed::Vaults, "owner")?,
        app.list(Listed::Groups, &[])?,
        app.list(Listed::Shares, &[])?,
    );
    let is_personal = |row: &Row| {
        !rows(&groups)
            .chain(rows(&shares))
            .any(|other| ["founder", "name"].iter().all(|column| other.text(column) == row.text(column)))
    };
    let mut personal = Vec::from_iter(rows(&own).filter(is_personal));
    personal.sort_by_key(|row| row.text("name") != VaultName::home().as_str());
    let by_order = app.list_if_offered(Listed::VaultsByOrder, &[])?;
    personal.extend(by_order.iter().flat_map(rows));
    let all = personal.into_iter().map(|row| (row, false)).chain(rows(&groups).map(|row| (row, true)));
    all.map(|(row, is_group)| Summary::of(row, account.as_str(), is_group)).collect()
}

/// The first opening makes it.
pub(crate) fn make_home_if_new(app: &ResearcherApp) -> Result<()> {
    let (owner, home) = (format!("founder={}", app.account()?), VaultName::home());
    match app.list(Listed::Vaults, &[&owner, &format!("name={home}")])?.total {
        0 => app.vaults.get(&app.vault_named(home.as_str())?, None).map(drop),
        _ => Ok(()),
    }
}

/// The boxes for a new vault's name, project and team.
pub(crate) fn new_vault_fields(app: &ResearcherApp) -> Result<impl Fn(&Form) -> Markup> {
    let (projects, teams) =
        (own_names(app, Listed::ProjectMembers, "project")?, own_names(app, Listed::TeamMembers, "team")?);
    Ok(move |form: &Form| {
        html! {
            (form.text("Name", "name").required().first().hint("Use small letters, digits and hyphens. Administrators can see this name."))
            @if !projects.is_empty() {
                (form.choice("Project, whose rules then apply to it", "project", [("", "None")].into_iter().chain(projects.iter().map(|name| (name.as_str(), name.as_str()))), ""))
            }
            @if teams.len() > 1 { (form.choice("The team whose room it uses", "team", teams.iter().map(|name| (name, name)), "")) }
        }
    })
}

fn own_names(app: &ResearcherApp, listed: Listed, column: &str) -> Result<Vec<String>> {
    Ok(rows(&app.list_own(listed, "name")?).map(|row| row.text(column).to_owned()).collect())
}

pub(crate) fn create(app: &ResearcherApp, task: &Task) -> Result<Done> {
    let name = task.ask(Step::new("New vault", "Make the vault"), new_vault_fields(app)?, |answer| {
        let name = answer.parsed("name")?;
        app.researcher
            .create_vault(&name, answer.optional("project")?, answer.optional("team")?)
            .map(|()| name)
    })?;
    let vault = app.vault_named(name.as_str())?;
    Ok(Done::Go(
        link("files", &[("vault", &vault.to_string())]),
        format!("The vault {name} is ready. It keeps earlier versions by itself."),
    ))
}

/// The links between one vault's pages.
pub(crate) fn tabs(vault: &VaultRef, current: &str) -> Markup {
    html! { nav.tabs aria-label="This vault" {
        @for (page, label) in [("files", "Files"), ("versions", "Earlier versions"), ("vault", "Members and settings")] {
            a href=(link(page, &[("vault", &vault.to_string())])) aria-current=[(page == current).then_some("page")] { (label) }
        }
    } }
}

pub(crate) fn show(app: &ResearcherApp, request: &Request) -> Result<Shown> {
    let (vault, folders) = (app.vault_named(request.query.get("vault"))?, Folders::now(app)?);
    let (summary, title) =
        (all(app)?.into_iter().find(|summary| summary.vault == vault), app.short(&vault).to_string());
    let is_own = summary.as_ref().is_some_and(|summary| summary.is_own);
    let is_group = summary.as_ref().is_some_and(|summary| summary.is_group);
    let content = html! {
        h1 { (title) }
        (tabs(&vault, "vault"))
        section.card {
            @if let Some(summary) = &summary { (facts(&summary.facts())) }
            (folders.state(app, &vault))
            div.buttons {
                (folders.buttons(app, request, &vault))
                @if is_own && app.short(&vault).owner.is_none() {
                    @if summary.as_ref().is_some_and(|summary| summary.project.is_empty()) { (request.form("tag").button("Put it under a project")) }
                    (request.form("charge").button("Use another team's room"))
                }
                @if summary.as_ref().is_some_and(|summary| !summary.project.is_empty()) { (request.form("declassify").button("Copy files out of the project")) }
            }
        }
        @if is_group { (groups::members(app, request, &vault)) }
        @if is_group || is_own { (delegations::section(app, request, &vault)?) }
        section.card {
            h2 { "Upkeep" }
            p { "A check reads everything that is stored, and tells you whether any of it is damaged." }
            p { "After someone has left a group, new keys make sure that nothing they kept can open what is stored." }
            div.buttons {
                (request.form("check").button("Check the vault"))
                @if is_own { (request.form("rekey").button("Put everything under new keys")) }
                @if is_own && is_group { (request.form("upgrade").button("Upgrade the group")) }
                (request.form("accept-rollback").button("Go on from a restored backup"))
            }
        }
    };
    Shown::page("Home", title, content)
}

pub(crate) fn act(app: &ResearcherApp, task: &Task) -> Result<Done> {
    let vault = app.vault_named(task.origin.query.get("vault"))?;
    let choice = |label: &'static str, names: Vec<String>| move |form: &Form| html! { (form.choice(label, "chosen", names.iter().map(|name| (name, name)), "")) };
    match task.sent.get(Form::NAME_FIELD) {
        "tag" => {
            let projects = own_names(app, Listed::ProjectMembers, "project")?;
            if projects.is_empty() {
                return Err(FailureKind::NotFound
                    .because("you are in no project yet; ask a project's manager to add you"));
            }
            let list = choice("Project", projects);
            let fields = |form: &Form| html! { p { "Only the project's qualified members can then open the vault. Only its manager can undo this." } (list(form)) };
            task.ask(Step::new("Put it under a project", "Do it"), fields, |answer| {
                app.researcher.tag_vault(&vault.name, &answer.parsed("chosen")?)
            })?;
            task.back("The project's rules now apply to this vault.")
        }
        "charge" => {
            let fields = choice("Team", own_names(app, Listed::TeamMembers, "team")?);
            task.ask(Step::new("Use another team's room", "Change it"), fields, |answer| {
                app.researcher.charge_vault(&vault.name, &answer.parsed("chosen")?)
            })?;
            task.back("The vault now counts against that team.")
        }
        "check" => damage::check(app, task, &vault),
        "declassify" => declassify::copy_out(app, task, &vault),
        "rekey" => {
            let note = html! { p { "This rewrites the whole vault, and needs about as much free room again. Earlier versions stay under the old keys until they expire or you delete them." } };
            task.confirm("Put everything under new keys", &note, "Start")?;
            match app.researcher.rekey(&vault, true)? {
                0 => task.back("Everything is under the newest keys."),
                left => task.back(format!(
                    "Your files are under the newest keys. Earlier versions keep {} under older ones.",
                    size::show(left)
                )),
            }
        }
        "upgrade" => {
            let note = html! {
                p { "A group that Strongroom's first release made must be upgraded before another machine can write to it." }
                p.warning { "Members who still have that release may then be unable to open it." }
            };
            task.confirm("Upgrade the group", &note, "Upgrade")?;
            task.back(if app.researcher.upgrade_vault(&vault)? {
                "The group is upgraded."
            } else {
                "The group needs no upgrade."
            })
        }
        "accept-rollback" => {
            let warning = html! {
                p { "A vault that is older than this computer has seen it does not open, since someone may be hiding your later work." }
                p.warning { "Go on only if the site's operator has told you that a backup was restored. All that you saved after that backup is then gone for good." }
            };
            task.confirm("Go on from a restored backup", &warning, "Accept the older state")?;
            let (folder, _) = folders::mount(app, &vault, true)?;
            task.back(format!("The vault is open as {}.", folder.display()))
        }
        _ => Err(no_such_page()),
    }
}
