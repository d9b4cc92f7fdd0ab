//! Who is escrowed, and in what state.

use strongroom_common::{AccountName, GroupName, Result, Timestamp};
use strongroom_daemon::database::{Sql, parsed};
use strongroom_escrow::Escrow;
use strongroom_keys::{Group, Signed};

use super::columns::{json, to_json};
use super::orders::{self, OrderRow, roster_in_force};
use super::shares;
use super::step::Step;

/// One account's escrow, as escrow users see it.
pub(crate) struct EscrowRow {
    pub(crate) account: AccountName,
    pub(crate) state: &'static str,
    pub(crate) groups: Vec<GroupName>,
    pub(crate) made: Timestamp,
}

impl Step<'_> {
    pub(crate) fn escrows(&mut self) -> Result<Vec<EscrowRow>> {
        let order = roster_in_force(self.db)?.map(|signed| signed.unverified()).transpose()?;
        let shapes: Vec<_> = order
            .iter()
            .filter_map(|order| order.roster())
            .flat_map(|roster| roster.groups.values().map(Group::shape))
            .collect();
        let running =
            orders::select(self.db, "account IS NOT NULL", [])?.into_iter().filter(OrderRow::is_under_way);
        let recovering: Vec<_> =
            running.filter_map(|found| Some(found.order.recovery()?.account.clone())).collect();
        let query =
            "SELECT account, signed, stale, EXISTS (SELECT 1 FROM deals WHERE deals.account = escrows.account
            AND shape NOT IN (SELECT value FROM json_each(?))) FROM escrows ORDER BY account";
        let mut select = self.db.prepare(query).sql()?;
        let rows = select
            .query_map([to_json(&shapes)], |row| {
                Ok((parsed(row, 0)?, json(row, 1)?, row.get(2)?, row.get(3)?))
            })
            .sql()?;
        let row = |(account, signed, stale, outdated): (AccountName, Signed<Escrow>, bool, bool)| {
            let Escrow { groups, made, .. } = signed.unverified()?;
            let states = [
                (recovering.contains(&account), "in-recovery"),
                (stale && shares::holds_retired_key(self.db, &account)?, "of-retired-key"),
                (outdated, "in-handover"),
                (stale, "to-be-renewed"),
            ];
            let state =
                states.into_iter().find_map(|(holds, state)| holds.then_some(state)).unwrap_or("escrowed");
            Ok(EscrowRow { account, state, groups: groups.into_keys().collect(), made })
        };
        rows.map(|found| found.sql().and_then(row)).collect()
    }
}
