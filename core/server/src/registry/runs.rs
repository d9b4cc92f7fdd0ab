//! The tables of running VMs, and of who has entered them.

use std::time::Duration;

use rusqlite::{Connection, Params, Row, Transaction, params};
use strongroom_audit_protocol::Event;
use strongroom_common::{AccountName, FullVmName, HostName, RandomId, Result, Timestamp};
use strongroom_daemon::database::{Sql, parsed};
use strongroom_policy::records::Compute;
use strongroom_policy::{Permit, VmStart, VmUse};

use super::delegations;
use crate::actions;

/// How long the drives of someone who is shut out have to be saved. With a report each second, rule 40 is kept.
const SEAT_GRACE: Duration = Duration::from_secs(4);

/// How long the host has to save a drive that has been detached.
pub(crate) const DETACH_GRACE: Duration = Duration::from_secs(30);

/// The furthest that the host has said that a run has got. The numbers are stored.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Phase {
    Placed = 0,
    Booting = 1,
    Ready = 2,
}

#[derive(Clone)]
pub(crate) struct RunRow {
    pub(crate) id: RandomId,
    pub(crate) vm: FullVmName,
    pub(crate) host: HostName,
    /// The JSON of its image's certificate, as it was at the start.
    pub(crate) image: String,
    pub(crate) amount: Compute,
    pub(crate) started: Timestamp,
    pub(crate) phase: Phase,
    /// Why it is to stop, if it is.
    pub(crate) stop: Option<String>,
}

impl RunRow {
    fn read(row: &Row) -> rusqlite::Result<Self> {
        let started = row.get(6)?;
        Ok(Self {
            id: parsed(row, 0)?,
            vm: parsed(row, 1)?,
            host: parsed(row, 2)?,
            image: row.get(3)?,
            amount: Compute::new(row.get(4)?, row.get(5)?, 1),
            started: Timestamp::from_micros(started)
                .map_err(|_| rusqlite::Error::IntegralValueOutOfRange(6, started))?,
            phase: match row.get::<_, u8>(7)? {
                0 => Phase::Placed,
                1 => Phase::Booting,
                _ => Phase::Ready,
            },
            stop: row.get(8)?,
        })
    }

    /// Makes an event one about it.
    pub(crate) fn describe(&self, event: Event) -> Event {
        event.on(&self.vm).with("run", self.id).with("host", &self.host)
    }
}

fn select(db: &Connection, condition: &str, values: impl Params) -> Result<Vec<RunRow>> {
    let query =
        format!("SELECT id, vm, host, image, cpus, memory, started, phase, stop FROM runs WHERE {condition}");
    db.prepare_cached(&query).sql()?.query_map(values, RunRow::read).and_then(Iterator::collect).sql()
}

pub(crate) fn all(db: &Connection) -> Result<Vec<RunRow>> {
    select(db, "1", [])
}

pub(crate) fn find(db: &Connection, id: RandomId) -> Result<Option<RunRow>> {
    Ok(select(db, "id = ?", [id.to_string()])?.pop())
}

pub(crate) fn of_vm(db: &Connection, vm: &FullVmName) -> Result<Option<RunRow>> {
    Ok(select(db, "vm = ?", [vm.to_string()])?.pop())
}

pub(crate) fn on_host(db: &Connection, host: &HostName) -> Result<Vec<RunRow>> {
    select(db, "host = ?", [host.as_str()])
}

pub(crate) fn place(
    db: &Transaction,
    permit: &Permit<VmStart>,
    vm: &FullVmName,
    host: &HostName,
) -> Result<RunRow> {
    let values = params![
        RandomId::generate().to_string(),
        vm.to_string(),
        host.as_str(),
        permit.image.certificate,
        permit.size.cpus,
        permit.size.memory,
        Timestamp::now().micros(),
    ];
    db.query_row("INSERT INTO runs VALUES (?, ?, ?, ?, ?, ?, ?, 0, NULL) RETURNING *", values, RunRow::read)
        .sql()
}

pub(crate) fn advance(db: &Transaction, run: RandomId, phase: Phase) -> Result<()> {
    let values = params![phase as u8, run.to_string()];
    db.execute("UPDATE runs SET phase = max(phase, ?) WHERE id = ?", values).map(drop).sql()
}

/// Takes it out of its host's orders. Its delegations last until the host has saved its drives.
pub(crate) fn ask_to_stop(db: &Transaction, run: RandomId, cause: &str) -> Result<()> {
    db.execute("UPDATE runs SET stop = coalesce(stop, ?) WHERE id = ?", [cause, &run.to_string()])
        .map(drop)
        .sql()
}

/// Forgets the run and ends its delegations.
pub(crate) fn end(db: &Transaction, run: &RunRow, cause: &str) -> Result<Event> {
    for delegation in delegations::of_run(db, run.id)? {
        delegations::cut_short(db, delegation.id, Duration::ZERO)?;
    }
    db.execute("DELETE FROM runs WHERE id = ?", [run.id.to_string()]).sql()?;
    db.execute("UPDATE vms SET last_stop = ? WHERE name = ?", [cause, &run.vm.to_string()]).sql()?;
    Ok(run.describe(Event::now(actions::RUN_END)).with("cause", cause))
}

/// When the first of the user's drives that are to stay will close.
pub(crate) fn drives_until(db: &Connection, run: RandomId, user: &AccountName) -> Result<Option<Timestamp>> {
    let (drives, soon) = (delegations::of_run(db, run)?, Timestamp::now().plus(DETACH_GRACE));
    Ok(drives
        .iter()
        .filter(|drive| drive.account == *user && drive.expires > soon)
        .map(|drive| drive.expires)
        .min())
}

/// Each seat's id, with its user.
pub(crate) fn seats(db: &Connection, run: RandomId) -> Result<Vec<(RandomId, AccountName)>> {
    let mut query = db.prepare_cached("SELECT id, account FROM seats WHERE run = ?").sql()?;
    query
        .query_map([run.to_string()], |row| Ok((parsed(row, 0)?, parsed(row, 1)?)))
        .and_then(Iterator::collect)
        .sql()
}

/// Returns the id of the user's seat, which is new unless they have one.
pub(crate) fn seat(
    db: &Transaction,
    _: &Permit<VmUse>,
    run: RandomId,
    account: &AccountName,
) -> Result<RandomId> {
    let upsert = "INSERT INTO seats VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET id = id RETURNING id";
    let values = params![RandomId::generate().to_string(), run.to_string(), account.as_str()];
    db.query_row(upsert, values, |row| parsed(row, 0)).sql()
}

pub(crate) fn unseat(db: &Transaction, run: &RunRow, account: &AccountName, cause: &str) -> Result<Event> {
    for delegation in delegations::of_run(db, run.id)?.iter().filter(|row| row.account == *account) {
        delegations::cut_short(db, delegation.id, SEAT_GRACE)?;
    }
    db.execute("DELETE FROM seats WHERE run = ? AND account = ?", [&run.id.to_string(), account.as_str()])
        .sql()?;
    Ok(run.describe(Event::now(actions::RUN_UNSEAT)).with("user", account).with("cause", cause))
}

pub(crate) fn unseat_everywhere(db: &Transaction, account: &AccountName) -> Result<Vec<Event>> {
    let entered = select(db, "id IN (SELECT run FROM seats WHERE account = ?)", [account.as_str()])?;
    entered.iter().map(|run| unseat(db, run, account, "all of the user's sessions were ended")).collect()
}
