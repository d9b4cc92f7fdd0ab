//! Changes a group's member list. None of it opens the vault, so no writer can keep themselves in by spoiling that.

use strongroom_access::Recorder;
use strongroom_api::FoundGroup;
use strongroom_audit_protocol::{Action, Event};
use strongroom_common::{AccountName, FailureKind, Reason, Result};
use strongroom_engine::NextKeyring;
use strongroom_keys::{DecryptionKey, Order, PublicIdentity, Signed};
use strongroom_storage::Storage;
use strongroom_vault_format::{Keyring, MemberChange, Membership, Rights, SoundKeyring};

use super::verifier::MemberListVerifier;
use crate::colleague::Offered;
use crate::found::{Found, Replaced};
use crate::report::Reporter;
use crate::{recover, warn_of};

pub(crate) const GROUP: Action = Action::named("client.group");
const MEMBER_LIST: Action = Action::named("client.roster");

pub(crate) struct GroupManager<'a> {
    pub(super) found: &'a Found,
    pub(super) verifier: &'a MemberListVerifier,
    pub(super) registered: &'a FoundGroup,
    pub(super) reporter: &'a Reporter,
    /// Whether the user has accepted that the member list is older than it was.
    pub(super) accepts_rollback: bool,
    /// Whether the next keyring is to say that the first release need not read the vault.
    upgrades: bool,
}

pub(super) fn member_list_of(keyring: &SoundKeyring) -> Result<&Membership> {
    keyring
        .membership()
        .ok_or_else(|| FailureKind::Integrity.because("the vault that is offered as a group's is no group's"))
}

/// The event that raises an alert, if a key or a member list has proved false.
pub(crate) fn refusal_of<T>(checked: &Result<T>) -> Option<Event> {
    let failure = checked.as_ref().err().filter(|failure| failure.kind() == FailureKind::Integrity)?;
    Some(Event::now(GROUP).ended_by(&failure.clone().with_kind(FailureKind::Denied)))
}

/// The orders that lead to `identity` from the key that the member list last knew.
fn orders_since(
    member_list: &Membership,
    account: &AccountName,
    identity: &PublicIdentity,
    orders: &[Signed<Order>],
) -> Vec<Signed<Order>> {
    let path = member_list.identity_of(account).and_then(|known| known.succession(account, identity, orders));
    path.into_iter().flatten().cloned().collect()
}

impl<'a> GroupManager<'a> {
    pub(crate) fn of(found: &'a Found, reporter: &'a Reporter) -> Result<Self> {
        let (verifier, registered) = found.group.as_ref().ok_or_else(|| match &found.exists {
            Ok(_) => {
                FailureKind::Invalid.because(format!("{} is a personal vault, and not a group", found.name))
            }
            Err(_) => FailureKind::NotFound
                .because(format!("you are in no group {}; see `strongroom group list`", found.name.name)),
        })?;
        Ok(Self { found, verifier, registered, reporter, accepts_rollback: false, upgrades: false })
    }

    pub(super) fn accepting_rollback(self) -> Self {
        Self { accepts_rollback: true, ..self }
    }

    pub(super) fn account(&self) -> &AccountName {
        &self.found.client.profile().account
    }

    /// The member list, as far as this home folder can vouch for it.
    pub(crate) fn member_list(&self) -> Result<Membership> {
        member_list_of(&self.fetch()?.1).cloned()
    }

    pub(super) fn fetch(&self) -> Result<(Signed<Keyring>, SoundKeyring)> {
        let signed = self.found.storage.keyring()?;
        let keyring = Keyring::verify(&signed, self.found.client.profile().site.id(), self.found.id)?;
        self.refuse_if_false(self.verifier.check(member_list_of(&keyring)?, self.accepts_rollback))
            .map(|()| (signed, keyring))
    }

    pub(super) fn refuse_if_false<T>(&self, checked: Result<T>) -> Result<T> {
        refusal_of(&checked).into_iter().for_each(|event| self.reporter.record(event));
        checked
    }

    pub(crate) fn admit(&self, account: &AccountName, rights: Rights, words: Option<&str>) -> Result<()> {
        self.admit_with(account, rights, &self.keys_of(account, words)?)
    }

    /// The keys under which `account` would be admitted.
    pub(super) fn keys_of(&self, account: &AccountName, words: Option<&str>) -> Result<Offered> {
        self.refuse_if_false(self.verifier.colleagues.present(account, words))
    }

    pub(super) fn admit_with(&self, account: &AccountName, rights: Rights, offered: &Offered) -> Result<()> {
        self.as_owner(|member_list| {
            let orders = orders_since(member_list, account, &offered.identity, &offered.orders);
            MemberChange::Admit {
                account: account.clone(),
                identity: offered.identity.clone(),
                rights,
                orders,
            }
        })
    }

    pub(crate) fn remove(&self, account: &AccountName) -> Result<()> {
        self.as_owner(|_| MemberChange::Remove { account: account.clone() })
    }

    pub(crate) fn hand_over(&self, account: &AccountName) -> Result<()> {
        self.as_owner(|_| MemberChange::HandOver { account: account.clone() })
    }

    /// Starts an epoch, and changes nothing else.
    pub(crate) fn renew(&self) -> Result<()> {
        self.as_owner(|_| MemberChange::Renew)
    }

    /// Returns whether there was anything to do.
    pub(crate) fn upgrade(&self) -> Result<bool> {
        if self.fetch()?.1.group.as_ref().is_some_and(|group| group.upgraded) {
            return Ok(false);
        }
        Self { upgrades: true, ..*self }.renew().map(|()| true)
    }

    pub(super) fn as_owner(&self, change: impl Fn(&Membership) -> MemberChange) -> Result<()> {
        let opener = &self.found.client.identity()?.decryption;
        self.amend(opener, |member_list| self.check_owns(member_list).map(|()| change(member_list))).map(drop)
    }

    pub(super) fn check_owns(&self, member_list: &Membership) -> Result<()> {
        match member_list.owner() {
            owner if owner == self.account() => Ok(()),
            owner => Err(Reason::NotGroupOwner
                .because(format!("only a group's owner decides on its members, and that is {owner}"))),
        }
    }

    /// Puts the user's recovered identity in place of the `lost` one, and shuts that out of all that is written from now on.
    pub(super) fn succeed(&self, lost: &PublicIdentity) -> Result<Membership> {
        let (account, identity) = (self.account(), self.found.client.identity()?.public());
        let (key, orders) = (
            recover::lost_key(&self.found.home, &self.found.client, lost)?,
            self.verifier.colleagues.offered(account)?.orders,
        );
        self.amend(&key, |member_list| {
            Ok(MemberChange::Succeed {
                identity: identity.clone(),
                orders: orders_since(member_list, account, &identity, &orders),
            })
        })
    }

    fn amend(
        &self,
        opener: &DecryptionKey,
        change: impl Fn(&Membership) -> Result<MemberChange>,
    ) -> Result<Membership> {
        let signer = self.found.signer()?;
        let next = |old: &SoundKeyring, after| {
            let change = change(member_list_of(old)?)?;
            // An old keyring may keep delegations that have been revoked since.
            let keeps_none = self.accepts_rollback || matches!(change, MemberChange::Succeed { .. });
            let delegations = &if keeps_none { Vec::new() } else { self.found.live_delegations()? };
            signer.amend(old, opener, change, NextKeyring { after, delegations, upgrades: self.upgrades })
        };
        let Replaced { old, new: keyring, after } = self.found.replace_keyring(
            self.newest()?.keyring,
            || Ok(self.fetch()?.1),
            self.accepts_rollback,
            next,
        )?;
        let member_list = member_list_of(&keyring)?.clone();
        self.verifier.check(&member_list, false)?;
        let envelope: String =
            keyring.group.iter().filter_map(|group| group.member_lists.last()).map(Signed::to_json).collect();
        self.reporter.record(
            Event::now(MEMBER_LIST)
                .with("parent", member_list_of(&old)?.mark().digest)
                .with_long("signed", envelope),
        );
        self.reporter.record_durably(self.found.commit_event(after))?;
        warn_of(self.reporter.deliver());
        Ok(member_list)
    }
}
