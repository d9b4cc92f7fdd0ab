//! Teams, their members and their room.

use maud::{Markup, html};
use strongroom_api::Listed;
use strongroom_app::listing::rows;
use strongroom_app::{Done, no_such_page};
use strongroom_common::{AccountName, Result, size};
use strongroom_pages::Form;
use strongroom_pages::widgets::facts;
use strongroom_policy::{Change, Permission};

use crate::context::Session;
use crate::plan::{Work, cell, names};
use crate::table::{Action, TablePage};

pub(crate) const TEAMS: TablePage = TablePage {
    page: "teams",
    section: "Teams",
    title: "Teams",
    listed: Some(Listed::Teams),
    columns: &[
        ("name", "Name"),
        ("managers", "Managers"),
        ("members", "Members"),
        ("used", "Used"),
        ("quota", "Quota"),
    ],
    links: &[("name", "team"), ("managers", "account")],
    filters: &[("manager", "Manager", &[])],
    buttons: &[Action("New team", Some(Permission::TeamCreate), |work| {
        work.changes(&name_field, &|answer| Ok(vec![Change::CreateTeam { team: answer.parsed("name")? }]))
    })],
    for_rows: &[
        Action("Set the quota", Some(Permission::TeamQuota), |work| {
            work.each_with(quota_field, |row, answer| {
                Ok(Change::SetQuota { team: cell(row, 0)?, bytes: size::parse(answer.get("size"))? })
            })
        }),
        Action("Delete", Some(Permission::TeamCreate), |work| {
            work.each(|row| Ok(Change::DeleteTeam { team: cell(row, 0)? }))
        }),
    ],
    ..TablePage::PLAIN
};

pub(crate) const MEMBERS: TablePage = TablePage {
    page: "team",
    section: "Teams",
    title: "Team",
    empty: "The team has no members yet.",
    listed: Some(Listed::TeamMembers),
    columns: &[
        ("name", "Member"),
        ("role", "Role"),
        ("state", "State"),
        ("used", "Used"),
        ("share", "Their part"),
    ],
    links: &[("name", "account")],
    filters: &[("state", "State", &["new", "active", "active-escrow", "deactivated"])],
    about: Some(summary),
    buttons: &[
        Action("Add members", Some(Permission::TeamMembers), |work| {
            for_named(work, "Their account names", |account| {
                Ok(Change::TeamMember { team: work.subject()?, account, member: true })
            })
        }),
        Action("Set the quota", Some(Permission::TeamQuota), |work| {
            work.changes(&quota_field, &|answer| {
                Ok(vec![Change::SetQuota { team: work.subject()?, bytes: size::parse(answer.get("size"))? }])
            })
        }),
        Action("Change the managers", Some(Permission::TeamAssign), |work| {
            change_managers(work, Listed::Teams, |account, manager| {
                Ok(Change::TeamManager { team: work.subject()?, account, manager })
            })
        }),
    ],
    for_rows: &[
        Action("Set their part", Some(Permission::TeamQuota), |work| {
            let fields = |form: &Form| html! { (form.text("How much of the team's quota each may use", "size").example("50 GiB").first().hint("Leave it empty for no limit of their own.")) };
            work.each_with(fields, |row, answer| {
                let bytes = answer.has("size").then(|| size::parse(answer.get("size"))).transpose()?;
                Ok(Change::SetShare { team: work.subject()?, account: cell(row, 0)?, bytes })
            })
        }),
        Action("Remove from the team", Some(Permission::TeamMembers), |work| {
            work.each(|row| {
                Ok(Change::TeamMember { team: work.subject()?, account: cell(row, 0)?, member: false })
            })
        }),
    ],
    ..TablePage::PLAIN
};

pub(crate) fn name_field(form: &Form) -> Markup {
    html! { (form.text("Name", "name").required().first().hint("Use small letters, digits and hyphens.")) }
}

fn quota_field(form: &Form) -> Markup {
    html! { (form.text("How much the team may store", "size").example("2 TiB").required().first()) }
}

/// One change for each account that is typed.
pub(crate) fn for_named(
    work: &Work,
    label: &str,
    change: impl Fn(AccountName) -> Result<Change>,
) -> Result<Done> {
    let fields = |form: &Form| html! { (form.text(label, "accounts").several().required().first().hint("Put a comma, a space or a new line between them.")) };
    work.plan(&fields, &|answer| {
        let changes = names::<AccountName>(answer, "accounts")?
            .into_iter()
            .map(|account| Ok((account.clone(), change(account)?)));
        Ok(work.session.admin.prepare_for_accounts(changes.collect::<Result<_>>()?))
    })
}

/// Lets the list of a team's or a project's managers be edited.
pub(crate) fn change_managers(
    work: &Work,
    listed: Listed,
    change: impl Fn(AccountName, bool) -> Result<Change>,
) -> Result<Done> {
    let found = work.session.list_about(listed, work.task.origin.query.get("name"))?;
    let now = rows(&found).next().map(|row| row.names("managers")).unwrap_or_default();
    let before = now.iter().map(|name| name.parse()).collect::<Result<Vec<AccountName>>>()?;
    let fields = |form: &Form| html! { (form.text("The managers' account names", "managers").several().holding(now.join(", ")).first()) };
    work.changes(&fields, &|answer| {
        let after: Vec<AccountName> =
            if answer.has("managers") { names(answer, "managers")? } else { Vec::new() };
        let come = after.iter().filter(|name| !before.contains(name)).map(|name| change(name.clone(), true));
        come.chain(before.iter().filter(|name| !after.contains(name)).map(|name| change(name.clone(), false)))
            .collect()
    })
}

fn summary(session: &Session, name: &str) -> Result<Markup> {
    let listed = session.list_about(Listed::Teams, name)?;
    let team = rows(&listed).next().ok_or_else(no_such_page)?;
    Ok(html! {
        (facts(&[("Used", team.show("used")), ("Quota", team.show("quota")), ("Given out in parts", team.show("divided")), ("Managers", team.show_or("managers", "none"))]))
        progress aria-label="Used of the quota" value=[team.number("used")] max=[team.number("quota").map(|quota| quota.max(1))] {}
        @if !team.names("former_members").is_empty() { p { "It also pays for the vaults of former members: " (team.show("former_members")) } }
    })
}
