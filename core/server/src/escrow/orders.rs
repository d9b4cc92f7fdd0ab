//! The table of orders, from their request on, and the steps of their transcripts.

use rusqlite::{Connection, OptionalExtension, Params, Row, Transaction, params};
use strongroom_common::{AccountName, FailureKind, RandomId, Result, Timestamp};
use strongroom_daemon::database::{Sql, parsed};
use strongroom_escrow::{Delivery, Stage, Step};
use strongroom_keys::{Order, Purpose, Signed};

use super::columns::{json, to_json};

pub(super) struct OrderRow {
    /// As it was requested. Only `signed` is to be acted on.
    pub(super) order: Order,
    pub(super) signed: Option<Signed<Order>>,
    pub(super) stage: Stage,
    pub(super) executed: Option<Timestamp>,
    pub(super) delivery: Option<Signed<Delivery>>,
}

pub(super) struct LawfulAccess<'a> {
    pub(super) reader: &'a AccountName,
    pub(super) owner: &'a AccountName,
    pub(super) until: Timestamp,
}

impl OrderRow {
    /// What it has given, if it is for that and has been completed. The time may have passed.
    pub(super) fn lawful_access(&self) -> Option<LawfulAccess<'_>> {
        let recovery = self.order.recovery().filter(|_| self.stage == Stage::Completed)?;
        let Purpose::LawfulAccess { reader, until } = &recovery.purpose else { return None };
        Some(LawfulAccess { reader, owner: &recovery.account, until: *until })
    }

    pub(super) fn is_under_way(&self) -> bool {
        matches!(self.stage, Stage::Requested | Stage::Executed | Stage::Delivered)
    }
}

fn read(row: &Row) -> rusqlite::Result<OrderRow> {
    let mut found = OrderRow {
        order: json(row, 0)?,
        signed: json(row, 1)?,
        stage: json(row, 2)?,
        executed: json(row, 3)?,
        delivery: json(row, 4)?,
    };
    if found.is_under_way() && found.order.expires <= Timestamp::now() {
        found.stage = Stage::Expired;
    }
    Ok(found)
}

/// Those for which `condition` holds, oldest first.
pub(super) fn select(db: &Connection, condition: &str, values: impl Params) -> Result<Vec<OrderRow>> {
    let query = format!(
        "SELECT requested, signed, stage, executed, delivery FROM orders WHERE {condition} ORDER BY rowid"
    );
    db.prepare_cached(&query).sql()?.query_map(values, read).and_then(Iterator::collect).sql()
}

pub(super) fn get(db: &Connection, id: RandomId) -> Result<OrderRow> {
    let unknown =
        || FailureKind::Denied.because(format!("no super-admin has requested an order {id} at this site"));
    select(db, "id = ?", [id.to_string()])?.pop().ok_or_else(unknown)
}

/// The recoveries of an account's key.
pub(super) fn about(db: &Connection, account: &AccountName) -> Result<Vec<OrderRow>> {
    select(db, "account = ?", [account.as_str()])
}

pub(crate) fn roster_in_force(db: &Connection) -> Result<Option<Signed<Order>>> {
    db.query_row("SELECT signed FROM orders JOIN service ON id = roster", [], |row| json(row, 0))
        .optional()
        .sql()
}

pub(super) fn insert(db: &Transaction, order: &Order) -> Result<()> {
    let account = order.recovery().map(|recovery| recovery.account.as_str());
    let values = params![order.id.to_string(), account, to_json(order), to_json(&Stage::Requested)];
    match db
        .execute("INSERT OR IGNORE INTO orders (id, account, requested, stage) VALUES (?, ?, ?, ?)", values)
        .sql()?
    {
        0 => Err(FailureKind::Conflict.because(format!("there is an order {} already", order.id))),
        _ => Ok(()),
    }
}

pub(super) fn set_executed(db: &Transaction, id: RandomId, signed: &Signed<Order>) -> Result<()> {
    let values = params![signed.to_json(), to_json(&Timestamp::now()), id.to_string()];
    db.execute("UPDATE orders SET signed = ?, executed = ? WHERE id = ?", values).sql()?;
    set_stage(db, id, Stage::Executed)
}

pub(super) fn set_delivery(db: &Transaction, id: RandomId, delivery: &Signed<Delivery>) -> Result<()> {
    db.execute("UPDATE orders SET delivery = ? WHERE id = ?", [delivery.to_json(), id.to_string()])
        .map(drop)
        .sql()
}

/// Whatever the new stage, shares that were released for the order have served their purpose.
pub(super) fn set_stage(db: &Transaction, id: RandomId, stage: Stage) -> Result<()> {
    db.execute("DELETE FROM releases WHERE occasion = ?", [id.to_string()]).sql()?;
    if matches!(stage, Stage::Cancelled | Stage::Expired) {
        db.execute("UPDATE orders SET delivery = NULL WHERE id = ?", [id.to_string()]).sql()?;
    }
    db.execute("UPDATE orders SET stage = ? WHERE id = ?", [to_json(&stage), id.to_string()]).map(drop).sql()
}

/// Deletes what was released or delivered for orders whose time has run out.
pub(crate) fn end_expired(db: &Transaction) -> Result<()> {
    let open =
        select(db, "stage IN (?, ?)", [Stage::Executed, Stage::Delivered].map(|stage| to_json(&stage)))?;
    let mut expired = open.iter().filter(|found| found.stage == Stage::Expired);
    expired.try_for_each(|found| set_stage(db, found.order.id, Stage::Expired))
}

/// The pages of one sitting make one step.
pub(super) fn add_step(db: &Transaction, order: RandomId, actor: &AccountName, did: &str) -> Result<()> {
    let insert = "INSERT INTO steps SELECT ?1, ?2, ?3, ?4 WHERE NOT EXISTS (
        SELECT 1 FROM steps WHERE occasion = ?1 AND actor = ?3 AND did = ?4 AND time > ?2 - 3600000000)";
    db.execute(insert, params![order.to_string(), Timestamp::now().micros(), actor.as_str(), did])
        .map(drop)
        .sql()
}

/// An order's first step is its request.
pub(super) fn requester(db: &Connection, order: RandomId) -> Result<Option<AccountName>> {
    let query = "SELECT actor FROM steps WHERE occasion = ? ORDER BY rowid LIMIT 1";
    db.query_row(query, [order.to_string()], |row| parsed(row, 0)).optional().sql()
}

pub(super) fn steps(db: &Connection, order: RandomId) -> Result<Vec<Step>> {
    let mut query =
        db.prepare("SELECT time, actor, did FROM steps WHERE occasion = ? ORDER BY rowid").sql()?;
    let rows =
        query.query_map([order.to_string()], |row| Ok((row.get(0)?, parsed(row, 1)?, row.get(2)?))).sql()?;
    rows.map(|row| {
        row.sql().and_then(|(time, actor, did)| Ok(Step { time: Timestamp::from_micros(time)?, actor, did }))
    })
    .collect()
}
