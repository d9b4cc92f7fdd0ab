//! The audit events for a change to the directory: one for each value, with before and after.

use rusqlite::Connection;
use strongroom_audit_protocol::Event;
use strongroom_common::Result;
use strongroom_policy::{Amendment, Difference, Edit};

use crate::registry::vaults;

pub(crate) fn events(db: &Connection, edit: &Edit) -> Result<Vec<Event>> {
    let vault = if edit.kind == "vault" { vaults::id_of(db, &edit.name.parse()?)? } else { None };
    let event = |Difference { kind, name, field, key, before, after, .. }| {
        let event = Event::now(format!("{kind}.{field}").parse()?)
            .on(name)
            .with_long("before", before)
            .with_long("after", after);
        Ok(key.into_iter().fold(Event { vault, ..event }, |event, key| event.with("key", key)))
    };
    edit.differences().into_iter().map(event).collect()
}

pub(crate) fn of_all(db: &Connection, amendment: &Amendment) -> Result<Vec<Event>> {
    amendment.edits().iter().map(|edit| events(db, edit)).collect::<Result<Vec<_>>>().map(|all| all.concat())
}
