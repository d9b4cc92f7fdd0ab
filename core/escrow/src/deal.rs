//! One group's shares of one escrow.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use strongroom_common::{AccountName, FailureKind, GroupName, Hash, RandomId, Result};
use strongroom_keys::{Keyholder, Order, Recipient, Signed, Site, Statement, base64_text};

use crate::secrets::Share;
use crate::{CertifiedRoster, Escrow, Fault, Flaw, GroupKey, Release};

/// Signed by whoever split the key.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Deal {
    /// Drawn afresh for each deal. It is the salt of its commitments.
    pub id: RandomId,
    /// The escrow.
    pub escrow: RandomId,
    /// Whose that is.
    pub account: AccountName,
    /// The public half of the key in it.
    pub recipient: Recipient,
    /// The group.
    pub group: GroupName,
    /// The order whose roster it was dealt for.
    pub roster: RandomId,
    /// That roster's number.
    pub serial: u64,
    /// The group's [`shape`](strongroom_keys::Group::shape) in it.
    pub shape: Hash,
    /// The member who split the key afresh; none if the user did.
    pub dealer: Option<AccountName>,
    /// How many shares it takes.
    pub quorum: u8,
    /// The commitment to each member's share.
    pub commitments: BTreeMap<AccountName, Hash>,
}

impl Statement for Deal {
    const KIND: &'static str = "escrow-deal";
    const VERSION: u32 = 1;
}

/// An age file with a share that only its holder can open.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SealedShare(#[serde(with = "base64_text")] pub Vec<u8>);

/// A deal with its shares. They are outside its signature, so that damage to one costs only that one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Dealt {
    /// The deal.
    pub deal: Signed<Deal>,
    /// Each member's share.
    pub shares: BTreeMap<AccountName, SealedShare>,
}

impl Dealt {
    /// Splits `key` for the group as `roster` has it, and checks that the shares give it back.
    pub(crate) fn make(
        escrow: &Escrow,
        (group, key): (&GroupName, &GroupKey),
        roster: &CertifiedRoster,
        dealer: Option<&AccountName>,
        sign: impl FnOnce(&Deal) -> Result<Signed<Deal>>,
    ) -> Result<Self> {
        let holders = roster.group(group)?;
        let mut deal = Deal {
            id: RandomId::generate(),
            escrow: escrow.id,
            account: escrow.account.clone(),
            recipient: escrow.identity.recipient.clone(),
            group: group.clone(),
            roster: roster.mark().order,
            serial: roster.serial,
            shape: holders.shape(),
            dealer: dealer.cloned(),
            quorum: holders.quorum,
            commitments: BTreeMap::new(),
        };
        let points = key.split(deal.id, deal.quorum, holders.members.len());
        points.windows(deal.quorum.into()).try_for_each(|some| combine(escrow, &deal, some).map(drop))?;
        let mut shares = BTreeMap::new();
        for ((name, member), share) in holders.members.iter().zip(&points) {
            deal.commitments.insert(name.clone(), share.commitment(&deal, name));
            shares.insert(name.clone(), SealedShare(member.identity.recipient.encrypt(&share.0)?));
        }
        Ok(Self { deal: sign(&deal)?, shares })
    }
}

pub(crate) fn combine(escrow: &Escrow, deal: &Deal, shares: &[Share]) -> Result<GroupKey> {
    let key = GroupKey::combine(deal.quorum, shares).ok();
    key.filter(|key| escrow.groups.get(&deal.group) == Some(&key.commitment(escrow.id, &deal.group)))
        .ok_or_else(|| {
            let dealer = deal.dealer.as_ref().unwrap_or(&deal.account);
            FailureKind::Integrity.because(format!(
                "the shares that {dealer} dealt to {} do not give its key for {}",
                deal.group, deal.account
            ))
        })
}

/// A deal as the service offers it, with all that is needed to check it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Holding {
    /// The escrow.
    pub escrow: Signed<Escrow>,
    /// The deal.
    pub deal: Signed<Deal>,
    /// The order whose roster it was dealt for.
    pub dealt_for: Signed<Order>,
    /// What members have released of it, if this is for the one who gathers that.
    pub releases: BTreeMap<AccountName, Signed<Release>>,
    /// The share of the member who asks, if they have one.
    pub share: Option<SealedShare>,
}

/// A [`Holding`] whose escrow and deal have been checked. Its releases have not.
#[non_exhaustive]
pub struct Held {
    /// The escrow.
    pub escrow: Escrow,
    /// The deal.
    pub deal: Deal,
    pub(crate) releases: BTreeMap<AccountName, Signed<Release>>,
    share: Option<SealedShare>,
}

impl Holding {
    /// A deal that has just been handed in.
    pub fn new(escrow: Signed<Escrow>, deal: Signed<Deal>, dealt_for: Signed<Order>) -> Self {
        Self { escrow, deal, dealt_for, releases: BTreeMap::new(), share: None }
    }

    /// Checks that the user signed the escrow, and that they or the group's dealer dealt it to that whole group.
    pub fn verify(self, site: &Site) -> Result<Held> {
        let false_deal = |why: &str| FailureKind::Integrity.because(format!("the deal {why}"));
        let (escrow, claimed) = (Escrow::verify(&self.escrow, site.id())?, self.deal.unverified()?);
        let order = site.verify_past_order(&self.dealt_for)?;
        let group = order
            .roster()
            .filter(|roster| (order.id, roster.serial) == (claimed.roster, claimed.serial))
            .and_then(|roster| roster.groups.get(&claimed.group));
        let group = group.ok_or_else(|| false_deal("is for no group that the site key has certified"))?;
        let signer = match &claimed.dealer {
            None => Some(&escrow.identity),
            Some(name) => {
                group.members.get(name).filter(|_| *name == group.dealer).map(|member| &member.identity)
            }
        };
        let signer = signer.ok_or_else(|| false_deal("is not by the group's dealer"))?;
        let deal = self.deal.verify(site.id(), &signer.signing_key)?.into_inner();
        if (deal.escrow, &deal.account, &deal.recipient)
            != (escrow.id, &escrow.account, &escrow.identity.recipient)
            || !escrow.groups.contains_key(&deal.group)
        {
            return Err(false_deal("is of another escrow"));
        }
        if (deal.quorum, deal.shape) != (group.quorum, group.shape())
            || !deal.commitments.keys().eq(group.members.keys())
        {
            return Err(false_deal("is not for the group's members and quorum"));
        }
        Ok(Held { escrow, deal, releases: self.releases, share: self.share })
    }
}

impl Held {
    /// Opens a member's share and checks it, and rebuilds nothing. The outer error is the token's.
    pub fn try_share(&self, member: &AccountName, keys: &dyn Keyholder) -> Result<Result<(), Fault>> {
        self.own_share(member, keys).map(|share| share.map(drop))
    }

    pub(crate) fn own_share(
        &self,
        member: &AccountName,
        keys: &dyn Keyholder,
    ) -> Result<Result<Share, Fault>> {
        let none = || {
            FailureKind::NotFound.because(format!("{member} has no share of {}'s escrow", self.deal.account))
        };
        self.open(&self.share.as_ref().ok_or_else(none)?.0, &[], member, keys)
    }

    /// Opens what should be `prefix` and then `member`'s share, and says what is wrong with it if it is not.
    pub(crate) fn open(
        &self,
        sealed: &[u8],
        prefix: &[u8],
        member: &AccountName,
        keys: &dyn Keyholder,
    ) -> Result<Result<Share, Fault>> {
        let opened = match keys.decrypt(sealed) {
            Err(failure) if failure.kind() == FailureKind::Integrity => {
                return Ok(Err(self.fault(member, Flaw::Damaged)));
            }
            opened => opened?,
        };
        let Some(share) = opened.strip_prefix(prefix).map(|share| Share(share.to_vec().into())) else {
            return Ok(Err(self.fault(member, Flaw::Foreign)));
        };
        let holder =
            self.deal.commitments.iter().find(|(name, dealt)| share.commitment(&self.deal, name) == **dealt);
        let flaw = match (share.deal(), holder) {
            (Some(_), Some((name, _))) if name == member => return Ok(Ok(share)),
            (Some(_), Some((name, _))) => Flaw::Repeated(name.clone()),
            (Some(id), None) if id != self.deal.id => Flaw::Foreign,
            _ => Flaw::Damaged,
        };
        Ok(Err(self.fault(member, flaw)))
    }

    pub(crate) fn fault(&self, member: &AccountName, flaw: Flaw) -> Fault {
        Fault { deal: self.deal.id, account: self.deal.account.clone(), member: member.clone(), flaw }
    }
}
