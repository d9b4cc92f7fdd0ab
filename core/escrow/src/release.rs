//! A share on its way from its holder to the one member whom the site key has named.

use serde::{Deserialize, Serialize};
use strongroom_common::{AccountName, FailureKind, Hash, RandomId, Result, SiteId};
use strongroom_keys::{Keyholder, Signed, Statement, base64_text};
use zeroize::Zeroizing;

use crate::deal::combine;
use crate::{CertifiedRecovery, CertifiedRoster, Dealt, Fault, Flaw, GroupKey, Held};

/// Signed by the share's holder.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Release {
    /// The order that it is for: a recovery, or the roster that has changed the group.
    pub order: RandomId,
    /// The deal.
    pub deal: RandomId,
    /// The share's holder.
    pub member: AccountName,
    /// Whom it is encrypted to.
    pub to: AccountName,
    /// An age file of the order's digest and the share. The digest is inside, where whoever can sign
    /// another order or another roster cannot change it.
    #[serde(with = "base64_text")]
    pub sealed: Vec<u8>,
}

impl Statement for Release {
    const KIND: &'static str = "escrow-release";
    const VERSION: u32 = 1;
}

/// An order's id, and its digest.
type Occasion = (RandomId, Hash);

/// An escrow user at work, with the roster that certifies them.
pub struct Officer<'a> {
    /// The site.
    pub site: SiteId,
    /// Its roster.
    pub roster: &'a CertifiedRoster,
    /// The member's name.
    pub name: &'a AccountName,
    /// Their token, or their key file.
    pub keys: &'a dyn Keyholder,
}

impl Officer<'_> {
    /// Releases their share for a recovery, to its designated user. The outer error is not the share's.
    pub fn release(
        &self,
        held: &Held,
        recovery: &CertifiedRecovery,
    ) -> Result<Result<Signed<Release>, Fault>> {
        recovery.check_covers(&held.escrow)?;
        self.seal_to(held, (recovery.id(), recovery.digest), &recovery.designated)
    }

    /// Passes their share of a deal that the roster has outdated to the group's dealer.
    pub fn pass_on(&self, held: &Held) -> Result<Result<Signed<Release>, Fault>> {
        let group = self.roster.group(&held.deal.group)?;
        let is_outdated = held.deal.serial < self.roster.serial && held.deal.shape != group.shape();
        if !is_outdated || !group.members.contains_key(self.name) {
            return Err(FailureKind::Integrity.because(format!(
                "the service asks for a share of {}'s escrow that no change of your group calls for",
                held.deal.account
            )));
        }
        self.seal_to(held, self.handover(), &group.dealer)
    }

    fn handover(&self) -> Occasion {
        (self.roster.mark().order, self.roster.mark().digest)
    }

    fn seal_to(
        &self,
        held: &Held,
        (order, digest): Occasion,
        to: &AccountName,
    ) -> Result<Result<Signed<Release>, Fault>> {
        let recipient = &self.roster.member(to)?.1.identity.recipient;
        let share = match held.own_share(self.name, self.keys)? {
            Ok(share) => share,
            Err(fault) => return Ok(Err(fault)),
        };
        let release = Release {
            order,
            deal: held.deal.id,
            member: self.name.clone(),
            to: to.clone(),
            sealed: recipient.encrypt(&Zeroizing::new([&digest.as_bytes()[..], &share.0].concat()))?,
        };
        Signed::sign(&release, self.site, self.keys).map(Ok)
    }

    /// The group's key, if a quorum of what was released to them for `recovery` is sound. Adds the rest to `faults`.
    pub fn rebuild(
        &self,
        held: &Held,
        recovery: &CertifiedRecovery,
        faults: &mut Vec<Fault>,
    ) -> Result<Option<GroupKey>> {
        self.gather(held, (recovery.id(), recovery.digest), faults)
    }

    fn gather(
        &self,
        held: &Held,
        (order, digest): Occasion,
        faults: &mut Vec<Fault>,
    ) -> Result<Option<GroupKey>> {
        let mut shares = Vec::new();
        for (member, signed) in &held.releases {
            let certified = self
                .roster
                .member(member)
                .and_then(|(_, found)| signed.verify(self.site, &found.identity.signing_key));
            let share = match certified {
                Ok(release)
                    if (release.order, release.deal, &release.to) == (order, held.deal.id, self.name) =>
                {
                    held.open(&release.sealed, digest.as_bytes(), member, self.keys)?
                }
                Ok(_) => Err(held.fault(member, Flaw::Foreign)),
                Err(_) => Err(held.fault(member, Flaw::Damaged)),
            };
            share.map_or_else(|fault| faults.push(fault), |share| shares.push(share));
        }
        (shares.len() >= held.deal.quorum.into())
            .then(|| combine(&held.escrow, &held.deal, &shares))
            .transpose()
    }

    /// As the group's dealer, splits afresh a key that a quorum has passed on. Adds bad shares to `faults`.
    pub fn deal(&self, held: &Held, faults: &mut Vec<Fault>) -> Result<Option<Dealt>> {
        // They have checked the words of their own group alone.
        if self.roster.group(&held.deal.group)?.dealer != *self.name {
            return Err(FailureKind::Integrity.because(format!(
                "the service asks you to deal for group {}, whose dealer you are not",
                held.deal.group
            )));
        }
        let sign = |deal: &_| Signed::sign(deal, self.site, self.keys);
        let deal =
            |key| Dealt::make(&held.escrow, (&held.deal.group, &key), self.roster, Some(self.name), sign);
        self.gather(held, self.handover(), faults)?.map(deal).transpose()
    }
}
