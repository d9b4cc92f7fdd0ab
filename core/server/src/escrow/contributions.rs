//! What escrow users hand in.

use rusqlite::params;
use strongroom_api::escrow::{Contribution, PAGE};
use strongroom_audit_protocol::Event;
use strongroom_common::{AccountName, FailureKind, Result, Timestamp};
use strongroom_daemon::database::Sql;
use strongroom_escrow::{CertifiedRoster, Dealt, Delivery, Fault, Findings, Holding, Release, Stage};
use strongroom_keys::{Purpose, Signed, Statement};

use super::checks::{check_size, denied, names, require};
use super::orders::roster_in_force;
use super::step::Step;
use super::{orders, shares};
use crate::{actions, registry};

/// Each of a page's deals may have a bad share from every member.
const MAX_ITEMS: usize = 6 * PAGE;

impl Step<'_> {
    pub(crate) fn contribute(&mut self, contribution: Contribution) -> Result<()> {
        let roster = self.roster()?;
        match contribution {
            Contribution::Releases(releases) => {
                self.each(&releases, |step, signed| step.release(&roster, signed))
            }
            Contribution::Deals(deals) => self.each(&deals, |step, dealt| step.deal(&roster, dealt)),
            Contribution::Findings(signed) => self.findings(&roster, &signed),
            Contribution::Delivery(signed) => self.deliver(&roster, &signed),
            Contribution::Objection(why) => {
                self.entry.event.action = actions::VIOLATION;
                self.entry.note(|event| {
                    event.with("during", actions::ESCROW_FETCH).ended_by(&denied(why.to_string()))
                });
                Ok(())
            }
            _ => Err(FailureKind::Invalid.because("this release takes no such contribution")),
        }
    }

    /// The record names every account concerned.
    fn each<T>(&mut self, items: &[T], take: impl Fn(&mut Self, &T) -> Result<AccountName>) -> Result<()> {
        within_limit(items.len())?;
        let accounts = items.iter().map(|item| take(self, item)).collect::<Result<Vec<_>>>()?;
        self.entry.note(|event| event.with_long("accounts", names(&accounts)));
        Ok(())
    }

    fn own<T: Statement>(&mut self, roster: &CertifiedRoster, signed: &Signed<T>) -> Result<T> {
        let key = &roster.member(&self.actor)?.1.identity.signing_key;
        Ok(self.authentic(signed.verify(self.site().id(), key))?.into_inner())
    }

    fn release(&mut self, roster: &CertifiedRoster, signed: &Signed<Release>) -> Result<AccountName> {
        self.entry.event.action = actions::RECOVERY_RELEASE;
        check_size("a release", signed.to_json().len())?;
        let Release { order, deal, member, to, .. } = self.own(roster, signed)?;
        let is_handover = order == roster.mark().order;
        self.is(if is_handover { actions::ESCROW_PASS } else { actions::RECOVERY_RELEASE }, order);
        self.entry.note(|event| event.with("to", &to));
        let held = shares::held_by(self.db, deal, &self.actor)?;
        self.entry.note(|event| event.with("group", &held.group));
        require(
            member == self.actor && !held.pending,
            "a member releases only their own share of a deal in force",
        )?;
        if is_handover {
            let group = roster.group(&held.group)?;
            require(
                held.shape != group.shape().to_string(),
                "shares are passed on only when their group has changed",
            )?;
            require(
                to == group.dealer,
                format!("a group's keys are passed only to its dealer, {}", group.dealer),
            )?;
            self.did(order, &format!("passed their shares of group {} to {to}", held.group))?;
        } else {
            let (recovery, _) = self.open_recovery(order)?;
            require(
                held.account == recovery.account,
                "that share is not of the escrow that the order names",
            )?;
            require(
                to == recovery.designated,
                format!("shares are released only to the order's designated user, {}", recovery.designated),
            )?;
            self.did(
                order,
                &format!(
                    "confirmed the receiving key, and released their share of group {} to {to}",
                    held.group
                ),
            )?;
        }
        let values = params![order.to_string(), deal.to_string(), member.as_str(), signed.to_json()];
        self.db.execute("INSERT OR REPLACE INTO releases VALUES (?, ?, ?, ?, 0)", values).sql()?;
        Ok(held.account)
    }

    /// The new deal waits beside the old until every holder has proved their share.
    fn deal(&mut self, roster: &CertifiedRoster, dealt: &Dealt) -> Result<AccountName> {
        let order = roster.mark().order;
        self.is(actions::ESCROW_DEAL, order);
        let deal = self.own(roster, &dealt.deal)?;
        require(
            deal.dealer.as_ref() == Some(&self.actor) && deal.roster == order,
            "a dealer deals in their own name, for the roster in force",
        )?;
        let (escrow, dealt_for) = shares::escrow_of(self.db, &deal.account)?
            .zip(roster_in_force(self.db)?)
            .ok_or_else(|| denied("that escrow has been removed"))?;
        require(
            escrow.0.unverified()?.id == deal.escrow,
            format!("{} has escrowed afresh meanwhile; run this again", deal.account),
        )?;
        let held =
            self.authentic(Holding::new(escrow.0, dealt.deal.clone(), dealt_for).verify(self.site()))?;
        let due = format!(
            "SELECT 1 FROM deals d WHERE d.account = ?1 AND {} AND {}",
            super::work::OUTDATED,
            super::work::HAS_QUORUM
        );
        let values =
            params![deal.account.as_str(), deal.group.as_str(), deal.shape.to_string(), order.to_string()];
        require(
            self.db.prepare_cached(&due).sql()?.exists(values).sql()?,
            "a key is split afresh only once a quorum has passed it on",
        )?;
        shares::insert_deal(self.db, &held, dealt)?;
        self.did(order, &format!("split the keys of group {} afresh", deal.group)).map(|()| deal.account)
    }

    fn findings(&mut self, roster: &CertifiedRoster, signed: &Signed<Findings>) -> Result<()> {
        self.entry.event.action = actions::ESCROW_PROVE;
        let (Findings { order, sound, faults, nonce }, db) = (self.own(roster, signed)?, self.db);
        let occasion = order.unwrap_or(roster.mark().order);
        self.is(actions::ESCROW_PROVE, occasion);
        within_limit(sound.len() + faults.len())?;
        require(order.is_none() || sound.is_empty(), "a member proves their shares under no order")?;
        registry::spend_at_any_time(db, "statement", nonce)?;
        let mut replaced = 0;
        for deal in &sound {
            let (held, id) = (shares::held_by(db, *deal, &self.actor)?, deal.to_string());
            let values = params![Timestamp::now().micros(), id, self.actor.as_str()];
            db.execute("UPDATE holders SET proved = ?, faulty = 0 WHERE deal = ? AND member = ?", values)
                .sql()?;
            if held.pending
                && !db
                    .prepare_cached("SELECT 1 FROM holders WHERE deal = ? AND proved IS NULL")
                    .sql()?
                    .exists([&id])
                    .sql()?
            {
                shares::promote(db, &id)?;
                replaced += 1;
            }
        }
        self.entry.note(|event| {
            event.with("sound", sound.len()).with("faults", faults.len()).with("replaced", replaced)
        });
        if !sound.is_empty() {
            self.did(occasion, "proved that they can open their shares")?;
        }
        if replaced > 0 {
            self.did(occasion, "was the last to prove the new shares, and the old ones were deleted")?;
        }
        faults.into_iter().try_for_each(|fault| self.fault(roster, order, fault))
    }

    fn fault(
        &mut self,
        roster: &CertifiedRoster,
        order: Option<strongroom_common::RandomId>,
        fault: Fault,
    ) -> Result<()> {
        let held = shares::held_by(self.db, fault.deal, &fault.member)?;
        require(held.account == fault.account, "the share is of another account's escrow")?;
        let (deal, member) = (fault.deal.to_string(), fault.member.as_str());
        let changed = match order {
            Some(order) => {
                let gatherer = match order == roster.mark().order {
                    true => roster.group(&held.group)?.dealer.clone(),
                    false => self.open_recovery(order)?.0.designated.clone(),
                };
                require(gatherer == self.actor, "only whoever was given a share can find it bad")?;
                let values = [&order.to_string(), &deal, member];
                self.db.execute(
                    "UPDATE releases SET faulty = 1 WHERE occasion = ? AND deal = ? AND member = ? AND NOT faulty",
                    values,
                )
            }
            None if fault.member != self.actor => {
                return Err(denied("a member proves only their own shares"));
            }
            // The old shares and what was passed on are still there, so the dealer deals again.
            None if held.pending => self.db.execute("DELETE FROM deals WHERE id = ?", [&deal]),
            None => self.db.execute(
                "UPDATE holders SET proved = NULL, faulty = 1 WHERE deal = ? AND member = ? AND NOT faulty",
                [&deal, member],
            ),
        }
        .sql()?;
        // Nobody is blamed for a share that they never released, and no transcript is filled with repeats.
        if changed == 0 {
            return Ok(());
        }
        let failure = FailureKind::Integrity.because(fault.to_string());
        self.also(
            Event::now(actions::ESCROW_FAULT).on(&fault.account).with("holder", member).ended_by(&failure),
        );
        self.did(order.unwrap_or(roster.mark().order), &format!("found that {fault}"))
    }

    fn deliver(&mut self, roster: &CertifiedRoster, signed: &Signed<Delivery>) -> Result<()> {
        self.entry.event.action = actions::RECOVERY_DELIVER;
        check_size("a delivery", signed.to_json().len())?;
        let order = self.own(roster, signed)?.order;
        self.is(actions::RECOVERY_DELIVER, order);
        let (recovery, _) = self.open_recovery(order)?;
        self.check_may_finish(&recovery)?;
        self.entry.note(|event| {
            event.with("account", &recovery.account).with("receiver", recovery.receiver.fingerprint())
        });
        orders::set_delivery(self.db, order, signed)?;
        self.did(order, "rebuilt the key in memory, and sealed it to the receiving key")?;
        let Purpose::LawfulAccess { reader, .. } = &recovery.purpose else {
            return orders::set_stage(self.db, order, Stage::Delivered);
        };
        orders::set_stage(self.db, order, Stage::Completed)?;
        self.settle_lawful_access(reader, &recovery.account)
    }
}

fn within_limit(count: usize) -> Result<()> {
    match count {
        ..=MAX_ITEMS => Ok(()),
        _ => Err(FailureKind::Invalid.because(format!("a contribution has at most {MAX_ITEMS} items"))),
    }
}
