//! Takes the files that `upload.js` sends, a few MiB at a time.
//!
//! A request's body is one line of JSON, which lists pieces of files, and then those pieces' bytes.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, UNIX_EPOCH};

use maud::{Markup, html};
use serde::Deserialize;
use serde_json::{Value, json};
use strongroom_app::{Request, remedy};
use strongroom_common::{Failure, FailureKind, Result};
use strongroom_researcher::{Browser, NewFile, Upload, WhenTaken};

use super::place::Place;
use crate::ResearcherApp;

const MAX_LIST_BYTES: usize = 4 << 20;
const MAX_ID_BYTES: usize = 64;
const MAX_UNFINISHED: usize = 16;
/// Two of the script's batches.
const MAX_REMEMBERED: usize = 1000;

/// The uploads into one vault, by the browser's id for each.
#[derive(Default)]
pub(crate) struct Uploads {
    unfinished: HashMap<String, Upload>,
    /// With their outcomes. A batch whose answer was an error is sent again, and must not make second copies.
    finished: VecDeque<(String, &'static str)>,
}

impl Uploads {
    pub(crate) fn are_finished(&self) -> bool {
        self.unfinished.is_empty()
    }

    fn finish(&mut self, id: String, outcome: &'static str) -> &'static str {
        self.finished.truncate(MAX_REMEMBERED - 1);
        self.finished.push_front((id, outcome));
        outcome
    }
}

#[derive(Deserialize)]
#[serde(tag = "kind", rename_all = "kebab-case")]
enum Piece {
    Folder {
        path: String,
    },
    /// `modified` is in milliseconds since 1970.
    File {
        id: String,
        path: String,
        size: u64,
        modified: u64,
        offset: u64,
        length: usize,
    },
    /// The user has stopped this file's upload.
    Abandoned {
        id: String,
    },
}

pub(super) fn drop_zone(place: &Place) -> Markup {
    let ways = [
        ("keep-both", "Keep both"),
        ("skip-if-same", "Leave it out if it is the same"),
        ("replace", "Replace the one in the vault"),
    ];
    html! {
        div.drop #drop data-upload=(place.link("upload", &[])) {
            div.ask {
                p.wide { "Drop files or folders on this page to upload them." }
                button #pick-files type="button" { "Upload files" }
                button #pick-folder type="button" { "Upload a folder" }
                span.spacer {}
                label.narrow { span { "If a name is taken" } select #when-taken { @for (value, label) in ways { option value=(value) { (label) } } } }
            }
            input #files type="file" aria-label="Files to upload" multiple hidden;
            input #folder type="file" aria-label="Folder to upload" webkitdirectory hidden;
            div #uploading hidden {
                p #upload-progress {}
                progress aria-label="Upload" {}
                button #stop-upload type="button" { "Stop" }
            }
            div #upload-news role="status" {}
        }
    }
}

fn malformed() -> Failure {
    FailureKind::Invalid.because("the upload is malformed")
}

/// The answer says what became of each piece, up to the first that failed. What it calls done is durable.
pub(crate) fn receive(app: &ResearcherApp, request: &Request, body: &[u8]) -> Result<Value> {
    let place = Place::of(app, &request.query)?;
    let when_taken = match request.query.get("taken") {
        "replace" => WhenTaken::Replace,
        "skip-if-same" => WhenTaken::SkipIfSame,
        _ => WhenTaken::KeepBoth,
    };
    let end = body.iter().take(MAX_LIST_BYTES).position(|&byte| byte == b'\n').ok_or_else(malformed)?;
    let pieces: Vec<Piece> = serde_json::from_slice(&body[..end]).map_err(|_| malformed())?;
    let (open, mut bytes, mut outcomes) = (place.open(app)?, &body[end + 1..], Vec::new());
    let mut uploads = open.uploads.lock();
    let failure = pieces.into_iter().try_for_each(|piece| {
        take(&open.browser, &mut uploads, &place, when_taken, piece, &mut bytes)
            .map(|outcome| outcomes.push(outcome))
    });
    if outcomes.iter().any(|outcome| *outcome != "partial") {
        open.browser.save()?;
    }
    Ok(
        json!({ "outcomes": outcomes, "failure": failure.err().map(|failure| remedy::plain(&failure).to_string()) }),
    )
}

fn take(
    browser: &Browser,
    uploads: &mut Uploads,
    place: &Place,
    when_taken: WhenTaken,
    piece: Piece,
    bytes: &mut &[u8],
) -> Result<&'static str> {
    let (id, path, size, modified, offset, length) = match piece {
        Piece::Folder { path } => {
            return browser.make_folder(&place.path.join_all(path.as_bytes())?).map(|()| "done");
        }
        Piece::Abandoned { id } => {
            return Ok(uploads.unfinished.remove(&id).map_or("done", |_| "abandoned"));
        }
        Piece::File { id, .. } if id.len() > MAX_ID_BYTES => return Err(malformed()),
        Piece::File { id, path, size, modified, offset, length } => {
            (id, path, size, modified, offset, length)
        }
    };
    let (path, data) =
        (place.path.join_all(path.as_bytes())?, bytes.split_off(..length).ok_or_else(malformed)?);
    if let Some(&(_, outcome)) = uploads.finished.iter().find(|(known, _)| *known == id) {
        return Ok(outcome);
    }
    let begun = uploads.unfinished.remove(&id);
    let upload = match begun.filter(|_| offset > 0) {
        Some(begun) => Some(begun),
        None if offset > 0 => {
            return Err(FailureKind::Conflict.because(format!("the upload of {path} was interrupted")));
        }
        None if uploads.unfinished.len() >= MAX_UNFINISHED => {
            return Err(FailureKind::Unavailable
                .because("too many uploads into this vault are unfinished; lock it, and try again"));
        }
        None => {
            let modified = UNIX_EPOCH.checked_add(Duration::from_millis(modified)).ok_or_else(malformed)?;
            browser.upload(NewFile { path: path.clone(), size, modified }, when_taken)?
        }
    };
    let Some(mut upload) = upload else { return Ok("skipped") };
    if upload.write(offset, data)? {
        return Ok(uploads.finish(id, if *upload.path() == path { "done" } else { "renamed" }));
    }
    uploads.unfinished.insert(id, upload);
    Ok("partial")
}
