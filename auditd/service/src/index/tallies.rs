//! Counts for each day, from which reports are added up.

use std::borrow::Cow;
use std::collections::BTreeMap;

use rusqlite::Connection;
use serde::{Deserialize, Serialize};
use strongroom_audit_protocol::Columns;
use strongroom_common::{FailureKind, Result};
use strongroom_daemon::database::Sql;

use super::block::{BLOCK, blocks, damage};
use super::{keywords, zones};
use crate::calendar::{DAY_MICROS, day_at};
use crate::log::row;

/// The clients' actions, or families, that have a count of their own. It is part of the index's format.
const OF_CLIENTS: &[&str] = &[
    "file.open",
    "file.attributes",
    "file.create",
    "file.declassify",
    "file.discard",
    "file.integrity",
    "file.link",
    "file.remove",
    "file.rename",
    "file.restore",
    "file.share",
    "file.write",
    "mount.commit",
    "mount.integrity",
    "mount.rollback",
    "mount.start",
    "mount.stop",
    "client.check",
    "client.declassify",
    "client.discard",
    "client.escrow",
    "client.group",
    "client.open",
    "client.passphrase",
    "client.recover",
    "client.rekey",
    "client.roster",
    "client.share",
    "client.snapshot",
];

/// By the day's number since 1970, in UTC.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Tallies(BTreeMap<i64, Day>);

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Day {
    /// Done, denied and failed.
    pub(crate) actions: BTreeMap<String, [u64; 3]>,
    /// Auditors are not among them.
    pub(crate) users: BTreeMap<String, Measures>,
}

/// Indexed by [`Measure`].
pub(crate) type Measures = [u64; 7];

/// What is counted for each user. The numbers are stored.
#[derive(Clone, Copy)]
pub(crate) enum Measure {
    Records = 0,
    Opens = 1,
    Changes = 2,
    Denied = 3,
    /// In bytes.
    Fetched = 4,
    /// Records from the user's own client.
    Reported = 5,
    /// The main service's records of commits and fetches.
    VaultUses = 6,
}

/// The bytes that a record says were fetched.
pub(crate) fn fetched(record: &Columns) -> u64 {
    let bytes = (record.action == "vault.fetch").then(|| keywords::detail(record, "bytes"));
    bytes.flatten().and_then(|bytes| bytes.parse().ok()).unwrap_or(0)
}

/// A client could invent names without end, and put in them what a super-admin's summary must not show.
fn counted_as<'a>(record: &Columns<'a>) -> Cow<'a, str> {
    let action = record.action;
    let family = action.match_indices('.').nth(1).map_or(action, |(end, _)| &action[..end]);
    if !record.sender.starts_with("user:") {
        action.into()
    } else if OF_CLIENTS.contains(&family) {
        family.into()
    } else {
        format!("{}.other", action.split('.').next().unwrap_or_default()).into()
    }
}

/// It makes a key of its own only for a new entry.
pub(crate) fn update<T: Default>(map: &mut BTreeMap<String, T>, key: &str, change: impl FnOnce(&mut T)) {
    match map.get_mut(key) {
        Some(value) => change(value),
        None => change(map.entry(key.to_owned()).or_default()),
    }
}

impl Tallies {
    pub(super) fn add(&mut self, record: &Columns) {
        let day = self.0.entry(day_at(record.time)).or_default();
        let outcome = ["ok", "denied"].iter().position(|outcome| *outcome == record.outcome).unwrap_or(2);
        update(&mut day.actions, &counted_as(record), |counts| counts[outcome] += 1);
        let Some(user) = record.actor.filter(|_| record.sender != "audit-service") else { return };
        let done = if outcome == 0 { record.action } else { "" };
        let amounts = [
            (Measure::Records, 1),
            (Measure::Opens, (done == "file.open").into()),
            (
                Measure::Changes,
                matches!(done, "file.create" | "file.write" | "file.rename" | "file.remove").into(),
            ),
            (Measure::Denied, (outcome == 1).into()),
            (Measure::Fetched, fetched(record)),
            (Measure::Reported, record.sender.starts_with("user:").into()),
            (Measure::VaultUses, matches!(done, "vault.commit" | "vault.fetch").into()),
        ];
        update(&mut day.users, user, |sums| {
            for (measure, amount) in amounts {
                sums[measure as usize] = sums[measure as usize].saturating_add(amount);
            }
        });
    }
}

/// Passes `take` the counts of the days from `first_day` on. A day may come in several parts.
pub(crate) fn each_day(db: &Connection, first_day: i64, mut take: impl FnMut(i64, &Day)) -> Result<()> {
    let mut pass =
        |tallies: Tallies| tallies.0.range(first_day..).for_each(|(day, counts)| take(*day, counts));
    let indexed = blocks(db)?;
    let mut select = db.prepare_cached("SELECT tallies FROM blocks WHERE block = ?").sql()?;
    for block in 0..indexed {
        if zones::during(db, block, &(first_day.saturating_mul(DAY_MICROS)..i64::MAX))?.is_empty() {
            continue;
        }
        let stored = serde_json::from_str(&select.query_row([block], |row| row.get::<_, String>(0)).sql()?);
        pass(stored.map_err(|_| FailureKind::Integrity.because(damage(block)))?);
    }
    let mut select = db.prepare_cached("SELECT * FROM records WHERE seq > ?").sql()?;
    let (mut rows, mut rest) = (select.query([indexed * BLOCK]).sql()?, Tallies::default());
    while let Some(found) = rows.next().sql()? {
        rest.add(&row::columns(found)?.0);
    }
    pass(rest);
    Ok(())
}
