//! What an auditor may have meant, when a search finds nothing.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use rusqlite::Connection;
use strongroom_common::Result;
use strongroom_common::spelling::nearest;

use super::pattern::{Pattern, names_of};
use super::{Direction, Selection};
use crate::index::keywords::{self, Field};

const MAX_SUGGESTIONS: usize = 8;
/// Only so many of the newest records with a path are looked at.
const MAX_LOOKED_AT: usize = 50_000;

/// Paths in which some name has the last typed name in it, or is a slip of the hand away from it.
pub(crate) fn paths_like(db: &Connection, typed: &str) -> Result<BTreeSet<String>> {
    // A path may have been copied from Windows.
    let pattern = Pattern::typed(&typed.replace('\\', "/"));
    let Some(last) = pattern.names.last().map(|name| name.as_str().replace(['*', '?'], "")) else {
        return Ok(BTreeSet::new());
    };
    let stem = last.rsplit_once('.').map(|(stem, _)| stem).filter(|stem| stem.len() > 2).unwrap_or(&last);
    let (mut found, mut looked_at) = (BTreeSet::new(), 0);
    Selection::default().with_any([(Field::Folder, "")]).each(db, Direction::NewestFirst, |record, _| {
        for path in keywords::paths(record) {
            let place = names_of(&path)
                .iter()
                .position(|name| name.as_str().contains(stem) || nearest(&last, [name.as_str()]).is_some());
            let names = path.split('/').filter(|name| !name.is_empty());
            found.extend(
                place.map(|place| names.take(place + 1).flat_map(|name| ["/", name]).collect::<String>()),
            );
        }
        looked_at += 1;
        Ok(if found.len() >= MAX_SUGGESTIONS || looked_at == MAX_LOOKED_AT {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        })
    })?;
    Ok(found)
}

/// Nothing if `typed` has ever acted. Otherwise the registered name that is nearest to it, if any is near.
pub(crate) fn unknown_account(db: &Connection, typed: &str) -> Result<Option<Option<String>>> {
    if !Selection::default().with_any([(Field::Actor, typed)]).newest(db, 1)?.is_empty() {
        return Ok(None);
    }
    let mut names = BTreeSet::new();
    Selection::actions(&["account.register"]).with_any([(Field::Outcome, "ok")]).each::<()>(
        db,
        Direction::OldestFirst,
        |record, _| {
            names.extend(record.object.map(str::to_owned));
            Ok(ControlFlow::Continue(()))
        },
    )?;
    Ok(Some(nearest(typed, names)))
}
