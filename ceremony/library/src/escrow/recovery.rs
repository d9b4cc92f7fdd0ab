//! An escrow user's two parts in a recovery.

use std::collections::BTreeMap;

use strongroom_api::escrow::{Contribution, Task};
use strongroom_client::escrow::choose_order;
use strongroom_common::{FailureKind, RandomId, Result, Timestamp};
use strongroom_escrow::{CertifiedRecovery, Held, Stage};
use strongroom_keys::{Order, PublicIdentity, Recovery, Signed};

use super::member::Member;
use crate::words::WordCheck;
use crate::{EscrowUser, Heard, Vouched};

/// The release of an escrow user's share, before it is signed.
#[must_use = "nothing is released until it is approved"]
pub struct Release {
    member: Member,
    recovery: CertifiedRecovery,
    held: Held,
    designated: PublicIdentity,
    words: WordCheck,
}

/// The rebuilding of a key by the order's designated user, before it is done.
#[must_use = "nothing is rebuilt until it is approved"]
pub struct Finish {
    member: Member,
    recovery: CertifiedRecovery,
    holdings: Vec<Held>,
}

/// What came of a [`Finish`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use = "the key may not have been delivered"]
pub enum Finished {
    /// The key is sealed to its receiver, and the released shares are deleted.
    Delivered,
    /// Too few of the released shares are sound. The bad ones are reported, and another member can stand in.
    TooFewShares,
}

impl EscrowUser {
    /// Checks an order, and the user's share for it. `order` is its id or the start of that, and
    /// may be left out if only one is under way.
    pub fn prepare_release(&self, order: Option<&str>) -> Result<Release> {
        let member = self.as_member()?;
        let (recovery, holdings) = member.fetch_recovery(order, Task::Release)?;
        let held = holdings.into_iter().next().ok_or_else(|| {
            FailureKind::NotFound.because(format!(
                "you hold no share of {}'s escrow; others of your group do",
                recovery.account
            ))
        })?;
        let designated = member.roster.member(&recovery.designated)?.1.identity.clone();
        member.check_in_force(recovery.id())?;
        Ok(Release { words: WordCheck::of(&recovery.receiver), member, recovery, held, designated })
    }

    /// As its designated user, checks an order and fetches the shares that were released for it.
    /// `order` is as for [`EscrowUser::prepare_release`].
    pub fn prepare_finish(&self, order: Option<&str>) -> Result<Finish> {
        let member = self.as_member()?;
        let (recovery, holdings) = member.fetch_recovery(order, Task::Finish)?;
        member.check_in_force(recovery.id())?;
        Ok(Finish { member, recovery, holdings })
    }
}

impl Release {
    /// The order, which the site key has signed. The user checks with an auditor that the audit log has the same.
    ///
    /// The receiving key's words must not be shown, or they could be agreed to unheard.
    pub fn order(&self) -> &Order {
        self.recovery.order()
    }

    /// The recovery that it orders.
    pub fn recovery(&self) -> &Recovery {
        &self.recovery
    }

    /// The keys that the share would be sealed to. The user checks their words with the designated
    /// user, which shows up a false escrow roster that the site key has signed.
    pub fn designated_keys(&self) -> &PublicIdentity {
        &self.designated
    }

    /// Compares the words that the receiver has told the user with the order's receiving key.
    /// A refusal goes to the audit log.
    pub fn hear(&mut self, typed: &str) -> Result<Heard> {
        self.member.user.objecting(self.words.hear(typed))
    }

    /// Checks again that the order is in force, and releases the share to the designated user.
    pub fn approve(self, vouched: Vouched) -> Result<()> {
        let Self { member, recovery, held, words, .. } = self;
        member.user.objecting(words.accept(vouched))?;
        member.check_in_force(recovery.id())?;
        match member.user.objecting(member.officer().release(&held, &recovery))? {
            Ok(release) => member.hand_in(&Contribution::Releases(vec![release])),
            Err(fault) => {
                member.report(None, Vec::new(), vec![fault])?;
                Err(FailureKind::Integrity
                    .because("your share was not released; another member of your group can stand in"))
            }
        }
    }
}

impl Finish {
    /// The order, which the site key has signed.
    pub fn order(&self) -> &Order {
        self.recovery.order()
    }

    /// The recovery that it orders.
    pub fn recovery(&self) -> &Recovery {
        &self.recovery
    }

    /// Checks again that the order is in force, rebuilds the key in memory, and seals it to the receiving key.
    pub fn approve(self) -> Result<Finished> {
        let Self { member, recovery, holdings } = self;
        member.check_in_force(recovery.id())?;
        let (officer, mut keys, mut faults) = (member.officer(), BTreeMap::new(), Vec::new());
        for held in &holdings {
            let key = member.user.objecting(officer.rebuild(held, &recovery, &mut faults))?;
            keys.extend(key.map(|key| (held.deal.group.clone(), key)));
        }
        member.report(Some(recovery.id()), Vec::new(), faults)?;
        let Some(Held { escrow, .. }) = holdings.first().filter(|_| keys.len() == holdings.len()) else {
            return Ok(Finished::TooFewShares);
        };
        let delivery = member.user.objecting(recovery.deliver(escrow, &keys))?;
        member.hand_in(&Contribution::Delivery(Signed::sign(&delivery, officer.site, officer.keys)?))?;
        Ok(Finished::Delivered)
    }
}

impl Member {
    /// The order and its deals, each checked here.
    fn fetch_recovery(
        &self,
        typed: Option<&str>,
        task: fn(RandomId) -> Task,
    ) -> Result<(CertifiedRecovery, Vec<Held>)> {
        let id = choose_order(typed, || self.user.status(), |ceremony| ceremony.stage == Stage::Executed)?;
        let work = self.work(task(id), None)?;
        let check = || {
            let verify = |signed| CertifiedRecovery::verify(&signed, &self.site, Timestamp::now());
            let recovery = work.order.map(verify).transpose()?.filter(|recovery| recovery.id() == id);
            let recovery = recovery.ok_or_else(|| {
                FailureKind::Integrity.because("the service offers another order than the one asked for")
            })?;
            let holdings = work.holdings.into_iter().map(|holding| holding.verify(&self.site));
            Ok((recovery, holdings.collect::<Result<_>>()?))
        };
        self.user.objecting(check())
    }
}
