//! A key that an executed order calls lost gets no session.
//!
//! That outlasts the order. One that is cancelled or expires says nothing of who has the key.

use rusqlite::{Connection, OptionalExtension, Transaction};
use strongroom_audit_protocol::Event;
use strongroom_common::{AccountName, FailureKind, RandomId, Reason, Remark, Result};
use strongroom_daemon::database::{Sql, parsed};
use strongroom_escrow::wording;
use strongroom_keys::Recovery;

use super::checks::require;
use super::orders::{self, OrderRow};
use super::step::Step;
use crate::actions;
use crate::registry::{accounts, sessions};

/// The order by which `account`'s present key is shut out, if it is.
pub(crate) fn order_against(db: &Connection, account: &AccountName) -> Result<Option<RandomId>> {
    let query = "SELECT occasion FROM shut_out WHERE account = ?";
    db.query_row(query, [account.as_str()], |row| parsed(row, 0)).optional().sql()
}

/// A restore may have lost it, or its execution.
fn executed_order(db: &Connection, id: RandomId) -> Result<Option<OrderRow>> {
    Ok(orders::select(db, "id = ? AND executed IS NOT NULL", [id.to_string()])?.pop())
}

/// The refusal is also how someone who still has their key learns of the order.
pub(crate) fn check_key_is_let_in(db: &Connection, account: &AccountName) -> Result<()> {
    let Some(order) = order_against(db, account)? else { return Ok(()) };
    let lost = format!("this key was reported lost, and order {order} has shut it out");
    let Some(found) = executed_order(db, order)? else {
        return Err(Reason::KeyShutOut.because(format!(
            "{lost}. A restore has undone the order, and the account waits for {}",
            way_back(account)
        )));
    };
    Err(Reason::KeyShutOut.because(match found.order.recovery().zip(found.executed).filter(|_| found.is_under_way()) {
        Some((recovery, executed)) => format!(
            "{lost}: {}. Shares may be released from {}. If that is wrong, tell a super-admin and the escrow users at once",
            wording::title(&found.order),
            recovery.opens(executed)
        ),
        None => {
            format!("{lost}. The order is {}, and the account waits for {}", found.stage, way_back(account))
        }
    }))
}

/// Whom an account waits for, once the order against its key has come to nothing.
pub(super) fn way_back(account: &AccountName) -> String {
    format!(
        "a super-admin to request another order or, only if {account}'s key is in no other hands, \
         to let that in again with `strongroom-admin escrow readmit {account}`"
    )
}

/// It ends the key's sessions, and with them its mounts. Returns the events of its delegations' end.
pub(crate) fn impose(db: &Transaction, account: &AccountName, order: RandomId) -> Result<Vec<Event>> {
    db.execute("INSERT OR REPLACE INTO shut_out VALUES (?, ?)", [account.as_str(), &order.to_string()])
        .sql()?;
    sessions::end_all_of(db, account)
}

pub(super) fn lift(db: &Connection, account: &AccountName) -> Result<()> {
    db.execute("DELETE FROM shut_out WHERE account = ?", [account.as_str()]).map(drop).sql()
}

impl Step<'_> {
    /// Shuts out the key that `recovery` replaces. Returns whether there is such a key.
    pub(super) fn shut_out(&mut self, order: RandomId, recovery: &Recovery) -> Result<bool> {
        let account = &recovery.account;
        // After a delivery that did not open, the account is under the receiving key already.
        if !recovery.replaces_key_of(account) || accounts::keys(self.db, account)? == recovery.receiver {
            return Ok(false);
        }
        require(
            *account != self.actor,
            "the order would shut out your own key, and could leave nobody to cancel it; another super-admin executes it",
        )?;
        impose(self.db, account, order)?.into_iter().for_each(|event| self.also(event));
        Ok(true)
    }

    pub(super) fn readmit(&mut self, account: &AccountName, reason: &Remark) -> Result<()> {
        self.is(actions::RECOVERY_READMIT, account);
        self.entry.note(|event| event.with_long("purpose", reason.to_string()));
        let order = order_against(self.db, account)?.ok_or_else(|| {
            FailureKind::NotFound.because(format!("no order shuts out a key of {account}'s"))
        })?;
        self.entry.note(|event| event.with("order", order));
        let found = executed_order(self.db, order)?;
        let is_under_way = found.as_ref().is_some_and(OrderRow::is_under_way);
        require(!is_under_way, format!("order {order} is recovering that key; cancel it first"))?;
        lift(self.db, account)?;
        found.map_or(Ok(()), |_| self.did(order, &format!("let the key in again: \"{reason}\"")))
    }
}

#[test]
fn an_upgrade_shuts_out_only_the_keys_that_are_being_recovered() {
    use std::time::Duration;

    use strongroom_common::Timestamp;
    use strongroom_escrow::Stage;
    use strongroom_keys::{Identity, Instruction, Order, Purpose};

    let mut connection = Connection::open_in_memory().unwrap();
    let db = connection.transaction().unwrap();
    db.execute_batch(include_str!("../registry/version-1.sql")).unwrap();
    let (now, hour) = (Timestamp::now(), Duration::from_hours(1));
    let names = ["executed", "delivered", "requested", "cancelled", "expired", "retried", "read"];
    for name in names {
        let (account, identity) = (name.parse::<AccountName>().unwrap(), Identity::generate().public());
        accounts::insert(&db, &account, &identity).unwrap();
        db.execute("INSERT INTO sessions VALUES (?1, ?1, 0, 0)", [name]).unwrap();
        let recovery = Recovery {
            receiver: if name == "retried" { identity.clone() } else { Identity::generate().public() },
            purpose: match name {
                "read" => Purpose::LawfulAccess { reader: account.clone(), until: now },
                _ => Purpose::LostKey,
            },
            designated: account.clone(),
            account,
            identity,
            escrow: RandomId::generate(),
            reason: "lost".parse().unwrap(),
            wait_seconds: 0,
        };
        let expires = if name == "expired" { now.minus(hour) } else { now.plus(hour) };
        let (id, instruction) = (RandomId::generate(), Instruction::Recover(recovery.into()));
        orders::insert(&db, &Order { id, issued: now, expires, instruction }).unwrap();
        let stage = match name {
            "delivered" => Stage::Delivered,
            "requested" => Stage::Requested,
            "cancelled" => Stage::Cancelled,
            _ => Stage::Executed,
        };
        orders::set_stage(&db, id, stage).unwrap();
    }

    db.execute_batch(include_str!("../registry/version-2.sql")).unwrap();
    for (index, name) in names.into_iter().enumerate() {
        let has_session = db.prepare("SELECT 1 FROM sessions WHERE account = ?").unwrap().exists([name]);
        let refusal = check_key_is_let_in(&db, &name.parse().unwrap()).err();
        assert_eq!((refusal.is_none(), has_session.unwrap()), (index >= 2, index >= 2), "{name}");
        assert!(refusal.is_none_or(|refusal| refusal.to_string().starts_with("this key was reported lost")));
    }
}
