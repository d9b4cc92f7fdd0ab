//! What holds for the whole site: levels, requirements, profiles, announcements and settings.

use maud::{Markup, html};
use strongroom_api::Listed;
use strongroom_app::listing::{Row, rows};
use strongroom_app::{Done, Request, Shown, Task, no_such_page};
use strongroom_common::{Result, size};
use strongroom_pages::{Fields, Form};
use strongroom_policy::{Change, Permission, Setting};

use crate::accounts::{permission_ticks, role_choice, serial, ticked_permissions};
use crate::context::Session;
use crate::plan::{Work, cell};
use crate::projects::last_day;
use crate::table::{Action, TablePage, tabs};
use crate::teams::name_field;

const DEFINE: Option<Permission> = Some(Permission::LevelDefine);

pub(crate) const LEVELS: TablePage = TablePage {
    page: "levels",
    section: "Projects",
    title: "Security levels",
    empty: "There are none yet. A level is a set of requirements that a project's members must meet.",
    listed: Some(Listed::Levels),
    columns: &[("name", "Name"), ("requirements", "Requires")],
    filters: &[("requirement", "Requirement", &[])],
    buttons: &[Action("New level", DEFINE, define_level)],
    for_rows: &[
        Action("Change", DEFINE, define_level),
        Action("Delete", DEFINE, |work| work.each(|row| Ok(Change::DeleteLevel { level: cell(row, 0)? }))),
    ],
    ..TablePage::PLAIN
};

pub(crate) const REQUIREMENTS: TablePage = TablePage {
    page: "requirements",
    section: "Projects",
    title: "Requirements",
    empty: "There are none yet. A requirement is something that people are certified for, such as a course.",
    listed: Some(Listed::Requirements),
    columns: &[("name", "Name"), ("description", "Description")],
    buttons: &[Action("New requirement", DEFINE, define_requirement)],
    for_rows: &[
        Action("Change", DEFINE, define_requirement),
        Action("Delete", DEFINE, |work| {
            work.each(|row| Ok(Change::DeleteRequirement { requirement: cell(row, 0)? }))
        }),
    ],
    ..TablePage::PLAIN
};

pub(crate) const PROFILES: TablePage = TablePage {
    page: "profiles",
    section: "Site",
    title: "Profiles",
    listed: Some(Listed::Profiles),
    columns: &[("name", "Name"), ("role", "Role"), ("permissions", "Permissions")],
    filters: &[("role", "Role", &["user", "sub-admin", "admin", "super-admin"])],
    buttons: &[Action("New profile", None, define_profile)],
    for_rows: &[
        Action("Change", None, define_profile),
        Action("Delete", None, |work| work.each(|row| Ok(Change::DeleteProfile { profile: cell(row, 0)? }))),
    ],
    ..TablePage::PLAIN
};

pub(crate) const ANNOUNCEMENTS: TablePage = TablePage {
    page: "announcements",
    section: "Site",
    title: "Announcements",
    empty: "There are none. Researchers see an announcement on their first page until it ends.",
    listed: Some(Listed::Announcements),
    columns: &[("text", "Text"), ("team", "Only for team"), ("author", "From"), ("expires", "Ends")],
    key: &["number"],
    buttons: &[Action("New announcement", Some(Permission::AnnouncementSend), |work| {
        let teams = work.session.options_or("Everyone", Listed::Teams)?;
        let fields = |form: &Form| {
            html! {
                (form.text("Text", "text").several().required().first())
                (form.choice("For", "team", teams.clone(), ""))
                (form.text("The last day on which it is shown", "until").date().required())
            }
        };
        work.changes(&fields, &|answer| {
            let text = answer.get("text").replace("\r\n", "\n").parse()?;
            Ok(vec![Change::Announce { text, team: answer.optional("team")?, expires: last_day(answer)? }])
        })
    })],
    for_rows: &[Action("Withdraw", Some(Permission::AnnouncementSend), |work| {
        work.each(|row| Ok(Change::Withdraw { announcement: serial(row)? }))
    })],
    ..TablePage::PLAIN
};

/// Makes a record, or changes the one that is ticked, whose row then fills the form in.
pub(crate) fn define(
    work: &Work,
    listed: Listed,
    fields: impl Fn(&Form, Option<Row>) -> Markup,
    change: impl Fn(&str, &Fields, Option<Row>) -> Result<Change>,
) -> Result<Done> {
    let chosen = (!work.rows.is_empty()).then(|| work.only_row().map(|row| row[0].as_str())).transpose()?;
    let now = chosen.map(|name| work.session.list(listed, &[&format!("name={name}")])).transpose()?;
    let now = now.as_ref().and_then(|listing| rows(listing).next());
    let with_name = |form: &Form| html! { @if chosen.is_none() { (name_field(form)) } (fields(form, now)) };
    work.changes(&with_name, &|answer| {
        Ok(vec![change(chosen.unwrap_or(answer.get("name").trim()), answer, now)?])
    })
}

fn define_level(work: &Work) -> Result<Done> {
    let all = work.session.options(Listed::Requirements)?;
    let fields = |form: &Form, now: Option<Row>| {
        html! { fieldset {
            legend { "It requires" }
            @for (name, _) in &all { (form.tick(name, "requirement", name, now.is_some_and(|level| level.names("requirements").contains(&name.as_str())))) }
            @if all.is_empty() { p { "There are no requirements yet. Make those first." } }
        } }
    };
    define(work, Listed::Levels, fields, |name, answer, _| {
        Ok(Change::DefineLevel {
            level: name.parse()?,
            requirements: answer.all("requirement").map(str::parse).collect::<Result<_>>()?,
        })
    })
}

fn define_requirement(work: &Work) -> Result<Done> {
    let fields = |form: &Form, now: Option<Row>| html! { (form.text("Description", "description").holding(now.map_or("", |row| row.text("description")))) };
    define(work, Listed::Requirements, fields, |name, answer, _| {
        Ok(Change::DefineRequirement {
            requirement: name.parse()?,
            description: answer.optional("description")?,
        })
    })
}

fn define_profile(work: &Work) -> Result<Done> {
    let fields = |form: &Form, now: Option<Row>| {
        html! {
            (role_choice(form, now.map_or("user", |row| row.text("role"))))
            (permission_ticks(form, "Its holders may", &now.map(|row| row.names("permissions")).unwrap_or_default()))
        }
    };
    define(work, Listed::Profiles, fields, |name, answer, _| {
        Ok(Change::DefineProfile {
            profile: name.parse()?,
            role: answer.parsed("role")?,
            permissions: ticked_permissions(answer)?,
        })
    })
}

fn settings_fields(form: &Form, now: Row) -> Markup {
    let who = [
        ("nobody", "Nobody; it is each person's choice"),
        ("admins", "Sub-admins and above"),
        ("everyone", "Everyone"),
    ];
    let naming = [
        ("paths", "By their names and folders"),
        ("ids", "By number only, so that auditors see no file's name"),
    ];
    html! {
        (form.text("The quota of a new team", "quota").holding(default_quota(now)).required())
        (form.radios("Who must have a second factor? Those without one are shut out until they set it up.", "second-factor", &who, now.text("require_totp")))
        (form.radios("How are files named in the audit log?", "files", &naming, now.text("audit_files")))
        (form.tick("Put each new account's key in escrow", "escrow", "yes", now.is("escrow_new_accounts")))
    }
}

fn default_quota(now: Row) -> String {
    size::show(now.number("default_quota").unwrap_or(0))
}

pub(crate) fn settings(session: &Session, request: &Request) -> Result<Shown> {
    let listed = session.list(Listed::Settings, &[])?;
    let (now, form) = (rows(&listed).next().ok_or_else(no_such_page)?, request.form("settings"));
    let fields = html! {
        (settings_fields(&form, now))
        @if session.may(Some(Permission::SettingsChange)) { div.buttons { button.primary { "Preview" } } }
    };
    Shown::page(
        "Site",
        "Settings",
        html! { h1 { "Settings" } (tabs("Site", "settings")) section.card { (form.show("stack narrow", &fields)) } },
    )
}

pub(crate) fn change_settings(session: &Session, task: &Task) -> Result<Done> {
    let listed = session.list(Listed::Settings, &[])?;
    let now = rows(&listed).next().ok_or_else(no_such_page)?;
    let work = Work { session, task, label: "Change the settings", rows: Vec::new() };
    work.plan_from(Some(task.sent.clone()), &|form| settings_fields(form, now), &|sent| {
        // A size is shown rounded, so one that was left alone must not be set to that.
        let changed = [
            (
                sent.get("quota").trim() != default_quota(now),
                Setting::DefaultQuota(size::parse(sent.get("quota"))?),
            ),
            (
                sent.get("second-factor") != now.text("require_totp"),
                Setting::RequireTotp(sent.parsed("second-factor")?),
            ),
            (sent.get("files") != now.text("audit_files"), Setting::AuditFiles(sent.parsed("files")?)),
            (
                sent.has("escrow") != now.is("escrow_new_accounts"),
                Setting::EscrowNewAccounts(sent.has("escrow")),
            ),
        ];
        let changes =
            changed.into_iter().filter(|(is_new, _)| *is_new).map(|(_, setting)| Change::Set { setting });
        Ok(session.admin.prepare_changes(changes.collect()))
    })
}
