//! A change to a directory, with every value before and after.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use strongroom_common::FullVmName;

use crate::Directory;
use crate::directory::Record;
use crate::records::Vm;

/// One record to be stored or removed, once a rule has allowed the whole of its change.
pub(crate) type Write = Box<dyn FnOnce(&mut Directory) -> Option<Edit>>;

pub(crate) fn put<R: Record>(name: &R::Name, record: R) -> Write {
    write(name.clone(), Some(record))
}

pub(crate) fn remove<R: Record>(name: &R::Name) -> Write {
    write::<R>(name.clone(), None)
}

fn write<R: Record>(name: R::Name, record: Option<R>) -> Write {
    Box::new(move |directory| {
        let json = |record: &R| serde_json::to_value(record).expect("a record's keys are text");
        let (before, after) = (directory.find::<R>(&name).map(json), record.as_ref().map(json));
        if before == after {
            return None;
        }
        let edit = Edit { kind: R::KIND, name: name.to_string(), cause: 0, before, after };
        match record {
            Some(record) => R::table_mut(directory).insert(name, Arc::new(record)),
            None => R::table_mut(directory).remove(&name),
        };
        Some(edit)
    })
}

/// The next state of a directory, and the edits that lead there. Only the rules make one.
#[derive(Debug)]
pub struct Amendment {
    directory: Directory,
    edits: Vec<Edit>,
}

impl Amendment {
    pub(crate) fn of(directory: &Directory, writes: Vec<Write>) -> Self {
        let mut amendment = Self { directory: directory.clone(), edits: Vec::new() };
        amendment.apply(writes, 0);
        amendment
    }

    pub(crate) fn apply(&mut self, writes: Vec<Write>, cause: usize) {
        let edits = writes.into_iter().filter_map(|write| write(&mut self.directory));
        self.edits.extend(edits.map(|edit| Edit { cause, ..edit }));
    }

    /// The directory afterwards.
    pub fn directory(&self) -> &Directory {
        &self.directory
    }

    /// What to store, in order.
    pub fn edits(&self) -> &[Edit] {
        &self.edits
    }
}

/// One record, made, changed or removed.
#[derive(Debug)]
pub struct Edit {
    /// The kind of record.
    pub kind: &'static str,
    /// Its name.
    pub name: String,
    /// The position, among the changes asked for, of the one that caused it.
    pub cause: usize,
    before: Option<Value>,
    after: Option<Value>,
}

impl Edit {
    /// The record to store, unless it is removed.
    pub fn json(&self) -> Option<String> {
        self.after.as_ref().map(Value::to_string)
    }

    /// Each value that changed. They are found by comparing, so no rule can forget to report one.
    pub fn differences(&self) -> Vec<Difference> {
        let difference = |field: &str, key: Option<String>, before: &Value, after: &Value| Difference {
            kind: self.kind.to_owned(),
            name: self.name.clone(),
            field: field.to_owned(),
            key,
            list: before.is_array() || after.is_array(),
            before: text(before),
            after: text(after),
        };
        let (before, after) = match (&self.before, &self.after) {
            (Some(before), Some(after)) => (before, after),
            (None, after) => {
                return after.iter().map(|made| difference("create", None, &Value::Null, made)).collect();
            }
            (Some(gone), None) => return vec![difference("delete", None, gone, &Value::Null)],
        };
        let mut found = Vec::new();
        compare(before, after, &mut Vec::new(), &mut |path, before, after| {
            let key = (path.len() > 1).then(|| path[1..].join("/"));
            found.push(difference(path[0], key, before, after));
        });
        found
    }
}

fn compare<'a>(
    before: &'a Value,
    after: &'a Value,
    path: &mut Vec<&'a str>,
    report: &mut impl FnMut(&[&str], &Value, &Value),
) {
    if before == after {
        return;
    }
    if !before.is_object() && !after.is_object() {
        return report(path, before, after);
    }
    let keys: BTreeSet<_> =
        [before, after].into_iter().filter_map(Value::as_object).flat_map(|map| map.keys()).collect();
    for key in keys {
        path.push(key);
        compare(&before[key], &after[key], path, report);
        path.pop();
    }
}

fn text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(text).collect::<Vec<_>>().join(" "),
        other => other.to_string(),
    }
}

/// One value, before and after.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Difference {
    /// The kind of record.
    pub kind: String,
    /// The record's name.
    pub name: String,
    /// The field; or `create` or `delete`, and then the value is the whole record as JSON.
    pub field: String,
    /// Which entry, if the field has several.
    pub key: Option<String>,
    /// Whether the value is a list.
    pub list: bool,
    /// The value before. None is empty, and a list has spaces between its items.
    pub before: String,
    /// The value after.
    pub after: String,
}

impl Difference {
    /// Of a VM's state, which is in no record.
    pub fn of_vm_state(vm: &FullVmName, before: &dyn Display, after: &dyn Display) -> Self {
        let (kind, name, field) = (Vm::KIND.to_owned(), vm.to_string(), "state".to_owned());
        Self {
            kind,
            name,
            field,
            key: None,
            list: false,
            before: before.to_string(),
            after: after.to_string(),
        }
    }

    /// Leaves out of a list what it has both before and after.
    #[must_use]
    pub fn narrowed(self) -> Self {
        let only_in = |one: &str, other: &str| {
            let stays = |item: &&str| other.split(' ').any(|kept| kept == *item);
            one.split(' ').filter(|item| !stays(item)).collect::<Vec<_>>().join(" ")
        };
        match self.list {
            true => Self {
                before: only_in(&self.before, &self.after),
                after: only_in(&self.after, &self.before),
                ..self
            },
            false => self,
        }
    }
}
