//! A group's members, and its owner's changes to them.

use maud::{Markup, html};
use strongroom_app::{Done, Request, Step, Task, remedy};
use strongroom_common::{AccountName, FailureKind, Reason, Result, Timestamp, VaultRef, date};
use strongroom_pages::widgets::{link, local_time, words};
use strongroom_pages::{Fields, Form, Table};
use strongroom_researcher::MemberRequest;
use strongroom_vault_format::{Member, Rights};

use crate::{ResearcherApp, folders, vault};

pub(crate) fn create(app: &ResearcherApp, task: &Task) -> Result<Done> {
    let boxes = vault::new_vault_fields(app)?;
    let fields = |form: &Form| html! { p { "A group is a vault that several people work in. You own it, and choose its members." } (boxes(form)) };
    let name = task.ask(Step::new("New group", "Make the group"), fields, |answer| {
        let name = answer.parsed("name")?;
        app.researcher
            .create_group(&name, answer.optional("project")?, answer.optional("team")?)
            .map(|()| name)
    })?;
    let vault = app.vault_named(name.as_str())?;
    Ok(Done::Go(
        link("vault", &[("vault", &vault.to_string())]),
        format!("The group {name} is ready. Now add its members."),
    ))
}

pub(crate) fn members(app: &ResearcherApp, request: &Request, group: &VaultRef) -> Markup {
    let show = || -> Result<Markup> {
        let list = app.researcher.member_list(group)?;
        let is_owner = *list.owner() == app.account()?;
        let row = |(account, member): (&AccountName, &Member)| {
            [
                html! { (account) },
                html! { @if account == list.owner() { "owner" } @else if member.rights.write { "can read and change" } @else { "can read" } },
                member.rights.until.map_or(html! { "no end" }, local_time),
                html! { @if is_owner && account != list.owner() { (request.form("change-member").with("account", account).button(&format!("Change or remove {account}"))) } },
            ]
        };
        Ok(html! {
            (Table::of(&["Member", "Rights", "Until"]).controls("Change").rows(list.members().iter().map(row)))
            div.buttons { @if is_owner { (request.form("add-member").main_button("Add a member")) } @else { (request.form("leave").button("Leave the group")) } }
        })
    };
    html! { section.card { h2 { "Members" } (show().unwrap_or_else(|failure| remedy::problem(&failure))) } }
}

/// The last second of the day in the box `until`, if there is one.
pub(crate) fn until(answer: &Fields) -> Result<Option<Timestamp>> {
    answer
        .has("until")
        .then(|| date::parse_unambiguous(answer.get("until")).map(|day| *day.end()))
        .transpose()
}

/// Has the user check a colleague's key by its words, unless that was done before. Returns those words.
pub(crate) fn check_words(app: &ResearcherApp, task: &Task, colleague: &AccountName) -> Result<String> {
    if app.researcher.colleagues()?.iter().any(|known| known.account == *colleague) {
        let known = app.researcher.pin_colleague(colleague, None)?.words();
        let content = html! { p { "You have met this key before. If you have never compared its words with " (colleague) ", do so now." } (words(&known)) };
        return task
            .confirm(&format!("Are these {colleague}'s words?"), &content, "Yes, go on")
            .map(|()| known);
    }
    let fields = |form: &Form| {
        html! {
            p { "Ask " (colleague) " for their twelve words, in person or by phone. They find them under Account. This shows that the key is theirs, and not an impostor's." }
            (form.text("The twelve words", "words").several().required().first())
        }
    };
    let identity = task.ask(Step::new(&format!("Check {colleague}'s words"), "Go on"), fields, |answer| {
        // The library's message has the right words, which must be heard and not copied.
        app.researcher.pin_colleague(colleague, Some(answer.get("words"))).map_err(|failure| match failure.reason() {
            Reason::WrongWords => failure.with_message(format!(
                "those are not the words of {colleague}'s key at this site. Hear them again. If they still differ, stop and tell an auditor"
            )),
            _ => failure,
        })
    })?;
    task.forget_notices();
    Ok(identity.words())
}

const RIGHTS: [(&str, &str); 2] = [("read", "Can read"), ("write", "Can read and change")];

pub(crate) fn act(app: &ResearcherApp, task: &Task) -> Result<Done> {
    let group = app.vault_named(task.origin.query.get("vault"))?;
    match task.sent.get(Form::NAME_FIELD) {
        "add-member" => add(app, task, &group),
        "change-member" => change(app, task, &group, &task.sent.parsed("account")?),
        _ => {
            task.confirm(
                &format!("Leave {}?", group.name),
                &html! { p { "You can no longer open it. Only its owner can add you again." } },
                "Leave",
            )?;
            folders::unmount(app, task, &group)?;
            app.vaults.close(&group, |failure| app.warn(failure));
            app.researcher.leave_group(&group)?;
            Ok(Done::Go("./".into(), format!("You have left {}.", group.name)))
        }
    }
}

fn add(app: &ResearcherApp, task: &Task, group: &VaultRef) -> Result<Done> {
    let fields = |form: &Form| {
        html! {
            p { "A member can read everything in the group, also what was put there before they joined." }
            (form.text("Their account name", "account").required().first())
            (form.radios("Rights", "rights", &RIGHTS, "write"))
            (form.text("Their last day, if there is one", "until").date())
        }
    };
    // The check of words is a step of its own, and a refusal after it comes back to this one.
    let account =
        task.ask(Step::new(&format!("Add a member to {}", group.name), "Continue"), fields, |answer| {
            let account: AccountName = answer.parsed("account")?;
            let rights = Rights { write: answer.get("rights") == "write", until: until(answer)? };
            app.researcher.check_colleague_exists(&account)?;
            let words = Some(check_words(app, task, &account)?);
            let request = MemberRequest::Admit { account: account.clone(), rights, words };
            let change = app.researcher.prepare_member_change(group, request)?;
            task.confirm(
                &format!("Add {account} to {}?", group.name),
                &granted(&account, rights),
                &format!("Add {account}"),
            )?;
            change.approve().map(|()| account)
        })?;
    task.back(format!("{account} is now a member."))
}

fn granted(account: &AccountName, Rights { write, until }: Rights) -> Markup {
    html! { p { (account) @if write { " can read and change" } @else { " can read" } " everything in the group" @if let Some(until) = until { ", until " (local_time(until)) } "." } }
}

fn change(app: &ResearcherApp, task: &Task, group: &VaultRef, account: &AccountName) -> Result<Done> {
    let list = app.researcher.member_list(group)?;
    let member = list
        .members()
        .get(account)
        .ok_or_else(|| FailureKind::NotFound.because(format!("{account} is no longer a member")))?;
    let last_day = member.rights.until.map(|until| format!("{:.10}", until.to_string())).unwrap_or_default();
    let ways = [RIGHTS[0], RIGHTS[1], ("owner", "Owns the group in my place"), ("remove", "Is removed")];
    let fields = |form: &Form| {
        html! {
            (form.radios(&format!("From now on, {account}"), "rights", &ways, if member.rights.write { "write" } else { "read" }))
            (form.text("Their last day, if there is one", "until").date().holding(&last_day))
        }
    };
    let news = task.ask(Step::new(&format!("Change or remove {account}"), "Continue"), fields, |answer| {
        let (request, (verb, effect), news) = match answer.get("rights") {
            "remove" => (
                MemberRequest::Remove(account.clone()),
                ("Remove", html! { p { "They lose access within seconds, and the group gets a new key. They keep whatever they have copied." } }),
                format!("{account} has been removed."),
            ),
            "owner" => (
                MemberRequest::HandOver(account.clone()),
                ("Hand over to", html! { p { "You stay as a member who can read and change. Only they can undo this." } }),
                format!("{account} now owns the group."),
            ),
            rights => {
                let until = if answer.get("until") == last_day { member.rights.until } else { until(answer)? };
                let rights = Rights { write: rights == "write", until };
                (MemberRequest::Admit { account: account.clone(), rights, words: None }, ("Change the rights of", granted(account, rights)), format!("{account}'s rights have changed."))
            }
        };
        let change = app.researcher.prepare_member_change(group, request)?;
        task.confirm(&format!("{verb} {account}?"), &effect, &format!("{verb} {account}"))?;
        change.approve().map(|()| news)
    })?;
    task.back(news)
}
