//! Works out what a directory became, from the [`Difference`](crate::Difference)s that were recorded of it.

use std::collections::BTreeMap;
use std::str::FromStr;

use serde_json::{Map, Value};

use crate::Directory;
use crate::directory::Record;
use crate::records::{
    Account, Host, Image, Level, Profile, Project, Requirement, Settings, Size, Team, Vault, Vm,
};

/// The fields whose values are lists, which a difference writes with spaces between the items.
const LISTS: [&str; 10] = [
    "permissions",
    "earlier-permissions",
    "teams",
    "assigned-teams",
    "projects",
    "assigned-projects",
    "requirements",
    "users",
    "managers",
    "drives",
];
/// The fields and keys whose values are numbers or truths.
const LITERALS: [&str; 10] = [
    "storage",
    "cpus",
    "memory",
    "vms",
    "retired",
    "awaits-role",
    "totp",
    "escrow-new-accounts",
    "write",
    "left",
];

/// A restored directory, and the changes that were made after its backup.
pub struct Replay<'a> {
    pub(crate) restored: &'a Directory,
    /// By kind and name. One that was deleted has no JSON.
    records: BTreeMap<String, BTreeMap<String, Option<Value>>>,
}

impl<'a> Replay<'a> {
    /// One with no changes yet.
    pub fn onto(restored: &'a Directory) -> Self {
        Self { restored, records: BTreeMap::new() }
    }

    /// Takes the next change, in the words of a [`Difference`](crate::Difference). One to an unknown record is passed over.
    pub fn apply(&mut self, kind: &str, name: &str, field: &str, key: Option<&str>, after: &str) {
        let known = self.records.get_mut(kind).and_then(|records| records.remove(name));
        let record = match (field, known.or_else(|| self.as_restored(kind, name).map(Some))) {
            ("create", _) => Some(serde_json::from_str(after).unwrap_or_default()),
            ("delete", _) => None,
            (_, None) => return,
            (_, Some(mut record)) => {
                if let Some(Value::Object(fields)) = &mut record {
                    let path: Vec<_> =
                        [field].into_iter().chain(key.into_iter().flat_map(|key| key.split('/'))).collect();
                    set(fields, &path, value(&path, after));
                }
                record
            }
        };
        self.records.entry(kind.to_owned()).or_default().insert(name.to_owned(), record);
    }

    /// After an earlier restore, the log can tell of a change to a member who had been removed before it.
    pub(crate) fn drop_partial_members(&mut self) {
        let vaults = self.records.get_mut(Vault::KIND).into_iter().flat_map(BTreeMap::values_mut).flatten();
        for members in vaults.filter_map(|vault| vault.get_mut("members")?.as_object_mut()) {
            members.retain(|_, member| member["write"].is_boolean() && member["left"].is_boolean());
        }
    }

    pub(crate) fn changed(&self, kind: &str) -> impl Iterator<Item = (&String, Option<&Value>)> {
        self.records.get(kind).into_iter().flatten().map(|(name, json)| (name, json.as_ref()))
    }

    fn as_restored(&self, kind: &str, name: &str) -> Option<Value> {
        fn json<R: Record<Name: FromStr>>(directory: &Directory, kind: &str, name: &str) -> Option<Value> {
            let name = (kind == R::KIND).then(|| name.parse().ok())??;
            serde_json::to_value(directory.find::<R>(&name)?).ok()
        }
        let kinds = [
            json::<Account>,
            json::<Team>,
            json::<Project>,
            json::<Level>,
            json::<Requirement>,
            json::<Profile>,
            json::<Vault>,
            json::<Host>,
            json::<Image>,
            json::<Size>,
            json::<Vm>,
            json::<Settings>,
        ];
        kinds.into_iter().find_map(|json| json(self.restored, kind, name))
    }
}

fn value(path: &[&str], text: &str) -> Option<Value> {
    // A key that is someone's name could be spelt like a literal's, and its value is then a date.
    let literal = || path.last().filter(|last| LITERALS.contains(last)).and_then(|_| text.parse().ok());
    match path {
        [field, ..] if LISTS.contains(field) => Some(text.split_whitespace().collect()),
        _ if text.is_empty() => None,
        _ => literal().or_else(|| Some(text.into())),
    }
}

/// An entry goes with the last of its values. A record's own field stays, though it is empty.
fn set(fields: &mut Map<String, Value>, path: &[&str], value: Option<Value>) {
    /// No key has more parts than two.
    const DEEPEST: usize = 3;
    match (path, value) {
        ([last], Some(value)) => drop(fields.insert((*last).to_owned(), value)),
        ([last], None) => drop(fields.remove(*last)),
        ([first, rest @ ..], value) if path.len() <= DEEPEST => {
            if let Value::Object(inner) = fields.entry(*first).or_insert_with(|| Map::new().into()) {
                set(inner, rest, value);
                inner.retain(|_, entry| {
                    entry.as_object().is_none_or(|entry| entry.values().any(|kept| !kept.is_null()))
                });
            }
        }
        _ => {}
    }
}
