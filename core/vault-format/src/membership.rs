//! What a chain of member lists comes to: who is a member now, and who could write when.

use std::collections::BTreeMap;

use strongroom_common::{AccountName, Failure, FailureKind, Hash, Result, SiteId, Timestamp, VaultId};
use strongroom_keys::{Order, PublicIdentity, PublicKey, Recipient, Signed, Site};

use crate::{CommitHeader, Delegation, Head, MemberChange, MemberList, MemberListMark, Rights};

/// So that no member can leave too little room in the keyring for their own removal.
const MAX_MEMBER_LIST_BYTES: usize = 16 << 10;
const MAX_MEMBERS: usize = 250;
/// Nobody is admitted past this many member lists. The rest is room to remove everyone.
const MAX_MEMBER_LISTS_TO_ADMIT: usize = 2000;
const MAX_MEMBER_LISTS: usize = MAX_MEMBER_LISTS_TO_ADMIT + 2 * MAX_MEMBERS;

/// One of a group's present members.
#[derive(Clone, Debug)]
pub struct Member {
    /// Their keys.
    pub identity: PublicIdentity,
    /// What they may do.
    pub rights: Rights,
}

/// A chain of member lists whose every link holds.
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
    /// Who signed each member list, with which keys.
    signers: Vec<(AccountName, PublicIdentity)>,
    digests: Vec<Hash>,
    orders: Vec<Signed<Order>>,
    epochs: Vec<Recipient>,
    /// For each member list but the first: the last commit before it, and how many epochs there were by then.
    boundaries: Vec<(Head, usize)>,
    writer_spans: Vec<WriterSpan>,
    newest_change: Option<MemberChange>,
}

/// A run of commits that one key may sign.
#[derive(Clone, Debug)]
struct WriterSpan {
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
    /// What there is before a group's first member list, in which `founder` admits themselves.
    pub fn before(site: SiteId, vault: VaultId, founder: AccountName) -> Self {
        let (members, known, signers, digests, orders, epochs, boundaries, writer_spans, newest_change) =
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
            writer_spans,
            newest_change,
        }
    }

    /// Checks that `signed` is a proper next member list, and applies it.
    pub fn followed_by(mut self, signed: &Signed<MemberList>) -> Result<Self> {
        let (claimed, is_first) = (signed.unverified()?, self.digests.is_empty());
        require(signed.to_json().len() <= MAX_MEMBER_LIST_BYTES, "it is larger than 16 KiB")?;
        let identity = self.signer_of(&claimed)?;
        let MemberList { vault, parent, signer, after, change, new_epoch, .. } =
            signed.verify(self.site, &identity.signing_key)?.into_inner();
        let sequence = after.map_or(0, |head| head.sequence);
        require(
            vault == self.vault && parent == self.digests.last().copied().unwrap_or(Hash::ZERO),
            "it does not follow the member list before",
        )?;
        require(
            after.is_none() == is_first && sequence >= self.after().map_or(0, |head| head.sequence),
            "it takes effect before the member list that it follows",
        )?;
        require(
            self.digests.len() < MAX_MEMBER_LISTS,
            "the group has had too many changes; start a new one",
        )?;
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
    pub fn needs_new_epoch(&self, change: &MemberChange) -> bool {
        match change {
            MemberChange::Admit { account, identity, .. } => self
                .members
                .get(account)
                .map_or(self.epochs.is_empty(), |member| member.identity != *identity),
            MemberChange::HandOver { .. } => false,
            MemberChange::Remove { .. } | MemberChange::Renew | MemberChange::Succeed { .. } => true,
        }
    }

    fn signer_of(&self, member_list: &MemberList) -> Result<PublicIdentity> {
        match (&member_list.change, self.members.get(&member_list.signer)) {
            (MemberChange::Succeed { identity, .. }, Some(_)) => Ok(identity.clone()),
            _ if member_list.signer != self.owner => {
                Err(broken("only a group's owner signs its member list"))
            }
            (_, Some(owner)) => Ok(owner.identity.clone()),
            (MemberChange::Admit { account, identity, rights: Rights::FULL, .. }, None)
                if *account == self.owner =>
            {
                Ok(identity.clone())
            }
            _ => Err(broken("a group starts with its founder")),
        }
    }

    fn apply(&mut self, signer: &AccountName, change: MemberChange, after: u64) -> Result<()> {
        let member = |account| {
            self.members.get(account).cloned().ok_or_else(|| broken("it names someone who is no member"))
        };
        let (account, next) = match change {
            MemberChange::Admit { account, identity, rights, orders } => {
                require(account != self.owner || self.members.is_empty(), "an owner's rights do not change")?;
                let has_room = self.members.len() < MAX_MEMBERS || self.members.contains_key(&account);
                require(
                    has_room && self.digests.len() < MAX_MEMBER_LISTS_TO_ADMIT,
                    "a group has at most 250 members, and admits none after 2,000 changes",
                )?;
                self.follow_identity(&account, &identity, orders)?;
                (account, Some(Member { identity, rights }))
            }
            MemberChange::Remove { account } => {
                member(&account)
                    .and(require(account != self.owner, "an owner hands the group over before leaving"))?;
                (account, None)
            }
            MemberChange::HandOver { account } => {
                let heir = Member { rights: Rights::FULL, ..member(&account)? };
                self.owner = account.clone();
                (account, Some(heir))
            }
            MemberChange::Renew => return Ok(()),
            MemberChange::Succeed { identity, orders } => {
                let earlier = member(signer)?;
                require(earlier.identity != identity, "it changes no key")?;
                self.follow_identity(signer, &identity, orders)?;
                (signer.clone(), Some(Member { identity, ..earlier }))
            }
        };
        for span in self.writer_spans.iter_mut().filter(|span| span.account == account) {
            span.last = span.last.min(after);
        }
        self.members.remove(&account);
        if let Some(member @ Member { rights: Rights { write, until }, .. }) = next {
            let key = member.identity.signing_key.clone();
            self.writer_spans.extend(write.then(|| WriterSpan {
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
        let covers = |span: &&WriterSpan| {
            Some(&span.account) == writer.as_ref()
                && span.after < sequence
                && sequence <= span.last
                && span.until.is_none_or(|until| time <= until)
        };
        let span =
            self.writer_spans.iter().find(covers).ok_or_else(|| {
                broken(&format!("commit {sequence} is by someone who was not a writer then"))
            })?;
        let next = self.boundaries.get(self.boundaries.partition_point(|(last, _)| last.sequence < sequence));
        let fits = next.map_or(self.epochs.len(), |(_, epochs)| *epochs) == epoch as usize
            && next.is_none_or(|(last, _)| last.sequence != sequence || last.commit == signed.digest());
        require(fits, &format!("commit {sequence} is not the one that the member list of its time allows"))
            .map(|()| &span.key)
    }

    /// The keys of the member whom `delegation` names, if they have the rights that it gives.
    pub fn grantor_of(&self, delegation: &Delegation) -> Option<&PublicIdentity> {
        let member = self.members.get(&delegation.account)?;
        (member.rights.write || !delegation.write).then_some(&member.identity)
    }

    /// Whether a change that removes nobody leaves room to remove everyone.
    pub fn has_changes_to_spare(&self) -> bool {
        self.digests.len() < MAX_MEMBER_LISTS_TO_ADMIT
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

    /// Who signed each member list, oldest first.
    pub fn signers(&self) -> &[(AccountName, PublicIdentity)] {
        &self.signers
    }

    /// What the newest member list changed.
    pub fn newest_change(&self) -> Option<&MemberChange> {
        self.newest_change.as_ref()
    }

    /// The public key of each epoch, oldest first.
    pub fn epochs(&self) -> &[Recipient] {
        &self.epochs
    }

    /// The last commit before the newest member list. A history that lacks it has been rolled back.
    pub fn after(&self) -> Option<Head> {
        self.boundaries.last().map(|(last, _)| *last)
    }

    /// The first member list's digest, which only members and the main service know.
    pub fn founding(&self) -> Hash {
        self.digests.first().copied().unwrap_or(Hash::ZERO)
    }

    /// The newest member list.
    pub fn mark(&self) -> MemberListMark {
        MemberListMark {
            serial: self.digests.len(),
            digest: self.digests.last().copied().unwrap_or(Hash::ZERO),
        }
    }

    /// Refuses a chain that lacks a member list which has been seen.
    pub fn check_includes(&self, seen: MemberListMark) -> Result<()> {
        let found = seen.serial.checked_sub(1).and_then(|index| self.digests.get(index));
        require(
            found == Some(&seen.digest),
            &format!(
                "the group's member list has been rolled back: it lacks what was change {}",
                seen.serial
            ),
        )
    }
}
