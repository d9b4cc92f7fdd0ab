//! Ends again the orders that a restore has brought back.

use std::collections::{BTreeMap, BTreeSet};

use rusqlite::{Connection, Transaction};
use strongroom_common::{AccountName, RandomId, Result};
use strongroom_escrow::Stage;
use strongroom_keys::Purpose;

use super::orders::{self, OrderRow};

/// Those of the `cancelled` orders that are in force again.
pub(crate) fn revived(db: &Connection, cancelled: &BTreeSet<RandomId>) -> Result<BTreeSet<RandomId>> {
    let in_force = |found: &OrderRow| found.is_under_way() || found.lawful_access().is_some();
    let all = orders::select(db, "TRUE", [])?;
    Ok(all
        .into_iter()
        .filter(in_force)
        .map(|found| found.order.id)
        .filter(|id| cancelled.contains(id))
        .collect())
}

/// Earlier recoveries of keys that a later order has called lost. Whoever has an earlier one's receiving key
/// could otherwise finish it, and be let in.
pub(crate) fn overtaken(
    db: &Connection,
    lost_keys: &BTreeMap<AccountName, RandomId>,
) -> Result<BTreeSet<RandomId>> {
    let mut earlier = BTreeSet::new();
    for (account, last) in lost_keys {
        let is_earlier = |found: &OrderRow| {
            let is_of_a_key =
                found.order.recovery().is_some_and(|recovery| recovery.purpose == Purpose::LostKey);
            is_of_a_key && found.is_under_way() && found.order.id != *last
        };
        earlier
            .extend(orders::about(db, account)?.into_iter().filter(is_earlier).map(|found| found.order.id));
    }
    Ok(earlier)
}

pub(crate) fn cancel(db: &Transaction, order: RandomId) -> Result<()> {
    orders::set_stage(db, order, Stage::Cancelled)
}
