//! Projects, their members, certifications and vaults.

use maud::{Markup, html};
use strongroom_api::Listed;
use strongroom_app::listing::rows;
use strongroom_app::{Done, no_such_page};
use strongroom_common::{FailureKind, Result, Timestamp, date};
use strongroom_pages::widgets::{facts, link};
use strongroom_pages::{Fields, Form};
use strongroom_policy::{Change, Permission};

use crate::context::Session;
use crate::plan::{Work, cell};
use crate::table::{Action, TablePage};
use crate::teams::{change_managers, for_named, name_field};

pub(crate) const PROJECTS: TablePage = TablePage {
    page: "projects",
    section: "Projects",
    title: "Projects",
    listed: Some(Listed::Projects),
    columns: &[
        ("name", "Name"),
        ("parent", "Part of"),
        ("level", "Security level"),
        ("requirements", "Requires"),
        ("managers", "Managers"),
    ],
    links: &[("name", "project"), ("parent", "project"), ("managers", "account")],
    filters: &[("level", "Security level", &[]), ("manager", "Manager", &[])],
    buttons: &[Action("New project", Some(Permission::ProjectCreate), |work| {
        let (parents, levels) = (
            work.session.options_or("None", Listed::Projects)?,
            work.session.options_or("None", Listed::Levels)?,
        );
        let fields = |form: &Form| {
            html! {
                (name_field(form)) (form.choice("Part of the project", "parent", parents.clone(), "")) (form.choice("Security level", "level", levels.clone(), ""))
            }
        };
        work.changes(&fields, &|answer| {
            Ok(vec![Change::CreateProject {
                project: answer.parsed("name")?,
                parent: answer.optional("parent")?,
                level: answer.optional("level")?,
            }])
        })
    })],
    for_rows: &[
        Action("Set the security level", Some(Permission::LevelDefine), |work| {
            let levels = work.session.options_or("None", Listed::Levels)?;
            work.each_with(
                |form| form.choice("Security level", "level", levels.clone(), ""),
                |row, answer| {
                    Ok(Change::SetLevel { project: cell(row, 0)?, level: answer.optional("level")? })
                },
            )
        }),
        Action("Delete", Some(Permission::ProjectCreate), |work| {
            work.each(|row| Ok(Change::DeleteProject { project: cell(row, 0)? }))
        }),
    ],
    ..TablePage::PLAIN
};

pub(crate) const MEMBERS: TablePage = TablePage {
    page: "project",
    section: "Projects",
    title: "Project",
    empty: "The project has no members yet.",
    listed: Some(Listed::ProjectMembers),
    columns: &[
        ("name", "Member"),
        ("qualified", "Can open its vaults"),
        ("until", "Until"),
        ("missing", "Lacks"),
        ("active", "Account is active"),
    ],
    links: &[("name", "account")],
    filters: &[("qualified", "Can open its vaults", &["yes", "no"])],
    about: Some(summary),
    buttons: &[
        Action("Add members", Some(Permission::ProjectMembers), |work| {
            for_named(work, "Their account names", |account| {
                Ok(Change::ProjectMember { project: work.subject()?, account, member: true })
            })
        }),
        Action("Change the managers", Some(Permission::ProjectAssign), |work| {
            change_managers(work, Listed::Projects, |account, manager| {
                Ok(Change::ProjectManager { project: work.subject()?, account, manager })
            })
        }),
    ],
    for_rows: &[
        Action("Certify", Some(Permission::ProjectCertify), certify),
        Action("Remove from the project", Some(Permission::ProjectMembers), |work| {
            work.each(|row| {
                Ok(Change::ProjectMember { project: work.subject()?, account: cell(row, 0)?, member: false })
            })
        }),
    ],
    ..TablePage::PLAIN
};

pub(crate) const CERTIFICATIONS: TablePage = TablePage {
    page: "certifications",
    section: "Projects",
    title: "Certifications",
    empty: "There are none yet. They are given on a project's page.",
    listed: Some(Listed::Certifications),
    columns: &[
        ("name", "Account"),
        ("project", "Project"),
        ("requirement", "Requirement"),
        ("expires", "Runs out"),
        ("expired", "Has run out"),
    ],
    key: &["name", "project", "requirement"],
    links: &[("name", "account"), ("project", "project")],
    filters: &[
        ("project", "Project", &[]),
        ("requirement", "Requirement", &[]),
        ("expired", "Has run out", &["yes", "no"]),
    ],
    for_rows: &[
        Action("Renew", Some(Permission::ProjectCertify), |work| {
            work.each_with(last_day_field, |row, answer| certification(row, Some(last_day(answer)?)))
        }),
        Action("Withdraw", Some(Permission::ProjectCertify), |work| {
            work.each(|row| certification(row, None))
        }),
    ],
    ..TablePage::PLAIN
};

pub(crate) const VAULTS: TablePage = TablePage {
    page: "vaults",
    section: "Projects",
    title: "Vaults",
    listed: Some(Listed::Vaults),
    columns: &[
        ("owner", "Owner"),
        ("name", "Name"),
        ("project", "Project"),
        ("team", "Team that pays"),
        ("used", "Size"),
    ],
    key: &["founder", "name"],
    links: &[("owner", "account"), ("project", "project"), ("team", "team")],
    filters: &[("owner", "Owner", &[]), ("project", "Project", &[]), ("team", "Team", &[])],
    for_rows: &[Action("Take out of its project", Some(Permission::ProjectDeclassify), |work| {
        let fields = |form: &Form| {
            html! {
                p.warning { "The project's rules then no longer hold for anything in the vault." }
                (form.text("Why? It goes on the record.", "reason").several().required().first())
            }
        };
        work.each_with(fields, |row, answer| {
            Ok(Change::Untag { vault: row.join("/").parse()?, reason: answer.parsed("reason")? })
        })
    })],
    ..TablePage::PLAIN
};

fn last_day_field(form: &Form) -> Markup {
    html! { (form.text("The last day on which it holds", "until").date().required()) }
}

/// The last second of the day in the box `until`.
pub(crate) fn last_day(answer: &Fields) -> Result<Timestamp> {
    date::parse_unambiguous(answer.get("until")).map(|day| *day.end())
}

fn certification(row: &[String], expires: Option<Timestamp>) -> Result<Change> {
    Ok(Change::Certify {
        account: cell(row, 0)?,
        project: cell(row, 1)?,
        requirement: cell(row, 2)?,
        expires,
    })
}

fn certify(work: &Work) -> Result<Done> {
    let listed = work.session.list_about(Listed::Projects, work.task.origin.query.get("name"))?;
    let required = rows(&listed).next().map(|project| project.names("requirements")).unwrap_or_default();
    if required.is_empty() {
        return Err(
            FailureKind::Invalid.because("this project requires nothing; give it a security level first")
        );
    }
    let fields = |form: &Form| html! { (form.choice("Requirement", "requirement", required.iter().map(|name| (name, name)), "")) (last_day_field(form)) };
    work.each_with(fields, |row, answer| {
        Ok(Change::Certify {
            project: work.subject()?,
            account: cell(row, 0)?,
            requirement: answer.parsed("requirement")?,
            expires: Some(last_day(answer)?),
        })
    })
}

fn summary(session: &Session, name: &str) -> Result<Markup> {
    let listed = session.list_about(Listed::Projects, name)?;
    let project = rows(&listed).next().ok_or_else(no_such_page)?;
    let all = [
        ("Security level", "level"),
        ("Requires", "requirements"),
        ("Part of", "parent"),
        ("Managers", "managers"),
    ];
    Ok(html! {
        (facts(&all.map(|(label, column)| (label, project.show_or(column, "none")))))
        p { a href=(link("certifications", &[("project", name)])) { "Its certifications" } " · " a href=(link("vaults", &[("project", name)])) { "Its vaults" } }
    })
}
