//! Judges a super-admin's request from the file alone, and signs exactly its order.

use strongroom_client::escrow::custody_of;
use strongroom_common::{AccountName, FailureKind, GroupName, Result, Timestamp};
use strongroom_escrow::{Enrolment, OrderRequest};
use strongroom_keys::{Instruction, Member, Order, Recovery, Roster, Signed};

use crate::words::WordCheck;
use crate::{Heard, SiteSigner, Unsigned, Vouched};

/// A request that the site key may sign.
#[must_use = "nothing is signed until it is approved"]
pub struct Requested {
    /// Who says that they ask. That cannot be checked offline, and need not be: the main service
    /// executes only what was requested of it.
    pub requester: AccountName,
    /// What they ask for.
    pub order: RequestedOrder,
}

/// The kinds of order that are requested.
pub enum RequestedOrder {
    /// New escrow groups.
    Groups(Box<GroupsOrder>),
    /// The recovery of a key.
    Recovery(Box<RecoveryOrder>),
}

/// An order for a new escrow roster, before it is signed.
pub struct GroupsOrder {
    unsigned: Unsigned<Order>,
    known: Roster,
    unproved: Vec<AccountName>,
}

/// An order for a recovery, before it is signed.
pub struct RecoveryOrder {
    unsigned: Unsigned<Order>,
    words: WordCheck,
}

impl SiteSigner {
    /// Checks a request, as far as that needs no network.
    pub fn prepare_order(&self, signed: &Signed<OrderRequest>) -> Result<Requested> {
        let request = signed.unverified()?;
        if signed.unverified_site()? != self.site || request.order.expires <= Timestamp::now() {
            return Err(FailureKind::Denied
                .because("the request is for another site, or has expired; nothing was signed"));
        }
        let order = match &request.order.instruction {
            Instruction::Recover(recovery) => RequestedOrder::Recovery(Box::new(RecoveryOrder {
                unsigned: self.prepare(request.order.clone())?,
                words: WordCheck::of(&recovery.receiver),
            })),
            Instruction::Roster(roster) => RequestedOrder::Groups(self.judge(&request, roster)?.into()),
            Instruction::FirstSuperAdmin { .. } => {
                return Err(
                    FailureKind::Invalid.because("that order is made with `site order first-super-admin`")
                );
            }
        };
        Ok(Requested { requester: request.requester, order })
    }

    fn judge(&self, request: &OrderRequest, roster: &Roster) -> Result<GroupsOrder> {
        roster.check(&self.certificate)?;
        // Only what this very key has signed counts as known, so that no swapped key hides among old ones.
        let own =
            request.roster.as_ref().and_then(|signed| signed.verify(self.site, &self.certificate.key).ok());
        let known = own.as_ref().and_then(|order| order.roster());
        let known = known.filter(|known| known.serial + 1 == roster.serial).cloned().unwrap_or_default();
        let mut enrolled = Vec::new();
        for signed in &request.enrolments {
            let Enrolment { name, identity, token } = Enrolment::verify(signed, self.site)?;
            let (_, member) = roster.member(&name)?;
            if member.identity != identity || member.custody != custody_of(token.as_ref(), &identity)? {
                return Err(FailureKind::Integrity.because(format!(
                    "the order does not have {name}'s keys as their enrolment does; nothing was signed"
                )));
            }
            enrolled.push(name);
        }
        let unproved = roster
            .members()
            .filter(|(_, name, member)| !has(&known, name, member) && !enrolled.contains(name));
        let unproved = unproved.map(|(_, name, _)| name.clone()).collect();
        Ok(GroupsOrder { unsigned: self.prepare(request.order.clone())?, known, unproved })
    }
}

/// Whether `roster` has this member with the same keys, kept in the same place.
fn has(roster: &Roster, name: &AccountName, member: &Member) -> bool {
    roster.member(name).is_ok_and(|(_, same)| same == member)
}

impl GroupsOrder {
    /// What would be signed.
    pub fn order(&self) -> &Order {
        self.unsigned.statement()
    }

    /// The escrow roster in that order.
    pub fn roster(&self) -> &Roster {
        self.order().roster().expect("it was checked to be one")
    }

    /// The escrow roster before it, if this very key has signed that, and otherwise an empty one.
    /// The signer must have heard the twelve words of every member who is not in it.
    pub fn known(&self) -> &Roster {
        &self.known
    }

    /// The members who are not known, or whose keys are said to be in another place, each with their group.
    pub fn newcomers(&self) -> impl Iterator<Item = (&GroupName, &AccountName, &Member)> {
        self.roster().members().filter(|(_, name, member)| !has(&self.known, name, member))
    }

    /// The members who are not known, and for whom no enrolment shows that they hold their keys.
    pub fn unproved(&self) -> &[AccountName] {
        &self.unproved
    }

    /// Unlocks the site key, and signs.
    pub fn approve(self) -> Result<Signed<Order>> {
        self.unsigned.approve()
    }
}

impl RecoveryOrder {
    /// What would be signed. The receiving key's words must not be shown, or they could be agreed to unheard.
    pub fn order(&self) -> &Order {
        self.unsigned.statement()
    }

    /// The recovery that it orders.
    pub fn recovery(&self) -> &Recovery {
        self.order().recovery().expect("it was checked to be one")
    }

    /// Compares the words that the receiver has told the signer with the order's receiving key.
    pub fn hear(&mut self, typed: &str) -> Result<Heard> {
        self.words.hear(typed)
    }

    /// Unlocks the site key, and signs.
    pub fn approve(self, vouched: Vouched) -> Result<Signed<Order>> {
        self.words.accept(vouched)?;
        self.unsigned.approve()
    }
}
