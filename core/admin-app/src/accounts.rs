//! Accounts, and flags on them.

use maud::{Markup, html};
use strongroom_admin::{Activation, Selection};
use strongroom_api::Listed;
use strongroom_app::listing::rows;
use strongroom_app::{Done, Request, Shown, no_such_page};
use strongroom_common::{AccountName, FailureKind, Result};
use strongroom_keys::words_of_fingerprint;
use strongroom_pages::widgets::{facts, link};
use strongroom_pages::{Fields, Form, Table};
use strongroom_policy::{Change, Permission, Permissions, Role};

use crate::context::Session;
use crate::plan::{Work, cell, html_of_nothing};
use crate::table::{Action, TablePage, offered};
use crate::wording;

const ACTIVATE: &str = "Activate";

pub(crate) const ACCOUNTS: TablePage = TablePage {
    page: "accounts",
    section: "Accounts",
    title: "Accounts",
    listed: Some(Listed::Accounts),
    columns: &[
        ("name", "Name"),
        ("role", "Role"),
        ("state", "State"),
        ("teams", "Teams"),
        ("projects", "Projects"),
        ("totp", "Second factor"),
        ("registered", "Registered"),
    ],
    links: &[("name", "account"), ("teams", "team"), ("projects", "project")],
    filters: &[
        ("state", "State", &["new", "active", "active-escrow", "deactivated"]),
        ("role", "Role", &["user", "sub-admin", "admin", "super-admin"]),
        ("team", "Team", &[]),
        ("project", "Project", &[]),
    ],
    for_rows: &[
        Action(ACTIVATE, Some(Permission::AccountActivate), activate),
        Action("Deactivate", Some(Permission::AccountDeactivate), deactivate),
        Action("Add to a team", Some(Permission::TeamMembers), |work| {
            let teams = work.session.options(Listed::Teams)?;
            for_each(work, &|form| form.choice("Team", "team", teams.clone(), ""), |account, answer| {
                Ok(Change::TeamMember { team: answer.parsed("team")?, account, member: true })
            })
        }),
        Action("Add to a project", Some(Permission::ProjectMembers), |work| {
            let projects = work.session.options(Listed::Projects)?;
            for_each(
                work,
                &|form| form.choice("Project", "project", projects.clone(), ""),
                |account, answer| {
                    Ok(Change::ProjectMember { project: answer.parsed("project")?, account, member: true })
                },
            )
        }),
        Action("Give a profile", Some(Permission::AccountRole), |work| {
            let profiles = work.session.options(Listed::Profiles)?;
            let fields = |form: &Form| html! { p { "A profile sets the role and the permissions together." } (form.choice("Profile", "profile", profiles.clone(), "user")) };
            for_each(work, &fields, |account, answer| {
                Ok(Change::ApplyProfile { account, profile: answer.parsed("profile")? })
            })
        }),
        Action("Change the role", Some(Permission::AccountRole), |work| {
            for_each(work, &|form| role_choice(form, "user"), |account, answer| {
                Ok(Change::SetRole { account, role: answer.parsed("role")? })
            })
        }),
        Action("Change permissions", Some(Permission::AccountPermissions), change_permissions),
        Action("Escrow", None, |work| {
            let ways =
                [("yes", "Put their key in escrow at their next login"), ("no", "Stop asking for that")];
            for_each(work, &|form| form.radios("Escrow", "wanted", &ways, "yes"), |account, answer| {
                Ok(Change::RequestEscrow { account, wanted: answer.get("wanted") == "yes" })
            })
        }),
        Action("Reset the second factor", Some(Permission::AccountTotp), |work| {
            for_each(work, &html_of_nothing, |account, _| Ok(Change::ResetTotp { account }))
        }),
        Action("Flag", Some(Permission::AccountFlag), |work| {
            let fields = |form: &Form| html! { (form.text("What should the super-admins look into?", "reason").several().required().first()) };
            for_each(work, &fields, |account, answer| {
                Ok(Change::Flag { account, reason: answer.parsed("reason")? })
            })
        }),
    ],
    ..TablePage::PLAIN
};

pub(crate) const FLAGS: TablePage = TablePage {
    page: "flags",
    section: "Accounts",
    title: "Flags",
    empty: "No account is flagged to the super-admins.",
    listed: Some(Listed::Flags),
    columns: &[("name", "Account"), ("reason", "Reason"), ("author", "Raised by"), ("raised", "Raised")],
    key: &["number"],
    links: &[("name", "account")],
    for_rows: &[Action("Clear", None, |work| work.each(|row| Ok(Change::ClearFlag { flag: serial(row)? })))],
    ..TablePage::PLAIN
};

/// The number of a flag or of an announcement.
pub(crate) fn serial(row: &[String]) -> Result<u64> {
    row.concat().parse().map_err(|_| no_such_page())
}

pub(crate) fn role_choice(form: &Form, at_first: &str) -> Markup {
    form.choice("Role", "role", Role::ALL.iter().map(|role| (role.as_str(), role.as_str())), at_first)
}

pub(crate) fn permission_ticks(form: &Form, legend: &str, held: &[&str]) -> Markup {
    html! { fieldset { legend { (legend) } @for permission in Permission::ALL {
        (form.tick(wording::permission(*permission), "permission", permission.as_str(), held.contains(&permission.as_str())))
    } } }
}

pub(crate) fn permission_list(held: &[&str]) -> Markup {
    html! { ul { @for permission in Permission::ALL.iter().filter(|one| held.contains(&one.as_str())) { li { (wording::permission(*permission)) } } } }
}

pub(crate) fn ticked_permissions(answer: &Fields) -> Result<Permissions> {
    answer.all("permission").map(str::parse).collect()
}

/// Each refusal then names its account.
fn for_each(
    work: &Work,
    fields: &dyn Fn(&Form) -> Markup,
    change: impl Fn(AccountName, &Fields) -> Result<Change>,
) -> Result<Done> {
    work.plan(fields, &|answer| {
        let changes =
            work.accounts()?.into_iter().map(|account| Ok((account.clone(), change(account, answer)?)));
        Ok(work.session.admin.prepare_for_accounts(changes.collect::<Result<_>>()?))
    })
}

fn activate(work: &Work) -> Result<Done> {
    let teams = work.session.options_or("Only those that they are in already", Listed::Teams)?;
    let alone =
        work.only_row().ok().map(|row| work.session.list_about(Listed::Accounts, &row[0])).transpose()?;
    let alone = alone.as_ref().and_then(|listed| rows(listed).next());
    let fields = |form: &Form| {
        html! {
            @match alone {
                Some(account) if account.text("state") == "new" => {
                    p { "Anyone can register under any name. Hear the twelve words from the person, face to face or by phone, to be sure that the account is theirs." }
                    (form.text("Their twelve words, or their fingerprint", "words").several().first())
                    (form.tick("Activate without that check", "unchecked", "yes", false))
                },
                Some(account) if account.text("state") == "deactivated" => p.warning { "This account was deactivated, for this reason: " (account.show("reason")) },
                Some(_) => {},
                None => p.warning { "Nobody's words are checked when several accounts are activated at once. Those that were deactivated are refused, and are let in again one at a time." },
            }
            (form.choice("Team", "team", teams.clone(), if teams.len() == 2 { &teams[1].0 } else { "" }))
        }
    };
    work.plan(&fields, &|answer| {
        let (accounts, team) = (work.accounts()?, answer.optional("team")?);
        let Some(account) = alone else {
            return work.session.admin.prepare_activation(
                &Selection::Ticked(accounts),
                &Activation { team, ..Activation::default() },
            );
        };
        let is_checked = account.text("state") == "new" && (answer.has("words") || !answer.has("unchecked"));
        let fingerprint = is_checked
            .then(|| heard_fingerprint(answer.get("words"), account.text("fingerprint")))
            .transpose()?;
        work.session.admin.prepare_activation(
            &Selection::Named(accounts),
            &Activation { team, fingerprint, ..Activation::default() },
        )
    })
}

/// The fingerprint that was heard as words. Anything else is passed on as a fingerprint, for the service to compare.
fn heard_fingerprint(typed: &str, registered: &str) -> Result<String> {
    let stems = |words: &str| {
        Vec::from_iter(
            words
                .split(|c: char| !c.is_alphabetic())
                .filter(|word| !word.is_empty())
                .map(|word| format!("{word:.4}").to_lowercase()),
        )
    };
    let digits = typed.replace(['-', ' ', '\r', '\n'], "");
    match stems(typed) {
        _ if digits.len() == 32 && digits.bytes().all(|byte| byte.is_ascii_hexdigit()) => Ok(digits),
        heard if heard.len() != 12 => Err(FailureKind::Invalid.because(format!("that is {} words, not twelve", heard.len()))),
        heard if heard == stems(&words_of_fingerprint(registered)?) => Ok(registered.to_owned()),
        _ => Err(FailureKind::Denied.because("those are not this account's words. Hear them again. If they still differ, someone else has taken the name")),
    }
}

fn deactivate(work: &Work) -> Result<Done> {
    let fields = |form: &Form| {
        html! {
            p { "Their open vaults close within seconds. Nothing of theirs is deleted." }
            (form.text("Why? They are shown this when they try to log in.", "reason").several().required().first())
        }
    };
    work.plan(&fields, &|answer| {
        // As on the command line, only an account that is chosen by itself has an earlier reason replaced.
        let (accounts, reason) = (work.accounts()?, answer.parsed("reason")?);
        match accounts.len() {
            1 => work.session.admin.prepare_deactivation(&Selection::Named(accounts), &reason),
            _ => work.session.admin.prepare_deactivation(&Selection::Ticked(accounts), &reason),
        }
    })
}

fn change_permissions(work: &Work) -> Result<Done> {
    let Ok(row) = work.only_row() else {
        let ways = [("grant", "Give them these"), ("revoke", "Take these away")];
        let fields = |form: &Form| html! { (form.radios("Change", "way", &ways, "grant")) (permission_ticks(form, "Permissions", &[])) };
        return for_each(work, &fields, |account, answer| {
            let (ticked, none) = (ticked_permissions(answer)?, Permissions::default());
            let (grant, revoke) = if answer.get("way") == "grant" { (ticked, none) } else { (none, ticked) };
            Ok(Change::ChangePermissions { account, grant, revoke })
        });
    };
    let listed = work.session.list_about(Listed::Accounts, &row[0])?;
    let names = rows(&listed).next().map(|account| account.names("permissions")).unwrap_or_default();
    let held: Permissions = names.iter().filter_map(|name| name.parse().ok()).collect();
    work.each_with(
        |form| permission_ticks(form, "They may", &names),
        |row, answer| {
            let ticked = ticked_permissions(answer)?;
            Ok(Change::ChangePermissions {
                account: cell(row, 0)?,
                grant: ticked.without(held),
                revoke: held.without(ticked),
            })
        },
    )
}

pub(crate) fn show(session: &Session, request: &Request) -> Result<Shown> {
    let name: AccountName = request.query.parsed("name")?;
    let listed = session.list_about(Listed::Accounts, name.as_str())?;
    let account = rows(&listed).next().ok_or_else(no_such_page)?;
    let certifications = session.list(Listed::Certifications, &[&format!("name={name}")])?;
    let certifications = rows(&certifications)
        .map(|held| ["project", "requirement", "expires", "expired"].map(|column| held.show(column)));
    let linked = |column| {
        Some(ACCOUNTS.cell(account, column)).filter(|shown| !shown.0.is_empty()).unwrap_or(html! { "none" })
    };
    let permissions = account.names("permissions");
    let is_active = account.text("state").starts_with("active");
    let actions = ACCOUNTS.for_rows.iter().filter(|Action(label, ..)| !(is_active && *label == ACTIVATE));
    let content = html! {
        h1 { span.kind { "Account" } (name) }
        section.card {
            @if account.text("state") == "deactivated" { p.problem { "Deactivated: " (account.show("reason")) } }
            @if account.is("awaits_role") { p.warning { "This account has lost its last team, and needs its role set again before it can be activated." } }
            (facts(&[
                ("Role", account.show("role")), ("State", ACCOUNTS.cell(account, "state")), ("Teams", linked("teams")), ("Projects", linked("projects")),
                ("Manages teams", account.show_or("assigned_teams", "none")), ("Manages projects", account.show_or("assigned_projects", "none")),
                ("Second factor", account.show("totp")), ("Stores", account.show("used")), ("Registered", account.show("registered")),
            ]))
            (request.form("rows").with("row", &name).show("buttons", &offered(session, actions)))
            p { a href=(link("why", &[("account", name.as_str()), ("action", Permission::VaultRead.as_str())])) { "Why can’t " (name) " open something?" } }
        }
        div.columns {
            section.card { h2 { "Certifications" } (Table::of(&["Project", "Requirement", "Runs out", "Has run out"]).rows(certifications).or_else("None. They are given on a project's page.")) }
            section.card {
                h2 { "Permissions" }
                @if account.text("role") == Role::SuperAdmin.as_str() { p { "A super-admin needs none." } } @else {
                    @if permissions.is_empty() { p.empty { "None yet. An account is given its role's when it is activated." } } @else { (permission_list(&permissions)) }
                }
            }
        }
    };
    Shown::page("Accounts", name.as_str(), content)
}
