//! A group's next keyring: one more member list, and the keys wrapped for those who are in it.

use strongroom_common::{AccountName, FailureKind, Result, SiteId, Timestamp};
use strongroom_keys::{DecryptionKey, Identity, Signed};
use strongroom_vault_format::{Head, Keyring, MemberChange, MemberList, Membership, SoundKeyring};

use crate::epoch_keys::EpochKeys;

/// Whoever signs a member list.
#[derive(Clone, Copy)]
pub struct MemberListSigner<'a> {
    /// The site.
    pub site: SiteId,
    /// Their account.
    pub account: &'a AccountName,
    /// Their present keys.
    pub identity: &'a Identity,
}

impl MemberListSigner<'_> {
    /// The keyring in which `change` holds from the commit after `after` on. `opener` opens the signer's copy of `old`.
    ///
    /// It reads nothing of the vault, so its cost does not depend on what that holds.
    pub fn amend(
        self,
        old: &SoundKeyring,
        opener: &DecryptionKey,
        change: MemberChange,
        after: Head,
    ) -> Result<Signed<Keyring>> {
        let membership =
            old.membership().ok_or_else(|| FailureKind::Invalid.because("the vault is no group's"))?;
        let keys = EpochKeys::unwrap(old, Some(self.account), opener)?;
        if membership.needs_new_epoch(&change) {
            keys.start_epoch();
        }
        self.sign(Keyring::clone(old), membership.clone(), &keys, change, Some(after))
    }

    pub(crate) fn sign(
        self,
        keyring: Keyring,
        membership: Membership,
        keys: &EpochKeys,
        change: MemberChange,
        after: Option<Head>,
    ) -> Result<Signed<Keyring>> {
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
        Signed::sign(&keyring, self.site, &self.identity.signing)
    }
}
