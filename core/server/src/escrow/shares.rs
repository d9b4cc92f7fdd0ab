//! The tables of escrows, their deals, and who holds a share of each.

use rusqlite::{Connection, OptionalExtension, Params, Transaction, params};
use strongroom_api::escrow::GroupProgress;
use strongroom_common::{AccountName, GroupName, RandomId, Result};
use strongroom_daemon::database::{Sql, parsed};
use strongroom_escrow::{Dealt, Escrow, Held};
use strongroom_keys::Signed;

use super::checks::{check_size, denied, names, require};
use super::columns::json;
use crate::registry::accounts;

pub(super) struct DealRow {
    pub(super) account: AccountName,
    pub(super) group: GroupName,
    pub(super) shape: String,
    /// Dealt afresh, and not yet proved by all its holders.
    pub(super) pending: bool,
}

/// An account's escrow, and whether a fresh one is wanted.
pub(super) fn escrow_of(db: &Connection, account: &AccountName) -> Result<Option<(Signed<Escrow>, bool)>> {
    let query = "SELECT signed, stale FROM escrows WHERE account = ?";
    db.query_row(query, [account.as_str()], |row| Ok((json(row, 0)?, row.get(1)?))).optional().sql()
}

/// Its deals, holders and releases go with it. Returns whether there was one.
pub(super) fn remove_escrow(db: &Transaction, account: &AccountName) -> Result<bool> {
    db.execute("DELETE FROM escrows WHERE account = ?", [account.as_str()]).map(|count| count > 0).sql()
}

pub(super) fn insert_deal(
    db: &Transaction,
    Held { deal, .. }: &Held,
    Dealt { deal: signed, shares }: &Dealt,
) -> Result<()> {
    require(shares.keys().eq(deal.commitments.keys()), "a deal comes with a share for each member")?;
    check_size("a deal", signed.to_json().len())?;
    shares.values().try_for_each(|share| check_size("a share", share.0.len()))?;
    let (id, pending) = (deal.id.to_string(), deal.dealer.is_some());
    let values = params![
        id,
        deal.account.as_str(),
        deal.group.as_str(),
        pending,
        deal.roster.to_string(),
        deal.shape.to_string(),
        deal.quorum,
        signed.to_json()
    ];
    db.execute("INSERT INTO deals VALUES (?, ?, ?, ?, ?, ?, ?, ?)", values).sql()?;
    let mut insert = db.prepare_cached("INSERT INTO holders VALUES (?, ?, ?, NULL, 0)").sql()?;
    shares
        .iter()
        .try_for_each(|(member, share)| insert.execute(params![id, member.as_str(), share.0]).map(drop))
        .sql()
}

/// Puts a pending deal in force, and deletes the one that it replaces.
pub(super) fn promote(db: &Transaction, deal: &str) -> Result<()> {
    let old = "DELETE FROM deals WHERE NOT pending
        AND (account, escrow_group) = (SELECT account, escrow_group FROM deals WHERE id = ? AND pending)";
    db.execute(old, [deal]).sql()?;
    db.execute("UPDATE deals SET pending = 0 WHERE id = ?", [deal]).map(drop).sql()
}

/// Whether an account's escrow holds a key that a recovery has since retired.
pub(super) fn holds_retired_key(db: &Connection, account: &AccountName) -> Result<bool> {
    let Some((escrow, _)) = escrow_of(db, account)? else { return Ok(false) };
    let keys = accounts::keys(db, account)?;
    // One that is damaged must not keep its user from logging in and escrowing afresh.
    Ok(escrow.unverified().is_ok_and(|escrow| escrow.identity != keys))
}

/// A deal of which `member` holds a share.
pub(super) fn held_by(db: &Connection, deal: RandomId, member: &AccountName) -> Result<DealRow> {
    let query = "SELECT account, escrow_group, shape, pending FROM deals JOIN holders ON deal = id WHERE id = ? AND member = ?";
    let read = |row: &rusqlite::Row| {
        Ok(DealRow {
            account: parsed(row, 0)?,
            group: parsed(row, 1)?,
            shape: row.get(2)?,
            pending: row.get(3)?,
        })
    };
    let found = db
        .prepare_cached(query)
        .sql()?
        .query_row([&deal.to_string(), member.as_str()], read)
        .optional()
        .sql()?;
    found.ok_or_else(|| {
        denied(format!("{member} holds no share of deal {deal}; it may have been replaced meanwhile"))
    })
}

/// The first column of a query.
pub(super) fn accounts(db: &Connection, query: &str, values: impl Params) -> Result<Vec<AccountName>> {
    db.prepare_cached(query).sql()?.query_map(values, |row| parsed(row, 0)).and_then(Iterator::collect).sql()
}

/// How far each group has come with its releases for `order`.
pub(super) fn progress(
    db: &Connection,
    account: &AccountName,
    order: RandomId,
) -> Result<Vec<GroupProgress>> {
    let query = "SELECT escrow_group, max(0, quorum - count(releases.member)),
            json_group_array(releases.member) FILTER (WHERE releases.member IS NOT NULL),
            json_group_array(holders.member) FILTER (WHERE holders.member IS NOT NULL AND releases.member IS NULL)
        FROM deals LEFT JOIN holders ON holders.deal = id
        LEFT JOIN releases ON occasion = ?2 AND releases.deal = id AND releases.member = holders.member AND NOT releases.faulty
        WHERE account = ?1 AND NOT pending GROUP BY id ORDER BY escrow_group";
    let read = |row: &rusqlite::Row| {
        Ok(GroupProgress {
            name: parsed(row, 0)?,
            lacking: row.get(1)?,
            released: json(row, 2)?,
            awaited: json(row, 3)?,
        })
    };
    db.prepare_cached(query)
        .sql()?
        .query_map([account.as_str(), &order.to_string()], read)
        .and_then(Iterator::collect)
        .sql()
}

/// The groups that have not yet released a quorum for `order`.
pub(super) fn short_groups(
    db: &Connection,
    account: &AccountName,
    order: RandomId,
) -> Result<Vec<ShortGroup>> {
    Ok(progress(db, account, order)?.into_iter().filter(|group| group.lacking > 0).map(ShortGroup).collect())
}

pub(super) struct ShortGroup(pub(super) GroupProgress);

impl std::fmt::Display for ShortGroup {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} more of group {} ({})", self.0.lacking, self.0.name, names(&self.0.awaited))
    }
}
