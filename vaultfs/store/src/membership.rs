//! What a chain of rosters comes to: who is a member now, and who could write when.

use std::collections::BTreeMap;

use strongroom_common::{AccountName, Failure, FailureKind, Hash, Result, SiteId, Timestamp, VaultId};
use strongroom_keys::{Order, PublicIdentity, PublicKey, Recipient, Signed, Site};

use crate::{CommitHeader, GroupRoster, Head, Rights, RosterChange, RosterMark};

/// So that no member can leave too little room in the keyring for their own removal.
const MAX_ROSTER_BYTES: usize = 16 << 10;
const MAX_MEMBERS: usize = 250;
/// Nobody is admitted past this many rosters. The rest is room to remove everyone.
const MAX_ROSTERS_TO_ADMIT: usize = 2000;
const MAX_ROSTERS: usize = MAX_ROSTERS_TO_ADMIT + 2 * MAX_MEMBERS;

/// One of a group's present members.
#[derive(Clone, Debug)]
pub struct Member {
    /// Their keys.
    pub identity: PublicIdentity,
    /// What they may do.
    pub rights: Rights,
}

/// A chain of rosters whose every link holds.
///
/// Whether its keys are the right people's is for the caller to check, as are its [orders](Self::check_orders).
#[derive(Clone, Debug)]
pub struct Membership {
    site: SiteId,
    vault: VaultId,
    owner: AccountName,
    members: BTreeMap<AccountName, Member>,
    /// The last identity of everyone who has ever been a member.
    known: BTreeMap<AccountName, PublicIdentity>,
    /// Who signed each roster, with which keys.
    signers: Vec<(AccountName, PublicIdentity)>,
    digests: Vec<Hash>,
    orders: Vec<Signed<Order>>,
    epochs: Vec<Recipient>,
    /// For each roster but the first: the last commit before it, and how many epochs there were by then.
    boundaries: Vec<(Head, usize)>,
    spells: Vec<Spell>,
    newest_change: Option<RosterChange>,
}

/// A run of commits that one key may sign.
#[derive(Clone, Debug)]
struct Spell {
    account: AccountName,
    key: PublicKey,
    after: u64,
    last: u64,
    until: Option<Timestamp>,
}

fn require(holds: bool, rule: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(broken(rule)) }
}

fn broken(rule: &str) -> Failure {
    FailureKind::Integrity.because(rule)
}

impl Membership {
    /// What there is before a group's first roster, in which `founder` admits themselves.
    pub fn before(site: SiteId, vault: VaultId, founder: AccountName) -> Self {
        let (members, known, signers, digests, orders, epochs, boundaries, spells, newest_change) =
            Default::default();
        Self {
            site,
            vault,
            owner: founder,
            members,
            known,
            signers,
            digests,
            orders,
            epochs,
            boundaries,
            spells,
            newest_change,
        }
    }

    /// Checks that `signed` is a proper next roster, and applies it.
    pub fn followed_by(mut self, signed: &Signed<GroupRoster>) -> Result<Self> {
        let (claimed, is_first) = (signed.unverified()?, self.digests.is_empty());
        require(signed.to_json().len() <= MAX_ROSTER_BYTES, "it is larger than 16 KiB")?;
        let identity = self.signer_of(&claimed)?;
        let GroupRoster { vault, parent, signer, after, change, new_epoch, .. } =
            signed.verify(self.site, &identity.signing_key)?.into_inner();
        let sequence = after.map_or(0, |head| head.sequence);
        require(
            vault == self.vault && parent == self.digests.last().copied().unwrap_or(Hash::ZERO),
            "it does not follow the roster before",
        )?;
        require(
            after.is_none() == is_first && sequence >= self.after().map_or(0, |head| head.sequence),
            "it takes effect before the roster that it follows",
        )?;
        require(self.digests.len() < MAX_ROSTERS, "the group has had too many changes; start a new one")?;
        require(
            new_epoch.is_some() || !self.needs_new_epoch(&change),
            "it does not start the epoch that it must",
        )?;
        self.apply(&signer, change.clone(), sequence)?;
        self.boundaries.extend(after.map(|head| (head, self.epochs.len())));
        self.epochs.extend(new_epoch);
        self.signers.push((signer, identity));
        self.digests.push(signed.digest());
        Ok(Self { newest_change: Some(change), ..self })
    }

    /// Whether `change` shuts out a key that has the present epoch's.
    pub fn needs_new_epoch(&self, change: &RosterChange) -> bool {
        match change {
            RosterChange::Admit { account, identity, .. } => self
                .members
                .get(account)
                .map_or(self.epochs.is_empty(), |member| member.identity != *identity),
            RosterChange::HandOver { .. } => false,
            RosterChange::Remove { .. } | RosterChange::Renew | RosterChange::Succeed { .. } => true,
        }
    }

    fn signer_of(&self, roster: &GroupRoster) -> Result<PublicIdentity> {
        match (&roster.change, self.members.get(&roster.signer)) {
            (RosterChange::Succeed { identity, .. }, Some(_)) => Ok(identity.clone()),
            _ if roster.signer != self.owner => Err(broken("only a group's owner signs its roster")),
            (_, Some(owner)) => Ok(owner.identity.clone()),
            (RosterChange::Admit { account, identity, rights: Rights::FULL, .. }, None)
                if *account == self.owner =>
            {
                Ok(identity.clone())
            }
            _ => Err(broken("a group starts with its founder")),
        }
    }

    fn apply(&mut self, signer: &AccountName, change: RosterChange, after: u64) -> Result<()> {
        let member = |account| {
            self.members.get(account).cloned().ok_or_else(|| broken("it names someone who is no member"))
        };
        let (account, next) = match change {
            RosterChange::Admit { account, identity, rights, orders } => {
                require(account != self.owner || self.members.is_empty(), "an owner's rights do not change")?;
                let has_room = self.members.len() < MAX_MEMBERS || self.members.contains_key(&account);
                require(
                    has_room && self.digests.len() < MAX_ROSTERS_TO_ADMIT,
                    "a group has at most 250 members, and admits none after 2,000 changes",
                )?;
                self.follow_identity(&account, &identity, orders)?;
                (account, Some(Member { identity, rights }))
            }
            RosterChange::Remove { account } => {
                member(&account)
                    .and(require(account != self.owner, "an owner hands the group over before leaving"))?;
                (account, None)
            }
            RosterChange::HandOver { account } => {
                let heir = Member { rights: Rights::FULL, ..member(&account)? };
                self.owner = account.clone();
                (account, Some(heir))
            }
            RosterChange::Renew => return Ok(()),
            RosterChange::Succeed { identity, orders } => {
                let earlier = member(signer)?;
                require(earlier.identity != identity, "it changes no key")?;
                self.follow_identity(signer, &identity, orders)?;
                (signer.clone(), Some(Member { identity, ..earlier }))
            }
        };
        for spell in self.spells.iter_mut().filter(|spell| spell.account == account) {
            spell.last = spell.last.min(after);
        }
        self.members.remove(&account);
        if let Some(member @ Member { rights: Rights { write, until }, .. }) = next {
            let key = member.identity.signing_key.clone();
            self.spells.extend(write.then(|| Spell {
                account: account.clone(),
                key,
                after,
                last: u64::MAX,
                until,
            }));
            self.members.insert(account, member);
        }
        Ok(())
    }

    fn follow_identity(
        &mut self,
        account: &AccountName,
        identity: &PublicIdentity,
        orders: Vec<Signed<Order>>,
    ) -> Result<()> {
        let earlier = self.known.insert(account.clone(), identity.clone());
        let path = earlier.map_or(Some(Vec::new()), |earlier| earlier.succession(account, identity, &orders));
        require(
            path.is_some_and(|path| path.len() == orders.len()),
            "it changes a key, and no recovery order vouches for that",
        )?;
        self.orders.extend(orders);
        Ok(())
    }

    /// Checks that the site key signed every order by which a member's key has changed.
    pub fn check_orders(&self, site: &Site) -> Result<()> {
        self.orders.iter().try_for_each(|order| site.verify_past_order(order).map(drop))
    }

    /// Checks that a commit is by someone who was a writer at its place in the history, and in that place's epoch.
    pub(crate) fn check_commit(&self, signed: &Signed<CommitHeader>) -> Result<&PublicKey> {
        let CommitHeader { sequence, writer, epoch, time, .. } = signed.unverified()?;
        let covers = |spell: &&Spell| {
            Some(&spell.account) == writer.as_ref()
                && spell.after < sequence
                && sequence <= spell.last
                && spell.until.is_none_or(|until| time <= until)
        };
        let spell =
            self.spells.iter().find(covers).ok_or_else(|| {
                broken(&format!("commit {sequence} is by someone who was not a writer then"))
            })?;
        let next = self.boundaries.get(self.boundaries.partition_point(|(last, _)| last.sequence < sequence));
        let fits = next.map_or(self.epochs.len(), |(_, epochs)| *epochs) == epoch as usize
            && next.is_none_or(|(last, _)| last.sequence != sequence || last.commit == signed.digest());
        require(fits, &format!("commit {sequence} is not the one that the roster of its time allows"))
            .map(|()| &spell.key)
    }

    /// Its present owner.
    pub fn owner(&self) -> &AccountName {
        &self.owner
    }

    /// Its present members, the owner among them.
    pub fn members(&self) -> &BTreeMap<AccountName, Member> {
        &self.members
    }

    /// The last identity of someone who is a member, or ever was.
    pub fn identity_of(&self, account: &AccountName) -> Option<&PublicIdentity> {
        self.known.get(account)
    }

    /// Who signed each roster, oldest first.
    pub fn signers(&self) -> &[(AccountName, PublicIdentity)] {
        &self.signers
    }

    /// What the newest roster changed.
    pub fn newest_change(&self) -> Option<&RosterChange> {
        self.newest_change.as_ref()
    }

    /// The public key of each epoch, oldest first.
    pub fn epochs(&self) -> &[Recipient] {
        &self.epochs
    }

    /// The last commit before the newest roster. A history that lacks it has been rolled back.
    pub fn after(&self) -> Option<Head> {
        self.boundaries.last().map(|(last, _)| *last)
    }

    /// The first roster's digest, which only members and the main service know.
    pub fn founding(&self) -> Hash {
        self.digests.first().copied().unwrap_or(Hash::ZERO)
    }

    /// The newest roster.
    pub fn mark(&self) -> RosterMark {
        RosterMark { serial: self.digests.len(), digest: self.digests.last().copied().unwrap_or(Hash::ZERO) }
    }

    /// Refuses a chain that lacks a roster which has been seen.
    pub fn check_includes(&self, seen: RosterMark) -> Result<()> {
        let found = seen.serial.checked_sub(1).and_then(|index| self.digests.get(index));
        require(
            found == Some(&seen.digest),
            &format!("the group's roster has been rolled back: it lacks what was change {}", seen.serial),
        )
    }
}
