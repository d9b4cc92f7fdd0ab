//! Read-only copies that are given to one colleague.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use maud::html;
use strongroom_api::Listed;
use strongroom_app::listing::{Row, rows};
use strongroom_app::{Done, Request, Shown, Step, Task};
use strongroom_common::{AccountName, Result, VaultName, VaultRef, size};
use strongroom_pages::widgets::{count, link, local_time, name};
use strongroom_pages::{Form, Table};
use strongroom_researcher::VaultPath;

use crate::{ResearcherApp, folders, groups};

pub(crate) fn show(app: &ResearcherApp, request: &Request) -> Result<Shown> {
    let (account, all) = (app.account()?, app.list(Listed::Shares, &[])?);
    let (given, got): (Vec<_>, Vec<_>) = rows(&all).partition(|copy| copy.text("owner") == account.as_str());
    let full = |copy: Row| format!("{}/{}", copy.text("founder"), copy.text("name"));
    let files =
        |copy: Row| html! { a href=(link("files", &[("vault", &full(copy))])) { (copy.show("name")) } };
    let button = |form, copy: Row, label| request.form(form).with("vault", full(copy)).button(label);
    let got = got.into_iter().map(|copy| {
        let buttons =
            html! { (button("open-folder", copy, "Open as a folder")) (button("decline", copy, "Remove")) };
        [files(copy), copy.show("owner"), copy.show_or("until", "no end"), copy.show("used"), buttons]
    });
    let given = given.into_iter().map(|copy| {
        let others =
            Vec::from_iter(copy.names("members").into_iter().filter(|member| *member != account.as_str()));
        let with = if others.is_empty() { "nobody any more".to_owned() } else { others.join(", ") };
        [files(copy), name(&with), copy.show("used"), button("withdraw", copy, "Withdraw")]
    });
    let content = html! {
        h1 { "Shared copies" }
        section.card {
            h2 { "Given to you" }
            (Table::of(&["Copy", "From", "Until"]).numbers(&["Size"]).controls("Actions").rows(got).or_else("Nobody has shared a copy with you."))
        }
        section.card {
            h2 { "Given by you" }
            (Table::of(&["Copy", "To"]).numbers(&["Size"]).controls("Actions").rows(given)
                .or_else("To give a colleague a copy, tick a file or a folder under Files, and choose Share a copy."))
        }
    };
    Shown::page("Shared copies", "Shared copies", content)
}

pub(crate) fn act(app: &ResearcherApp, task: &Task) -> Result<Done> {
    let copy = app.vault_named(task.sent.get("vault"))?;
    let is_own = task.sent.get(Form::NAME_FIELD) == "withdraw";
    let (verb, warning) = match is_own {
        true => (
            "Withdraw",
            "It closes for its reader, and its room is freed. They keep whatever they have copied.",
        ),
        false => ("Remove", "You can no longer open it."),
    };
    task.confirm(&format!("{verb} {}?", copy.name), &html! { p { (warning) } }, verb)?;
    folders::unmount(app, task, &copy)?;
    app.vaults.close(&copy, |failure| app.warn(failure));
    if is_own { app.researcher.withdraw_share(&copy.name) } else { app.researcher.leave_group(&copy) }?;
    task.back(format!("{} is gone.", copy.name))
}

pub(crate) fn give(app: &ResearcherApp, task: &Task, vault: &VaultRef, path: &VaultPath) -> Result<Done> {
    let fields = |form: &Form| {
        html! {
            p { "Your colleague gets a copy of " span.value { (name(&path.to_string())) } " as it is now, which they can read and not change. It takes room of its own." }
            (form.text("Their account name", "account").required().first())
            (form.text("The last day on which they can open it, if there is one", "until").date())
        }
    };
    let (copy, recipient) = task.ask(Step::new("Share a copy", "Continue"), fields, |answer| {
        let (recipient, until): (AccountName, _) = (answer.parsed("account")?, groups::until(answer)?);
        app.researcher.check_colleague_exists(&recipient)?;
        let words = groups::check_words(app, task, &recipient)?;
        // A copy is made from a mount, which is left as it was found.
        let (folder, was_locked) = folders::mount(app, vault, false)?;
        let copy = || -> Result<VaultName> {
            let source = folder.join(OsStr::from_bytes(&path.to_bytes()));
            let share = app.researcher.prepare_share(&source, &recipient, until, Some(&words))?;
            let proposal = share.proposal().clone();
            let summary = html! { p {
                (recipient) " gets " (count(proposal.files as u64, "file")) ", " (size::show(proposal.bytes)) " in all"
                @if let Some(until) = until { ", until " (local_time(until)) } "."
            } };
            task.confirm(&format!("Share with {recipient}?"), &summary, "Share")?;
            share.approve().map(|()| proposal.name)
        };
        let made = copy();
        if was_locked {
            // The user may have begun to work in it meanwhile.
            app.mounts().lock_folder(&folder, false).unwrap_or_else(|failure| app.warn(&failure));
        }
        made.map(|copy| (copy, recipient))
    })?;
    Ok(Done::Go("shares".into(), format!("{recipient} can now open {copy}.")))
}
