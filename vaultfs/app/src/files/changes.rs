//! Making folders, and renaming, moving and deleting what is chosen.

use maud::{Markup, html};
use strongroom_app::{Done, Step, Task, no_such_page};
use strongroom_common::dialogue::{Progress, Unit};
use strongroom_common::{FailureKind, Reason, Result};
use strongroom_engine::Kind;
use strongroom_pages::Form;
use strongroom_pages::widgets::{count, name};
use strongroom_researcher::{Browser, VaultPath};

use super::place::{Place, shown};
use super::{ROWS, versions};
use crate::{ResearcherApp, shares};

const MAX_NAMED: usize = 10;

pub(crate) fn act(app: &ResearcherApp, task: &Task) -> Result<Done> {
    let place = Place::of(app, &task.origin.query)?;
    if task.sent.get(Form::NAME_FIELD) == "new-folder" {
        return make_folder(app, task, &place);
    }
    let chosen = task.sent.all("path").map(str::parse).collect::<Result<Vec<VaultPath>>>()?;
    // A search can list a folder and what is in it, and the second goes with the first.
    let is_within =
        |path: &VaultPath, other: &VaultPath| other != path && path.names().starts_with(other.names());
    let chosen = Vec::from_iter(
        chosen.iter().filter(|path| !chosen.iter().any(|other| is_within(path, other))).cloned(),
    );
    let only = || match &chosen[..] {
        [only] => Ok(only),
        _ => Err(FailureKind::Invalid.because("tick just one file or folder for that")),
    };
    match task.sent.get("do") {
        _ if chosen.is_empty() => Err(FailureKind::Invalid.because("tick the files or folders first")),
        "restore" => versions::restore(app, task, &place, &chosen),
        "share" => shares::give(app, task, &place.vault, only()?),
        "rename" => rename(app, task, &place, only()?),
        "move" => move_all(app, task, &place, &chosen),
        "delete" => delete(app, task, &place, &chosen),
        _ => Err(no_such_page()),
    }
}

/// The vault is got afresh, since it may have closed while the user was thinking. Whatever was done is saved.
fn change<T>(app: &ResearcherApp, place: &Place, work: impl FnOnce(&Browser) -> Result<T>) -> Result<T> {
    let open = place.open(app)?;
    let outcome = work(&open.browser);
    open.browser.save().and(outcome)
}

fn in_folder(place: &Place, folder: &VaultPath, news: String) -> Result<Done> {
    Ok(Done::Go(place.at(folder).link("files", &[]), news))
}

/// The page that the form was on or, if that was the page of what has gone, the folder above.
fn stay(task: &Task, place: &Place, gone: &[VaultPath], news: String) -> Result<Done> {
    if gone.contains(&place.path) { in_folder(place, &place.path.parent(), news) } else { task.back(news) }
}

/// Work that is stopped, or fails, is not undone.
pub(super) fn tell_of_part(app: &ResearcherApp, done: u64, verb: &str) {
    if done > 0 {
        app.tasks.warn(format!("It stopped part of the way, with {} {verb}.", count(done, "item")));
    }
}

pub(super) fn report(task: &Task, doing: &str, done: usize, total: usize) -> Result<()> {
    task.report(Progress { task: doing, done: done as u64, total: Some(total as u64), unit: Unit::Items })
}

fn make_folder(app: &ResearcherApp, task: &Task, place: &Place) -> Result<Done> {
    let fields = |form: &Form| html! { (form.text("Name", "name").required().first()) };
    let made = task.ask(Step::new("New folder", "Make the folder"), fields, |answer| {
        let path = place.path.join(answer.get("name").trim().as_bytes())?;
        change(app, place, |browser| match browser.find(&path)? {
            Some(_) => Err(Reason::DestinationExists.because(format!("{path} exists already"))),
            None => browser.make_folder(&path).map(|()| path),
        })
    })?;
    in_folder(place, &made, String::new())
}

fn rename(app: &ResearcherApp, task: &Task, place: &Place, path: &VaultPath) -> Result<Done> {
    let fields = |form: &Form| html! { (form.text("New name", "name").holding(shown(path.name())).required().first()) };
    let new = task.ask(Step::new(&format!("Rename {}", shown(path.name())), "Rename"), fields, |answer| {
        let new = path.parent().join(answer.get("name").trim().as_bytes())?;
        if new == *path {
            Ok(new)
        } else {
            change(app, place, |browser| browser.rename(path, &new).map(|()| new))
        }
    })?;
    stay(task, place, std::slice::from_ref(path), format!("It is now called {}.", shown(new.name())))
}

pub(super) fn named(chosen: &[VaultPath]) -> Markup {
    html! { ul {
        @for path in chosen.iter().take(MAX_NAMED) { li { span.value { (name(&path.to_string())) } } }
        @if chosen.len() > MAX_NAMED { li { "and " (chosen.len() - MAX_NAMED) " more" } }
    } }
}

fn move_all(app: &ResearcherApp, task: &Task, place: &Place, chosen: &[VaultPath]) -> Result<Done> {
    let (mut target, mut after, mut left) = (chosen[0].parent(), None::<VaultPath>, chosen);
    while !left.is_empty() {
        let page = place.open(app)?.browser.list(
            &target,
            after.as_ref().map(|last| (Kind::Directory, last.name())),
            ROWS,
        )?;
        let folders = Vec::from_iter(
            page.entries.iter().filter(|entry| entry.kind == Kind::Directory).map(|entry| &entry.path),
        );
        let fields = |_: &Form| {
            html! {
                (named(chosen))
                p { "They go into " span.value { (name(&target.to_string())) } ", unless you go on to another folder:" }
                div.buttons {
                    @if !target.is_top() { button name="into" value=(target.parent()) { "↑ The folder above" } }
                    @for folder in folders.iter().filter(|folder| !chosen.contains(folder)) { button.wraps name="into" value=(folder) { (name(&shown(folder.name()))) "/" } }
                    @if let Some(last) = folders.get(ROWS - 1) { button name="after" value=(last) { "More folders" } }
                }
            }
        };
        (target, after) = task
            .ask(Step::new("Move to another folder", "Move here"), fields, |answer| {
                if answer.has("into") {
                    return Ok((answer.get("into").parse()?, None));
                } else if answer.has("after") {
                    return Ok((target.clone(), Some(answer.get("after").parse()?)));
                }
                change(app, place, |browser| {
                    while let Some((path, rest)) = left.split_first() {
                        report(task, "Moved", chosen.len() - left.len(), chosen.len())?;
                        if path.parent() != target {
                            browser.rename(path, &target.join(path.name())?)?;
                        }
                        left = rest;
                    }
                    Ok((target.clone(), None))
                })
            })
            .inspect_err(|_| tell_of_part(app, (chosen.len() - left.len()) as u64, "moved"))?;
    }
    in_folder(place, &target, format!("{} moved here.", count(chosen.len() as u64, "item")))
}

fn delete(app: &ResearcherApp, task: &Task, place: &Place, chosen: &[VaultPath]) -> Result<Done> {
    let newest = place.open(app)?.browser.snapshots()?.snapshots.pop();
    let warning = html! {
        (named(chosen))
        p { "A folder goes with all that it holds." }
        @match newest {
            Some(newest) => p { "You can bring back only what an earlier version has. The newest is from " (strongroom_pages::widgets::local_time(newest.taken)) "." },
            None => p.warning { "This vault has no earlier versions, so this cannot be undone." },
        }
    };
    task.confirm(&format!("Delete {}?", count(chosen.len() as u64, "item")), &warning, "Delete")?;
    let mut done = 0;
    let mut removed = || {
        done += 1;
        task.report(Progress { task: "Deleted", done, total: None, unit: Unit::Items })
    };
    let outcome =
        change(app, place, |browser| chosen.iter().try_for_each(|path| browser.remove(path, &mut removed)));
    outcome.inspect_err(|_| tell_of_part(app, done, "deleted"))?;
    stay(task, place, chosen, format!("{} deleted.", count(done, "item")))
}
