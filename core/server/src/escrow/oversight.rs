//! What super-admins do: request, execute and cancel orders, and remove escrows.

use std::time::Duration;

use strongroom_api::escrow::{Act, Escrowed, Oversight};
use strongroom_audit_protocol::Event;
use strongroom_common::{AccountName, FailureKind, RandomId, Remark, Result, Timestamp};
use strongroom_escrow::{Escrow, OrderRequest, Stage, wording};
use strongroom_keys::{Instruction, Order, PublicKey, Purpose, Recovery, Signed};

use super::checks::{denied, require};
use super::orders::OrderRow;
use super::step::Step;
use super::{orders, shares};
use crate::registry::{self, accounts};
use crate::{actions, envelopes};

/// How a transcript's line on a cancellation starts.
pub(super) const CANCELLED: &str = "cancelled it";
const LONGEST_LIFE: Duration = Duration::from_hours(90 * 24);
/// How far an order's date may be from the service's clock.
const CLOCK_SLACK: Duration = Duration::from_mins(5);

impl Step<'_> {
    pub(crate) fn oversee(&mut self, signed: &Signed<Oversight>) -> Result<()> {
        let key = accounts::keys(self.db, &self.actor)?.signing_key;
        self.entry.note(|event| event.with_long("signed", signed.to_json()));
        let Oversight { id, expires, act } =
            self.authentic(signed.verify(self.site().id(), &key))?.into_inner();
        registry::spend(self.db, "action", id, expires)?;
        envelopes::parts(signed).into_iter().for_each(|part| self.also(part.with("admin-action", id)));
        match act {
            Act::Request(request) => self.request(&request, &key),
            Act::Execute(order) => self.execute(&order),
            Act::Cancel { order, reason } => self.cancel(order, &reason),
            Act::Readmit { account, reason } => self.readmit(&account, &reason),
            Act::Remove { account, reason } => {
                self.is(actions::ESCROW_REMOVE, &account);
                self.entry.note(|event| event.with_long("purpose", reason.to_string()));
                self.escrowed(&account).map(drop).or_else(|failure| match failure.kind() {
                    FailureKind::Denied => Err(failure),
                    // One that is damaged can be removed too.
                    _ => Ok(()),
                })?;
                shares::remove_escrow(self.db, &account)?;
                self.amend(&self.registry.directory().marked_for_escrow(&[account], false))
            }
            _ => Err(FailureKind::Invalid.because("this release cannot do that")),
        }
    }

    fn describe(&mut self, action: strongroom_audit_protocol::Action, order: &Order) {
        self.is(action, order.id);
        self.entry.note(|event| event.with("what", wording::title(order)));
    }

    fn request(&mut self, signed: &Signed<OrderRequest>, key: &PublicKey) -> Result<()> {
        self.entry.event.action = actions::ORDER_REQUEST;
        let request = self.authentic(signed.verify(self.site().id(), key))?;
        let (order, now) = (&request.order, Timestamp::now());
        self.describe(actions::ORDER_REQUEST, order);
        require(request.requester == self.actor, "a request names the super-admin who makes it")?;
        // Members count a waiting period from this date.
        require(
            (now.minus(CLOCK_SLACK)..now.plus(CLOCK_SLACK)).contains(&order.issued),
            "the order's date is not now; check this host's clock",
        )?;
        require(
            now < order.expires && order.expires <= now.plus(LONGEST_LIFE),
            "an order lasts up to 90 days",
        )?;
        match &order.instruction {
            Instruction::Roster(roster) => self
                .check_enrolments(roster, &request.enrolments)
                .and_then(|()| self.check_roster(roster).map(drop)),
            Instruction::Recover(recovery) => self.check_recovery(order, recovery),
            Instruction::FirstSuperAdmin { .. } => Err(denied("that order is not one to be requested")),
        }?;
        orders::insert(self.db, order)?;
        self.did(order.id, "requested the order")
    }

    fn execute(&mut self, signed: &Signed<Order>) -> Result<()> {
        self.entry.event.action = actions::ORDER;
        let order = self.authentic(self.site().verify_order(signed))?.into_inner();
        self.describe(actions::ORDER, &order);
        registry::spend(self.db, "order", order.id, order.expires)?;
        let requested = orders::get(self.db, order.id)?;
        require(requested.stage == Stage::Requested, format!("the order is {}", requested.stage))?;
        require(requested.order == order, "the order that was signed is not the one that was requested")?;
        orders::set_executed(self.db, order.id, signed)?;
        orders::add_step(
            self.db,
            order.id,
            &self.site().certificate().holder,
            "had signed it with the site key",
        )?;
        self.did(order.id, "executed it")?;
        match &order.instruction {
            Instruction::Roster(roster) => self.adopt_roster(order.id, roster),
            Instruction::Recover(recovery) => {
                self.check_recovery(&order, recovery)?;
                let shuts_out = self.shut_out(order.id, recovery)?;
                let begun = Event::now(actions::RECOVERY_BEGIN).on(&recovery.account).with("order", order.id);
                self.also(
                    begun
                        .with("what", wording::title(&order))
                        .with("shut-out", shuts_out)
                        .with_long("purpose", recovery.reason.to_string()),
                );
                Ok(())
            }
            Instruction::FirstSuperAdmin { .. } => Err(denied("that order has a route of its own")),
        }
    }

    fn check_recovery(&mut self, order: &Order, recovery: &Recovery) -> Result<()> {
        self.check_escrow_stands(recovery)?;
        self.roster()?.member(&recovery.designated)?;
        require(
            recovery.opens(Timestamp::now()) < order.expires,
            "the order would expire within its waiting period",
        )?;
        match &recovery.purpose {
            Purpose::LostKey => {
                // After a delivery that did not open, the key that has taken over must be able to get another.
                let is_retry = shares::holds_retired_key(self.db, &recovery.account)?
                    && accounts::keys(self.db, &recovery.account)? == recovery.receiver;
                require(
                    is_retry || !accounts::key_is_taken(self.db, &recovery.receiver.signing_key)?,
                    "the receiving key must be a new one, and no account's",
                )?;
                let is_rival = |other: &OrderRow| {
                    other.order.id != order.id
                        && other.is_under_way()
                        && other.order.recovery().is_some_and(|other| other.purpose == Purpose::LostKey)
                };
                match orders::about(self.db, &recovery.account)?.into_iter().find(is_rival) {
                    Some(rival) => Err(denied(format!(
                        "order {} is recovering that key already; cancel it first",
                        rival.order.id
                    ))),
                    None => Ok(()),
                }
            }
            Purpose::LawfulAccess { reader, until } => {
                require(
                    *reader != recovery.account && *until > Timestamp::now(),
                    "lawful access is for someone else, until a time still to come",
                )?;
                require(
                    accounts::keys(self.db, reader)? == recovery.receiver,
                    format!("the receiving key is not {reader}'s"),
                )
            }
        }
    }

    pub(crate) fn escrowed(&mut self, account: &AccountName) -> Result<Escrowed> {
        let none = || {
            denied(format!(
                "{account} has no escrow, or it has been removed; without one there is no recovery"
            ))
        };
        let Escrow { id, identity, .. } =
            Escrow::verify(&shares::escrow_of(self.db, account)?.ok_or_else(none)?.0, self.site().id())?;
        Ok(Escrowed { escrow: id, identity })
    }

    pub(super) fn check_escrow_stands(&mut self, recovery: &Recovery) -> Result<()> {
        let found = self.escrowed(&recovery.account);
        let Escrowed { escrow, identity } = self.authentic(found)?;
        require(
            escrow == recovery.escrow && identity == recovery.identity,
            "the escrow that the order names has been replaced; request a new order",
        )
    }

    /// Several orders may give one reader the same access, which lasts as long as any of them.
    pub(super) fn settle_lawful_access(&mut self, reader: &AccountName, owner: &AccountName) -> Result<()> {
        let all = orders::about(self.db, owner)?;
        let theirs = all.iter().filter_map(OrderRow::lawful_access).filter(|access| access.reader == reader);
        let until = theirs.map(|access| access.until).max();
        self.amend(&self.registry.directory().with_lawful_access(reader, owner, until)?)
    }

    fn cancel(&mut self, id: RandomId, reason: &Remark) -> Result<()> {
        self.is(actions::ORDER_CANCEL, id);
        let found = orders::get(self.db, id)?;
        self.describe(actions::ORDER_CANCEL, &found.order);
        self.entry.note(|event| event.with_long("purpose", reason.to_string()));
        let access = found.lawful_access();
        require(
            access.is_some() || found.is_under_way(),
            format!("the order is {}, and can no longer be cancelled", found.stage),
        )?;
        orders::set_stage(self.db, id, Stage::Cancelled)?;
        access.iter().try_for_each(|access| self.settle_lawful_access(access.reader, access.owner))?;
        self.did(id, &format!("{CANCELLED}: \"{reason}\""))
    }
}
