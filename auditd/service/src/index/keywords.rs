//! Keywords: the values by which a record can be found. The index and every search get them from here.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

use strongroom_audit_protocol::Columns;

/// A deeper path is indexed by this many of its folders.
const PATH_LEVELS: usize = 16;
/// Past this, a sender's clock and the service's disagree, and a record is found by either.
const CLOCK_SLACK_MICROS: u64 = 5 * 60 * 1_000_000;

/// What a value is of. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Field {
    Sender = 1,
    Actor = 2,
    /// An action, and each family that it is in.
    Action = 3,
    Outcome = 4,
    Object = 5,
    Vault = 6,
    File = 7,
    /// A path, and each folder that it is in, with no slash at either end.
    Folder = 8,
    /// A path's last name.
    Name = 9,
    Order = 10,
    Project = 11,
    /// Only a block of version 2 has this and those that follow, and it has this on its first record.
    HasLooseNames = 12,
    /// The [`skeleton`] of each folder's name in a path.
    LooseFolder = 13,
    /// That of its last name.
    LooseName = 14,
    /// That of what follows the last dot in any of its names.
    LooseExtension = 15,
}

/// What stays of a name whatever its letter case and its accents' form: its plain ASCII letters and digits.
///
/// It is stored, so it uses no table of Unicode's, which a later release could change.
pub(crate) fn skeleton(name: &str) -> Vec<u8> {
    let mut kept = Vec::with_capacity(name.len());
    let mut letters = name.chars().peekable();
    while let Some(letter) = letters.next() {
        let has_accent = letters.peek().is_some_and(|next| ('\u{300}'..='\u{36f}').contains(next));
        // The Kelvin sign's small letter is a plain k.
        let plain = if letter == '\u{212a}' { Ok(b'k') } else { u8::try_from(letter) };
        kept.extend(
            plain
                .ok()
                .filter(|byte| byte.is_ascii_alphanumeric() && !has_accent)
                .map(|byte| byte.to_ascii_lowercase()),
        );
    }
    kept
}

/// The keywords by which a path is found as people type it.
pub(crate) fn each_loose(path: &str, mut take: impl FnMut(Field, &[u8])) {
    let mut names = path.split('/').filter(|name| !name.is_empty()).peekable();
    while let Some(name) = names.next() {
        take(if names.peek().is_some() { Field::LooseFolder } else { Field::LooseName }, &skeleton(name));
        if let Some((_, extension)) = name.rsplit_once('.') {
            take(Field::LooseExtension, &skeleton(extension));
        }
    }
}

pub(crate) fn each(record: &Columns, mut take: impl FnMut(Field, &[u8])) {
    let mut text = |field, value: &str| take(field, value.as_bytes());
    text(Field::Sender, record.sender);
    record.actor.into_iter().for_each(|actor| text(Field::Actor, actor));
    record.action.match_indices('.').for_each(|(end, _)| text(Field::Action, &record.action[..end]));
    text(Field::Action, record.action);
    text(Field::Outcome, record.outcome);
    record.object.into_iter().for_each(|object| text(Field::Object, object));
    for path in paths(record) {
        let path = path.trim_matches('/');
        text(Field::Folder, "");
        path.match_indices('/').take(PATH_LEVELS - 1).for_each(|(end, _)| text(Field::Folder, &path[..end]));
        text(Field::Folder, indexed_part(path));
        text(Field::Name, path.rsplit('/').next().unwrap_or_default());
    }
    detail(record, "order").iter().for_each(|order| text(Field::Order, order));
    projects(record).iter().for_each(|project| text(Field::Project, project));
    record.vault.into_iter().for_each(|vault| take(Field::Vault, vault));
    record.file.into_iter().for_each(|file| take(Field::File, &file.to_be_bytes()));
}

/// Its path, and where a file went. In other records, `to` names something else.
pub(crate) fn paths<'a>(record: &Columns<'a>) -> impl Iterator<Item = Cow<'a, str>> {
    let to = record.action.starts_with("file.").then(|| detail(record, "to")).flatten();
    record.path.map(Cow::from).into_iter().chain(to.map(Cow::from))
}

pub(crate) fn indexed_part(path: &str) -> &str {
    path.match_indices('/').nth(PATH_LEVELS - 1).map_or(path, |(end, _)| &path[..end])
}

/// When it happened and, if that is far from it, when it arrived.
pub(crate) fn times(record: &Columns) -> [Option<i64>; 2] {
    [
        Some(record.time),
        Some(record.received).filter(|received| received.abs_diff(record.time) > CLOCK_SLACK_MICROS),
    ]
}

/// One detail. Most records lack it, which is seen without parsing.
pub(crate) fn detail(record: &Columns, key: &str) -> Option<String> {
    let has_key =
        |json: &&str| json.match_indices(key).any(|(at, _)| json[at + key.len()..].starts_with("\":"));
    serde_json::from_str::<BTreeMap<Cow<str>, String>>(record.details.filter(has_key)?).ok()?.remove(key)
}

/// The tag that a record leaves its vault with, which is empty for none, if it is one that sets the tag.
pub(crate) fn new_tag(record: &Columns) -> Option<String> {
    match (record.action, record.outcome) {
        ("vault.project", "ok") => detail(record, "after"),
        ("vault.create", "ok") => {
            let vault: serde_json::Value = serde_json::from_str(&detail(record, "after")?).ok()?;
            vault["project"].as_str().map(str::to_owned)
        }
        _ => None,
    }
}

/// The projects that a record itself names.
fn projects(record: &Columns) -> Vec<String> {
    let list = |key| {
        detail(record, key).unwrap_or_default().split_whitespace().map(str::to_owned).collect::<BTreeSet<_>>()
    };
    match record.action {
        "vault.create" => new_tag(record).into_iter().collect(),
        "vault.project" | "account.projects" | "account.assigned-projects" => {
            list("before").symmetric_difference(&list("after")).cloned().collect()
        }
        action if action.starts_with("project.") => record.object.map(str::to_owned).into_iter().collect(),
        _ => Vec::new(),
    }
}
