//! What a person signs about a vault's keys: its next keyring, and delegations.
//!
//! None of it reads the vault, so its cost does not depend on what that holds.

use std::collections::BTreeMap;

use strongroom_common::{AccountName, DelegateName, FailureKind, Hash, RandomId, Result, SiteId, Timestamp};
use strongroom_keys::{DecryptionKey, Identity, PublicIdentity, Recipient, Signed};
use strongroom_vault_format::{
    Delegation, Head, Keyring, MemberChange, MemberKey, MemberList, Membership, Renewal, SealedDelegation,
    SoundKeyring,
};

use crate::epoch_keys::EpochKeys;

/// Whoever signs.
#[derive(Clone, Copy)]
pub struct KeyringSigner<'a> {
    /// The site.
    pub site: SiteId,
    /// Their account.
    pub account: &'a AccountName,
    /// Their present keys.
    pub identity: &'a Identity,
}

/// What any next keyring needs.
#[derive(Clone, Copy)]
pub struct NextKeyring<'a> {
    /// The last commit under the old one.
    pub after: Head,
    /// Those that are to go on. One that does not count under the old keyring, or would not under the new, is dropped.
    pub delegations: &'a [Signed<Delegation>],
    /// Whether to [upgrade](strongroom_vault_format::GroupKeys::upgraded) a group.
    pub upgrades: bool,
}

impl NextKeyring<'_> {
    /// One that keeps no delegation.
    pub fn after(after: Head) -> Self {
        Self { after, delegations: &[], upgrades: false }
    }
}

/// What a grantor chooses.
#[derive(Clone, Debug)]
pub struct DelegationTerms {
    /// What to call the delegate.
    pub name: DelegateName,
    /// The receiving machine's key.
    pub receiver: Recipient,
    /// Whether the delegate may change the vault.
    pub write: bool,
    /// When it ends.
    pub expires: Timestamp,
}

impl KeyringSigner<'_> {
    /// A delegation under `keyring`, and the delegate's new keys.
    pub fn delegate(
        self,
        keyring: &SoundKeyring,
        terms: DelegationTerms,
    ) -> Result<(SealedDelegation, Identity)> {
        let keys = EpochKeys::unwrap(keyring, Some(self.account), &self.identity.decryption)?;
        let (DelegationTerms { name, receiver, write, expires }, delegate) = (terms, Identity::generate());
        let epoch_keys = keys.wrap(&delegate.decryption.recipient())?;
        let delegation = Delegation {
            id: RandomId::generate(),
            account: self.account.clone(),
            name,
            vault: keyring.vault,
            write,
            receiver,
            delegate: delegate.public(),
            keyring: keyring.digest(),
            member_list: keyring.membership().map(Membership::mark),
            epochs: keys.epoch(),
            epoch_keys: Hash::of(&epoch_keys),
            issued: Timestamp::now(),
            expires,
        };
        let signed = Signed::sign(&delegation, self.site, &self.identity.signing)?;
        Ok((SealedDelegation { grantor: self.identity.public(), signed, epoch_keys }, delegate))
    }

    /// A personal vault's keyring with one more epoch. `seen` is the highest renewal that it is known to have had.
    pub fn renew(self, old: &SoundKeyring, seen: u64, next: NextKeyring) -> Result<Signed<Keyring>> {
        let keys = EpochKeys::unwrap(old, None, &self.identity.decryption)?;
        keys.start_epoch();
        // By the clock, so that it also passes one which the service has taken, called a failure, and kept.
        let serial = old.renewals().max(seen).saturating_add(1).max(Timestamp::now().micros().unsigned_abs());
        let keyring = Keyring {
            epoch_keys: keys.wrap(&old.identity.recipient)?,
            issued: Timestamp::now(),
            renewal: Some(Renewal { serial, parent: old.digest(), after: next.after }),
            delegates: self.keep(old, next.delegations, &keys, |_| Some(&old.identity)),
            ..Keyring::clone(old)
        };
        Signed::sign(&keyring, self.site, &self.identity.signing)
    }

    /// A group's keyring in which `change` holds. `opener` opens the signer's copy of `old`.
    pub fn amend(
        self,
        old: &SoundKeyring,
        opener: &DecryptionKey,
        change: MemberChange,
        next: NextKeyring,
    ) -> Result<Signed<Keyring>> {
        let membership =
            old.membership().ok_or_else(|| FailureKind::Invalid.because("the vault is no group's"))?;
        let keys = EpochKeys::unwrap(old, Some(self.account), opener)?;
        if membership.needs_new_epoch(&change) {
            keys.start_epoch();
        }
        let (mut keyring, membership) =
            self.with_member_list(Keyring::clone(old), membership.clone(), &keys, change, Some(next.after))?;
        keyring.delegates = self.keep(old, next.delegations, &keys, |terms| membership.grantor_of(terms));
        keyring.group.iter_mut().for_each(|group| group.upgraded |= next.upgrades);
        Signed::sign(&keyring, self.site, &self.identity.signing)
    }

    /// The main service offers the delegations. So none is kept that `old` had dropped, or whose grantor is losing the right.
    fn keep<'g>(
        self,
        old: &SoundKeyring,
        offered: &[Signed<Delegation>],
        keys: &EpochKeys,
        next_grantor: impl Fn(&Delegation) -> Option<&'g PublicIdentity>,
    ) -> BTreeMap<Hash, MemberKey> {
        let goes_on = |signed: &Signed<Delegation>| {
            let terms = old.admit(signed, self.site).ok().filter(|terms| terms.expires > Timestamp::now())?;
            signed.verify(self.site, &next_grantor(&terms)?.signing_key).ok()
        };
        // A member's malformed delegation must not keep the owner from signing.
        let entry = |signed| {
            let terms = goes_on(signed)?;
            Some((signed.digest(), keys.wrap_since(terms.epochs, &terms.delegate.recipient).ok()?))
        };
        offered.iter().filter_map(entry).collect()
    }

    pub(crate) fn with_member_list(
        self,
        keyring: Keyring,
        membership: Membership,
        keys: &EpochKeys,
        change: MemberChange,
        after: Option<Head>,
    ) -> Result<(Keyring, Membership)> {
        let member_list = MemberList {
            vault: keyring.vault,
            parent: membership.mark().digest,
            signer: self.account.clone(),
            time: Timestamp::now(),
            after,
            new_epoch: membership.needs_new_epoch(&change).then(|| keys.current()),
            change,
        };
        let member_list = Signed::sign(&member_list, self.site, &self.identity.signing)?;
        let membership = membership
            .followed_by(&member_list)
            .map_err(|failure| failure.with_kind(FailureKind::Invalid))?;
        let mut group = keyring.group.unwrap_or_default();
        group.member_lists.push(member_list);
        group.member_keys.clear();
        for (account, member) in membership.members() {
            group.member_keys.insert(account.clone(), keys.wrap_newest(&member.identity.recipient)?);
        }
        let (identity, epoch_keys) = (self.identity.public(), keys.wrap(&keys.current())?);
        let keyring =
            Keyring { identity, epoch_keys, issued: Timestamp::now(), group: Some(group), ..keyring };
        Ok((keyring, membership))
    }
}
