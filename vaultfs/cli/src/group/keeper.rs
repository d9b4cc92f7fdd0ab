//! Changes a group's roster. None of it opens the vault, so no writer can keep themselves in by spoiling that.

use std::time::Duration;

use backon::{BlockingRetryable, ConstantBuilder};
use strongroom_api::FoundGroup;
use strongroom_audit_protocol::{Action, Event};
use strongroom_common::{AccountName, Failure, FailureKind, Hash, RandomId, Result};
use strongroom_engine::RosterSigner;
use strongroom_fuse::Recorder;
use strongroom_keys::{DecryptionKey, Order, PublicIdentity, Signed};
use strongroom_store::{Keyring, Membership, NewsQuery, Rights, RosterChange, SoundKeyring, Storage};

use super::trust::Guard;
use crate::found::Found;
use crate::output::warn_of;
use crate::report::Reporter;
use crate::{history, recover};

pub(crate) const GROUP: Action = Action::named("client.group");
const ROSTER: Action = Action::named("client.roster");
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// Twice as long as a writer can hold out.
const TRIES: usize = 200;

pub(crate) struct Keeper<'a> {
    pub(super) found: &'a Found,
    pub(super) guard: &'a Guard,
    pub(super) registered: &'a FoundGroup,
    pub(super) reporter: &'a Reporter,
    /// Whether the user has accepted that the roster is older than it was.
    pub(super) accepts_rollback: bool,
}

pub(super) fn roster_of(keyring: &SoundKeyring) -> Result<&Membership> {
    keyring
        .membership()
        .ok_or_else(|| FailureKind::Integrity.because("the vault that is offered as a group's is no group's"))
}

/// The event that raises an alert, if a key or a roster has proved false.
pub(crate) fn refusal_of<T>(checked: &Result<T>) -> Option<Event> {
    let failure = checked.as_ref().err().filter(|failure| failure.kind() == FailureKind::Integrity)?;
    Some(Event::now(GROUP).ended_by(&failure.clone().with_kind(FailureKind::Denied)))
}

/// The orders that lead to `identity` from the key that the roster last knew.
fn orders_since(
    roster: &Membership,
    account: &AccountName,
    identity: &PublicIdentity,
    orders: &[Signed<Order>],
) -> Vec<Signed<Order>> {
    let path = roster.identity_of(account).and_then(|known| known.succession(account, identity, orders));
    path.into_iter().flatten().cloned().collect()
}

impl<'a> Keeper<'a> {
    pub(crate) fn of(found: &'a Found, reporter: &'a Reporter) -> Result<Self> {
        let (guard, registered) = found.group.as_ref().ok_or_else(|| match &found.exists {
            Ok(_) => {
                FailureKind::Invalid.because(format!("{} is a personal vault, and not a group", found.name))
            }
            Err(_) => FailureKind::NotFound
                .because(format!("you are in no group {}; see `strongroom group list`", found.name.name)),
        })?;
        Ok(Self { found, guard, registered, reporter, accepts_rollback: false })
    }

    pub(super) fn account(&self) -> &AccountName {
        &self.found.client.profile().account
    }

    /// The roster, as far as this home folder can vouch for it.
    pub(crate) fn roster(&self) -> Result<Membership> {
        roster_of(&self.fetch()?.1).cloned()
    }

    pub(super) fn fetch(&self) -> Result<(Signed<Keyring>, SoundKeyring)> {
        let signed = self.found.storage.keyring()?;
        let keyring = Keyring::verify(&signed, self.found.client.profile().site.id(), self.found.id)?;
        self.refuse_if_false(self.guard.check(roster_of(&keyring)?, self.accepts_rollback))
            .map(|()| (signed, keyring))
    }

    pub(super) fn refuse_if_false<T>(&self, checked: Result<T>) -> Result<T> {
        refusal_of(&checked).into_iter().for_each(|event| self.reporter.record(event));
        checked
    }

    pub(crate) fn admit(&self, account: &AccountName, rights: Rights, words: Option<&str>) -> Result<()> {
        let offered = self.refuse_if_false(self.guard.colleagues.present(account, words))?;
        self.as_owner(|roster| {
            let orders = orders_since(roster, account, &offered.identity, &offered.orders);
            RosterChange::Admit {
                account: account.clone(),
                identity: offered.identity.clone(),
                rights,
                orders,
            }
        })
    }

    pub(crate) fn remove(&self, account: &AccountName) -> Result<()> {
        self.as_owner(|_| RosterChange::Remove { account: account.clone() })
    }

    pub(crate) fn hand_over(&self, account: &AccountName) -> Result<()> {
        self.as_owner(|_| RosterChange::HandOver { account: account.clone() })
    }

    pub(super) fn as_owner(&self, change: impl Fn(&Membership) -> RosterChange) -> Result<()> {
        self.amend(&self.found.client.identity()?.decryption, |roster| match roster.owner() {
            owner if owner == self.account() => Ok(change(roster)),
            owner => Err(FailureKind::Denied
                .because(format!("only a group's owner decides on its members, and that is {owner}"))),
        })
        .map(drop)
    }

    /// Puts the user's recovered identity in place of the `lost` one, and shuts that out of all that is written from now on.
    pub(super) fn succeed(&self, lost: &PublicIdentity) -> Result<Membership> {
        let (account, identity) = (self.account(), self.found.client.identity()?.public());
        let (key, orders) = (
            recover::lost_key(&self.found.home, &self.found.client, lost)?,
            self.guard.colleagues.offered(account)?.orders,
        );
        self.amend(&key, |roster| {
            Ok(RosterChange::Succeed {
                identity: identity.clone(),
                orders: orders_since(roster, account, &identity, &orders),
            })
        })
    }

    fn amend(
        &self,
        opener: &DecryptionKey,
        change: impl Fn(&Membership) -> Result<RosterChange>,
    ) -> Result<Membership> {
        let Found { client, storage, id, .. } = self.found;
        let signer = RosterSigner {
            site: client.profile().site.id(),
            account: self.account(),
            identity: client.identity()?,
        };
        let (mut base, query) = (
            self.newest()?.keyring,
            NewsQuery { holder: Hash::of(RandomId::generate().as_bytes()), wants: false, known: None },
        );
        let seen =
            self.found.history.seen()?.filter(|_| !self.accepts_rollback).map_or(0, |head| head.sequence);
        let attempt = || {
            let news = storage.news(&query)?;
            if news.keyring != base.digest() {
                base = self.fetch()?.1;
            }
            let after =
                news.head.ok_or_else(|| FailureKind::Failed.because("the main service names no commit"))?;
            if after.sequence < seen {
                return Err(FailureKind::Integrity
                    .because(format!("the vault has been rolled back: there was a commit {seen}")));
            }
            history::check_possible(after)?;
            let signed = signer.amend(&base, opener, change(roster_of(&base)?)?, after)?;
            storage.put_keyring(&signed).map(|()| (signed, after))
        };
        // The writer is asked to yield by the first try, and its last commit comes after that.
        let (signed, after) = attempt
            .retry(ConstantBuilder::new().with_delay(RETRY_PAUSE).with_max_times(TRIES))
            .when(|failure: &Failure| failure.kind() == FailureKind::Conflict)
            .call()?;
        // Its own, and not what the service shows next, so that a service which drops it is found out.
        let keyring = Keyring::verify(&signed, signer.site, *id)?;
        let roster = roster_of(&keyring)?.clone();
        self.guard.check(&roster, false)?;
        let envelope: String =
            keyring.group.iter().filter_map(|group| group.rosters.last()).map(Signed::to_json).collect();
        self.reporter.record(
            Event::now(ROSTER).with("parent", roster_of(&base)?.mark().digest).with_long("signed", envelope),
        );
        self.reporter.record_durably(self.found.commit_event(after))?;
        warn_of(self.reporter.deliver());
        Ok(roster)
    }
}
