//! Escrow at login: whether it is wanted, what the user is told, and taking it in.

use std::collections::BTreeSet;

use rusqlite::Connection;
use strongroom_api::escrow::{Cover, CoverQuery};
use strongroom_common::{AccountName, Result};
use strongroom_daemon::database::Sql;
use strongroom_escrow::{Deposit, Escrow, Holding, Stage, wording};
use strongroom_keys::Purpose;
use strongroom_policy::{Directory, State};

use super::checks::{check_size, denied, require};
use super::orders::{self, OrderRow, roster_in_force};
use super::shares;
use super::step::Step;
use crate::actions;
use crate::registry::accounts;

pub(crate) const NO_SUCH_KEY: &str = "this site has no account with that name and that key";
pub(crate) const UNFINISHED: &str = "Your recovery is not finished, and your new key is not in escrow, until `strongroom recover finish` has succeeded.";

fn is_running(found: &OrderRow) -> bool {
    matches!(found.stage, Stage::Executed | Stage::Delivered)
}

/// A fresh escrow replaces the old one, so it waits while a recovery needs that.
pub(crate) fn is_wanted(db: &Connection, account: &AccountName, state: State) -> Result<bool> {
    let marked = state == State::ActiveEscrow;
    let Some((_, stale)) = shares::escrow_of(db, account)? else { return Ok(marked) };
    Ok((marked || stale)
        && !shares::holds_retired_key(db, account)?
        && !orders::about(db, account)?.iter().any(OrderRow::is_under_way))
}

/// Whether a lost key could be recovered. A stranger learns nothing, not even whether there is such an account.
pub(crate) fn cover(db: &Connection, directory: &Directory, query: &CoverQuery) -> Result<Cover> {
    let CoverQuery { account, identity } = query;
    require(accounts::find_keys(db, account)?.as_ref() == Some(identity), NO_SUCH_KEY)?;
    Ok(match shares::escrow_of(db, account)? {
        Some(_) if shares::holds_retired_key(db, account)? => Cover::OfRetiredKey,
        Some(_) => Cover::Escrowed,
        None if directory.standing(account)?.1 == State::ActiveEscrow => Cover::AskedFor,
        None => Cover::NotEscrowed,
    })
}

/// The recoveries that a user is told of. Lawful access is among them only if it has a waiting period.
pub(crate) fn notices(db: &Connection, account: &AccountName) -> Result<Vec<String>> {
    let notice = |found: OrderRow| {
        let recovery = found
            .order
            .recovery()
            .filter(|recovery| recovery.purpose == Purpose::LostKey || recovery.wait_seconds > 0)?;
        Some(format!(
            "Order {} is under way: {}. Shares may be released from {}. If that is wrong, tell a super-admin and the escrow users at once.",
            found.order.id,
            wording::title(&found.order),
            recovery.opens(found.executed?)
        ))
    };
    let running = orders::about(db, account)?.into_iter().filter(is_running).filter_map(notice);
    let unfinished = shares::holds_retired_key(db, account)?.then(|| UNFINISHED.to_owned());
    Ok(running.chain(unfinished).collect())
}

impl Step<'_> {
    pub(crate) fn deposit(&mut self, Deposit { escrow: signed, deals }: Deposit) -> Result<()> {
        let (name, db, directory) = (self.actor.clone(), self.db, self.registry.directory());
        self.is(actions::ESCROW_DEPOSIT, &name);
        require(
            is_wanted(db, &name, directory.standing(&name)?.1)?,
            "a key is escrowed only when a super-admin has asked for that",
        )?;
        check_size("an escrow", signed.to_json().len())?;
        let roster = self.roster()?;
        roster.check_ready()?;
        let escrow = self.authentic(Escrow::verify(&signed, self.site().id()))?;
        require(
            escrow.account == name && escrow.identity == accounts::keys(db, &name)?,
            "an account escrows only its own key",
        )?;

        let replaced = shares::remove_escrow(db, &name)?;
        db.execute("INSERT INTO escrows VALUES (?, ?, 0)", [name.as_str(), &signed.to_json()]).sql()?;
        let (dealt_for, mut groups) =
            (roster_in_force(db)?.ok_or_else(|| denied("there is no roster"))?, BTreeSet::new());
        for dealt in deals {
            require(
                dealt.deal.unverified()?.roster == roster.mark().order,
                "the escrow groups have just changed; log in again",
            )?;
            let holding = Holding::new(signed.clone(), dealt.deal.clone(), dealt_for.clone());
            let held = self.authentic(holding.verify(self.site()))?;
            require(
                held.deal.dealer.is_none() && groups.insert(held.deal.group.clone()),
                "a deposit has one deal of the user's for each group",
            )?;
            shares::insert_deal(db, &held, &dealt)?;
        }
        let in_use = || roster.in_use().map(|(name, _)| name);
        require(
            in_use().eq(&groups) && in_use().eq(escrow.groups.keys()),
            "a key is escrowed with every group",
        )?;
        self.entry.note(|event| {
            event.with("escrow", escrow.id).with("roster", roster.serial).with("replaced", replaced)
        });
        self.amend(&directory.marked_for_escrow(&[name], false))
    }
}
