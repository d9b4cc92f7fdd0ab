//! A file or a folder as each snapshot has it, and bringing one back.

use std::num::NonZeroU32;
use std::time::Duration;

use maud::{Markup, html};
use strongroom_app::{Done, Request, Shown, Step, Task, no_such_page};
use strongroom_common::{FailureKind, Result, SnapshotName, size};
use strongroom_engine::{Attributes, Kind};
use strongroom_pages::widgets::{count, local_time};
use strongroom_pages::{Form, Table};
use strongroom_researcher::{Browser, ListedSnapshot, Snapshots, USUAL_SCHEDULE, VaultPath};

use super::changes::{named, report, tell_of_part};
use super::place::{Place, changed};
use crate::{ResearcherApp, vault};

const ROWS: usize = 100;
const HOUR: Duration = Duration::from_hours(1);

pub(crate) fn show(app: &ResearcherApp, request: &Request) -> Result<Shown> {
    let place = Place::of(app, &request.query)?.as_of(None);
    let open = place.open(app)?;
    let (browser, Snapshots { snapshots, schedule }) = (&open.browser, open.browser.snapshots()?);
    let skipped = request.query.number("skip")?.and_then(|skip| skip.try_into().ok()).unwrap_or(0_usize);
    let now = browser.find(&place.path)?;
    let rows = snapshots
        .iter()
        .rev()
        .skip(skipped)
        .take(ROWS)
        .map(|snapshot| row(request, &place, browser, snapshot, now));
    let table = Table::of(&["Kept on", "Name", "What it has"])
        .controls("Actions")
        .rows(rows.collect::<Result<Vec<_>>>()?);
    let content = html! {
        h1 { span.kind { "Earlier versions" } (place.trail()) }
        (vault::tabs(&place.vault, "versions"))
        section.card {
            @match schedule {
                Some((every, keep)) => p {
                    "While this vault is open and has changed, a version is kept every " (count(every.as_secs().div_ceil(HOUR.as_secs()), "hour"))
                    ". The newest " (keep) " of those stay. They are on the same server as the vault, so they are no backup."
                },
                None => p.warning { "This vault keeps no versions by itself, so what you overwrite or delete is gone." },
            }
            @if browser.is_writable() { div.buttons {
                @if schedule.is_none() { (request.form("usual-schedule").main_button("Keep versions from now on")) }
                (request.form("keep").button("Keep a version now"))
                (request.form("schedule").button("Choose how often"))
            } }
        }
        section.card {
            (table.or_else("There are no earlier versions yet."))
            @if snapshots.len() > skipped.saturating_add(ROWS) {
                nav.pager aria-label="Pages" { a.older href=(place.link("versions", &[("skip", &(skipped + ROWS).to_string())])) { "Older →" } }
            }
        }
    };
    Shown::page("Home", "Earlier versions", content)
}

fn row(
    request: &Request,
    place: &Place,
    browser: &Browser,
    snapshot: &ListedSnapshot,
    now: Option<Attributes>,
) -> Result<[Markup; 4]> {
    let (then, there) = (browser.find_in(&snapshot.name, &place.path)?, place.as_of(Some(&snapshot.name)));
    let is_as_now = |then: &Attributes| {
        now.is_some_and(|now| (now.ino, now.size, now.changed) == (then.ino, then.size, then.changed))
    };
    let has = html! { @match &then {
        None => {
            span.quiet { "Nothing had this name. If it has been renamed or moved since, " }
            a href=(there.at(&VaultPath::default()).link("files", &[])) { "search that version" }
        },
        Some(then) if then.kind == Kind::Directory => a href=(there.link("files", &[])) { "Browse the folder as it was" },
        Some(then) => {
            a href=(there.link("files", &[])) { (size::show(then.size)) ", changed " (changed(then.modified)) }
            @if is_as_now(then) { " " span.badge { "same as now" } }
        },
    } };
    let button = |form, label| request.form(form).with("snapshot", &snapshot.name).button(label);
    let buttons = html! { @if browser.is_writable() {
        @if then.is_some() { (button("restore", "Restore")) }
        @if place.path.is_top() { (button("delete", "Delete")) }
    } };
    Ok([
        local_time(snapshot.taken),
        html! { @if snapshot.scheduled { span.quiet { "kept by the schedule" } } @else { (snapshot.name) } },
        has,
        buttons,
    ])
}

pub(crate) fn act(app: &ResearcherApp, task: &Task) -> Result<Done> {
    let place = Place::of(app, &task.origin.query)?.as_of(None);
    match task.sent.get(Form::NAME_FIELD) {
        "restore" => restore(
            app,
            task,
            &place.as_of(Some(&task.sent.parsed("snapshot")?)),
            std::slice::from_ref(&place.path),
        ),
        "keep" => {
            let fields = |form: &Form| html! { (form.text("A name for it, if you like", "name").example("before-cleaning").first()) };
            task.ask(Step::new("Keep a version now", "Keep it"), fields, |answer| {
                place.open(app)?.browser.take_snapshot(answer.optional("name")?)
            })?;
            task.back("The whole vault is kept as it is now, until you delete that version.")
        }
        "delete" => {
            let name: SnapshotName = task.sent.parsed("snapshot")?;
            task.confirm(
                &format!("Delete the version {name}?"),
                &html! { p { "Whatever only this version has is gone for good." } },
                "Delete",
            )?;
            place
                .open(app)?
                .browser
                .delete_snapshot(name)
                .and_then(|()| task.back("That version is deleted."))
        }
        "usual-schedule" => {
            place.open(app)?.browser.schedule_snapshots(Some(USUAL_SCHEDULE))?;
            task.back("This vault now keeps versions by itself.")
        }
        "schedule" => schedule(app, task, &place),
        _ => Err(no_such_page()),
    }
}

fn schedule(app: &ResearcherApp, task: &Task, place: &Place) -> Result<Done> {
    let (every, keep) = place.open(app)?.browser.snapshots()?.schedule.unwrap_or(USUAL_SCHEDULE);
    let mut intervals = vec![
        ("3600", "Every hour"),
        ("21600", "Every 6 hours"),
        ("86400", "Every day"),
        ("604800", "Every week"),
        ("", "Never"),
    ];
    let present = every.as_secs().to_string();
    if intervals.iter().all(|(seconds, _)| *seconds != present) {
        intervals.insert(0, (&present, "As often as now"));
    }
    let fields = |form: &Form| {
        html! {
            (form.choice("Keep a version", "seconds", intervals.iter().copied(), &present))
            (form.text("How many stay", "keep").holding(keep).required().hint("When there are more, the oldest are deleted."))
        }
    };
    task.ask(Step::new("Choose how often", "Save"), fields, |answer| {
        let keep = answer
            .get("keep")
            .trim()
            .parse::<NonZeroU32>()
            .map_err(|_| FailureKind::Invalid.because("how many stay is a number, from 1 up"))?;
        let every =
            answer.number("seconds")?.map(|seconds| Duration::from_secs(seconds.clamp(1, u32::MAX.into())));
        place.open(app)?.browser.schedule_snapshots(every.map(|every| (every, keep)))
    })?;
    task.back("The schedule is saved.")
}

/// Nothing is replaced unless the user chooses that, and a folder never is.
pub(super) fn restore(app: &ResearcherApp, task: &Task, from: &Place, chosen: &[VaultPath]) -> Result<Done> {
    let (snapshot, now) = (from.snapshot.as_ref().ok_or_else(no_such_page)?, from.as_of(None));
    let mut is_taken = false;
    for path in chosen {
        is_taken |= now.open(app)?.browser.find(path)?.is_some_and(|there| there.kind != Kind::Directory);
    }
    let ways = [("beside", "Put the earlier one beside it"), ("replace", "Replace it with the earlier one")];
    let fields = |form: &Form| {
        html! {
            p { "From the version " strong { (snapshot) } ":" }
            @if chosen.iter().any(VaultPath::is_top) { p { "The whole vault, into a new folder" } } @else { (named(chosen)) }
            @if is_taken { (form.radios("Where a file of that name is there now", "where", &ways, "beside")) }
            @else { p { "Nothing is replaced. If a folder of that name is there now, the earlier one is put beside it." } }
        }
    };
    let replaces = task.ask(Step::new("Restore an earlier version", "Restore"), fields, |answer| {
        Ok(answer.get("where") == "replace")
    })?;
    let (open, mut last) = (now.open(app)?, VaultPath::default());
    let browser = &open.browser;
    let taken = browser
        .snapshots()?
        .snapshots
        .into_iter()
        .find(|listed| listed.name == *snapshot)
        .map(|listed| listed.taken);
    let label = taken.map_or("restored".to_owned(), |taken| format!("from {:.10}", taken.to_string()));
    for (done, path) in chosen.iter().enumerate() {
        let is_file = |found: Option<Attributes>| found.is_some_and(|found| found.kind != Kind::Directory);
        let (there, then) = (browser.find(path)?, browser.find_in(snapshot, path)?);
        let replace = replaces && is_file(there) && is_file(then);
        last = match there {
            _ if path.is_top() => {
                browser.free_name(&path.join(from.vault.name.as_str().as_bytes())?, Some(&label))?
            }
            Some(_) if !replace => browser.free_name(path, Some(&label))?,
            _ => path.clone(),
        };
        report(task, "Restored", done, chosen.len())
            .and_then(|()| browser.restore(snapshot.clone(), path, &last, replace))
            .inspect_err(|_| tell_of_part(app, done as u64, "restored"))?;
    }
    let news = if chosen.len() == 1 {
        format!("Restored as {last}.")
    } else {
        format!("{} restored.", count(chosen.len() as u64, "item"))
    };
    Ok(Done::Go(now.at(&last.parent()).link("files", &[]), news))
}
