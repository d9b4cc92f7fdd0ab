//! A vault's files, with no mount.

mod changes;
mod place;
pub(crate) mod upload;
pub(crate) mod versions;

use std::io::Read;
use std::time::Duration;

use maud::{Markup, html};
use strongroom_app::{Download, Request, Shown};
use strongroom_common::{FailureKind, Result, size, text};
use strongroom_engine::{Attributes, Kind};
use strongroom_pages::widgets::{count, facts, name, number};
use strongroom_pages::{Input, Table};
use strongroom_researcher::{Browser, Entry, FolderPage, Matches, VaultPath};

pub(crate) use self::changes::act;
use self::place::{Place, changed, shown};
use crate::{ResearcherApp, vault};

const ROWS: usize = 200;
const SEARCH_PATIENCE: Duration = Duration::from_secs(40);
const PREVIEW_BYTES: u64 = 64 << 10;

fn find(browser: &Browser, place: &Place) -> Result<Attributes> {
    browser.find(&place.path)?.ok_or_else(|| {
        FailureKind::NotFound
            .because(format!("there is no {}; it may have been moved or deleted", place.path))
    })
}

pub(crate) fn show(app: &ResearcherApp, request: &Request) -> Result<Shown> {
    let place = Place::of(app, &request.query)?;
    // A page that is left open must not open a vault that has been locked.
    let is_following = request.query.has("unless");
    if is_following && !app.vaults.is_following(&place.vault) {
        let notice = html! { div #listing { p.empty { "This vault has been closed. " a href=(place.link("files", &[])) { "Show its files again" } } } };
        return Shown::page("Home", place.title(), notice);
    }
    let open = place.open(app)?;
    if !is_following {
        open.browser.files().catch_up();
    } else if request.query.get("unless") == open.browser.version().to_string() {
        return Ok(Shown::Unchanged);
    }
    // Forms go to the page's own address.
    let request = &request.without("unless");
    let (browser, found) = (&open.browser, open.browser.find(&place.path)?);
    let content = html! {
        h1 { (place.trail()) }
        (vault::tabs(&place.vault, if place.snapshot.is_some() { "versions" } else { "files" }))
        @if let Some(snapshot) = &place.snapshot {
            p.warning { "This is the earlier version " strong { (snapshot) } ", which cannot be changed. " a href=(place.as_of(None).link("versions", &[])) { "See the other versions" } }
        }
        @match found {
            Some(found) if found.kind == Kind::Directory => (folder(request, &place, browser)?),
            Some(found) => (file(request, &place, browser, &found)?),
            None => section.card { p.empty { "There is nothing here. It may have been moved or deleted. " a href=(place.as_of(None).link("versions", &[])) { "Look for earlier versions" } } },
        }
    };
    Shown::page("Home", place.title(), content)
}

fn folder(request: &Request, place: &Place, browser: &Browser) -> Result<Markup> {
    let (wanted, version) = (request.query.get("find").trim(), browser.version());
    let follows = wanted.is_empty() && place.snapshot.is_none();
    let (entries, summary, empty) = match wanted {
        "" => page_of(request, place, browser)?,
        _ => {
            let Matches { entries, is_complete } =
                browser.search(&place.path, wanted, ROWS, SEARCH_PATIENCE)?;
            let summary = html! {
                @if is_complete { span.quiet { (count(entries.len() as u64, "name")) " found" } }
                @else { p.warning { "The search stopped early, and there may be more. Type more of the name, or search in a smaller folder." } }
                a.older href=(place.link("files", &[])) { "End the search" }
            };
            (entries, summary, "No name in this folder, or under it, has that in it.")
        }
    };
    let form = request.form("chosen");
    let row = |entry: &Entry| {
        let (at, is_folder) = (place.at(&entry.path), entry.kind == Kind::Directory);
        let label = shown(&entry.path.names()[place.path.names().len()..].join(&b'/'));
        [
            form.row_tick(&format!("Choose {}", text::inert(&label)), "path", &entry.path.to_string()),
            html! { a href=(at.link("files", &[])) { @if is_folder { strong { (name(&label)) "/" } } @else { (name(&label)) } }
            @if entry.path.is_unfinished_upload() { " " span.badge.medium { "unfinished upload" } } },
            entry
                .attributes
                .map_or(html! { span.badge.critical { "damaged" } }, |found| changed(found.modified)),
            html! { @if let Some(found) = entry.attributes.filter(|_| entry.kind == Kind::File) { (size::show(found.size)) } },
        ]
    };
    let table = Table::default()
        .controls("Chosen")
        .column("Name")
        .column("Changed")
        .numbers(&["Size"])
        .rows(entries.iter().map(row));
    let listing = html! {
        @if !entries.is_empty() { div.toolbar { button #choose-all type="button" hidden { "Choose all" } (buttons(place, browser)) } }
        (table.or_else(empty))
    };
    Ok(html! { section.card {
        div.toolbar {
            form.ask action="files" role="search" {
                @for (key, value) in place.fields() { input type="hidden" name=(key) value=(value); }
                (Input::new("Search by name", "find", Some(wanted))) button { "Search" }
            }
            span.spacer {}
            @if browser.is_writable() { (request.form("new-folder").button("New folder")) }
            a.button href=(place.link("download", &[])) download { "Download this folder" }
            @if !place.path.is_top() && place.snapshot.is_none() { a.button href=(place.link("versions", &[])) { "Earlier versions of this folder" } }
        }
        @if browser.is_writable() && wanted.is_empty() { (upload::drop_zone(place)) }
        div #listing data-live=[follows.then_some("2")] data-version=(version) {
            (form.show("", &listing))
            nav.pager aria-label="Pages" { (summary) }
        }
    } })
}

fn page_of(
    request: &Request,
    place: &Place,
    browser: &Browser,
) -> Result<(Vec<Entry>, Markup, &'static str)> {
    let after = [("after-folder", Kind::Directory), ("after", Kind::File)]
        .into_iter()
        .find(|(key, _)| request.query.has(key));
    let after = after
        .map(|(key, kind)| request.query.get(key).parse::<VaultPath>().map(|path| (kind, path)))
        .transpose()?;
    let FolderPage { entries, before, total } =
        browser.list(&place.path, after.as_ref().map(|(kind, path)| (*kind, path.name())), ROWS)?;
    let reached = before + entries.len() as u64;
    let pager = html! {
        @if total > ROWS as u64 { span.quiet { (number(before + 1)) " to " (number(reached)) " of " (number(total)) } }
        @if before > 0 { a href=(place.link("files", &[])) { "← First" } }
        @if let Some(last) = entries.last().filter(|_| reached < total) {
            @let key = if last.kind == Kind::Directory { "after-folder" } else { "after" };
            a.older rel="next" href=(place.link("files", &[(key, &last.path.to_string())])) { "Next →" }
        }
    };
    Ok((
        entries,
        pager,
        if browser.is_writable() {
            "This folder is empty. Drop files here to upload them."
        } else {
            "This folder is empty."
        },
    ))
}

/// What can be done with the files that are chosen.
fn buttons(place: &Place, browser: &Browser) -> Markup {
    let all: &[_] = match &place.snapshot {
        Some(_) => &[("restore", "Restore")],
        None if browser.is_writable() => {
            &[("rename", "Rename"), ("move", "Move"), ("share", "Share a copy"), ("delete", "Delete")]
        }
        None => &[],
    };
    html! { @for (action, label) in all { button name="do" value=(action) { (label) } } }
}

fn file(request: &Request, place: &Place, browser: &Browser, found: &Attributes) -> Result<Markup> {
    let is_file = found.kind == Kind::File;
    let preview = (is_file && request.query.has("show")).then(|| {
        let mut start = Vec::new();
        browser.read(&place.path)?.take(PREVIEW_BYTES).read_to_end(&mut start)?;
        // The limit may have cut a letter in two.
        let whole = str::from_utf8(&start)
            .err()
            .filter(|error| error.error_len().is_none())
            .map_or(start.len(), |error| error.valid_up_to());
        Ok::<_, strongroom_common::Failure>(text::decode(&start[..whole]).ok())
    });
    Ok(html! {
        section.card {
            (facts(&[("Size", html! { (size::show(found.size)) }), ("Changed", changed(found.modified))]))
            @if !is_file { p { "This is a link or a special file. It works only when the vault is open as a folder." } }
            (request.form("chosen").with("path", &place.path).show("buttons", &html! {
                @if is_file {
                    a.button.primary href=(place.link("download", &[])) download { "Download" }
                    a.button href=(place.link("files", &[("show", "1")])) { "Show as text" }
                }
                (buttons(place, browser))
                @if place.snapshot.is_none() { a.button href=(place.link("versions", &[])) { "Earlier versions of this file" } }
            }))
            @if is_file { p.quiet { "A download is not encrypted. To work on a file without leaving a copy, open the vault as a folder." } }
        }
        @if let Some(preview) = preview.transpose()? { section.card { @match preview {
            Some(text) => {
                pre { @for line in text.lines() { (text::inert(&line.replace('\t', "    "))) "\n" } }
                @if found.size > PREVIEW_BYTES { p.quiet { "This is only its start." } }
            },
            None => p.empty { "This file is not text. Download it, or open the vault as a folder." },
        } } }
    })
}

pub(crate) fn download(app: &ResearcherApp, request: &Request) -> Result<Shown> {
    let place = Place::of(app, &request.query)?;
    let (open, title) = (place.open(app)?, place.title().replace('/', "+"));
    open.browser.files().catch_up();
    Ok(Shown::Download(match find(&open.browser, &place)?.kind {
        Kind::Directory => Download::streamed(format!("{title}.tar"), None, move |out| {
            open.browser.archive(&place.path, title.as_bytes(), out)
        }),
        _ => {
            let mut contents = open.browser.read(&place.path)?;
            Download::streamed(title, Some(contents.size()), move |out| {
                let _in_use = &open;
                Ok(std::io::copy(&mut contents, out).map(drop)?)
            })
        }
    }))
}
