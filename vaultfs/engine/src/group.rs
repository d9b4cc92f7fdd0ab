//! A group's next keyring: one more roster, and the keys wrapped for those who are in it.

use strongroom_common::{AccountName, FailureKind, Result, SiteId, Timestamp};
use strongroom_keys::{DecryptionKey, Identity, Signed};
use strongroom_store::{GroupRoster, Head, Keyring, Membership, RosterChange, SoundKeyring};

use crate::epoch_keys::EpochKeys;

/// Whoever signs a roster.
#[derive(Clone, Copy)]
pub struct RosterSigner<'a> {
    /// The site.
    pub site: SiteId,
    /// Their account.
    pub account: &'a AccountName,
    /// Their present keys.
    pub identity: &'a Identity,
}

impl RosterSigner<'_> {
    /// The keyring in which `change` holds from the commit after `after` on. `opener` opens the signer's copy of `old`.
    ///
    /// It reads nothing of the vault, so its cost does not depend on what that holds.
    pub fn amend(
        self,
        old: &SoundKeyring,
        opener: &DecryptionKey,
        change: RosterChange,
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
        change: RosterChange,
        after: Option<Head>,
    ) -> Result<Signed<Keyring>> {
        let roster = GroupRoster {
            vault: keyring.vault,
            parent: membership.mark().digest,
            signer: self.account.clone(),
            time: Timestamp::now(),
            after,
            new_epoch: membership.needs_new_epoch(&change).then(|| keys.current()),
            change,
        };
        let roster = Signed::sign(&roster, self.site, &self.identity.signing)?;
        let membership =
            membership.followed_by(&roster).map_err(|failure| failure.with_kind(FailureKind::Invalid))?;
        let mut group = keyring.group.unwrap_or_default();
        group.rosters.push(roster);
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
