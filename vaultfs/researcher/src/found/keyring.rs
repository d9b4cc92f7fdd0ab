//! Replaces a vault's keyring between two commits, and renews a personal vault's.

use std::time::Duration;

use backon::{BlockingRetryable, ConstantBuilder};
use strongroom_access::Recorder;
use strongroom_audit_protocol::{Action, CommitAnswer, Event};
use strongroom_common::{Failure, FailureKind, Hash, RandomId, Reason, Result};
use strongroom_engine::{KeyringSigner, NextKeyring, Trust};
use strongroom_keys::Signed;
use strongroom_storage::{NewsQuery, Storage};
use strongroom_vault_format::{Delegation, Head, Journal, Keyring, SoundKeyring};

use super::Found;
use crate::report::Reporter;
use crate::{history, warn_of};

const RENEWAL: Action = Action::named("client.renewal");
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// Twice as long as a writer can hold out.
const TRIES: usize = 200;

/// A keyring that the main service has taken.
pub(crate) struct Replaced {
    pub(crate) old: SoundKeyring,
    /// As it was signed, and not as the service shows it next, so that a service which drops it is found out.
    pub(crate) new: SoundKeyring,
    pub(crate) after: Head,
}

impl Found {
    pub(crate) fn signer(&self) -> Result<KeyringSigner<'_>> {
        let profile = self.client.profile();
        Ok(KeyringSigner {
            site: profile.site.id(),
            account: &profile.account,
            identity: self.client.identity()?,
        })
    }

    /// The delegations that the next keyring is to keep.
    pub(crate) fn live_delegations(&self) -> Result<Vec<Signed<Delegation>>> {
        let mut live = self.storage.live_delegations()?;
        live.retain(|signed| signed.unverified().is_ok_and(|terms| Some(terms.id) != self.revoked));
        Ok(live)
    }

    /// Stores what `next` makes of the keyring and the last commit. If the keyring is no longer `old`, `fetch` gets it.
    pub(crate) fn replace_keyring(
        &self,
        mut old: SoundKeyring,
        fetch: impl Fn() -> Result<SoundKeyring>,
        accepts_rollback: bool,
        next: impl Fn(&SoundKeyring, Head) -> Result<Signed<Keyring>>,
    ) -> Result<Replaced> {
        let query = NewsQuery::new(Hash::of(RandomId::generate().as_bytes()), false);
        let seen =
            self.history.last_seen_head()?.filter(|_| !accepts_rollback).map_or(0, |head| head.sequence);
        let mut verified = None;
        let attempt = || {
            let news = self.storage.news(&query)?;
            if news.keyring != old.digest() {
                (old, verified) = (fetch()?, None);
            }
            let after = match verified.filter(|head| Some(*head) == news.head) {
                Some(head) => head,
                None => *verified.insert(self.last_commit_under(&old)?),
            };
            if after.sequence < seen {
                return Err(Reason::RolledBack
                    .because(format!("the vault has been rolled back: there was a commit {seen}")));
            }
            history::check_possible(after)?;
            let signed = next(&old, after)?;
            self.storage.put_keyring(&signed).map(|()| (signed, after))
        };
        // The writer is asked to yield by the first try, and its last commit comes after that.
        let (signed, after) = attempt
            .retry(ConstantBuilder::new().with_delay(RETRY_PAUSE).with_max_times(TRIES))
            .when(|failure: &Failure| failure.kind() == FailureKind::Conflict)
            .call()?;
        Ok(Replaced { old, new: Keyring::verify(&signed, self.client.profile().site.id(), self.id)?, after })
    }

    /// The next keyring vouches for every commit up to this one, so the service's word for it will not do.
    fn last_commit_under(&self, keyring: &SoundKeyring) -> Result<Head> {
        let file = self.storage.journal_from(0, 0)?;
        match Journal::verify(&file, self.client.profile().site.id(), keyring) {
            Err(_) if self.storage.keyring()?.digest() != keyring.digest() => {
                Err(FailureKind::Conflict.because("the vault's keyring has changed meanwhile"))
            }
            journal => Ok(journal?.last().head),
        }
    }

    /// The highest renewal that this home folder knows of, or that the audit service has as `recorded`.
    pub(crate) fn renewals_seen(&self, recorded: Option<&CommitAnswer>) -> Result<u64> {
        Ok(self.history.renewals()?.max(recorded.map_or(0, |answer| answer.renewals)))
    }

    /// The keyring of a vault of the user's own.
    pub(super) fn own_keyring(&self) -> Result<SoundKeyring> {
        let KeyringSigner { site, identity, .. } = self.signer()?;
        let keyring = Keyring::verify(&self.storage.keyring()?, site, self.id)?;
        Trust::Owner(identity.public().signing_key).check(&keyring).map(|()| keyring)
    }

    /// Starts an epoch in a vault of the user's own. With `accepts_rollback` its keyring may be an old one, and no delegation is kept.
    pub(crate) fn renew(&self, reporter: &Reporter, accepts_rollback: bool) -> Result<()> {
        let (signer, seen) = (self.signer()?, self.renewals_seen(self.recorded(None)?.as_ref())?);
        let renew = |old: &SoundKeyring, after| {
            if accepts_rollback {
                return signer.renew(old, seen, NextKeyring::after(after));
            }
            old.check_renewals(seen)?;
            signer.renew(
                old,
                seen,
                NextKeyring { delegations: &self.live_delegations()?, ..NextKeyring::after(after) },
            )
        };
        let Replaced { new, after, .. } =
            self.replace_keyring(self.own_keyring()?, || self.own_keyring(), accepts_rollback, renew)?;
        self.history.remember_renewals(new.renewals())?;
        reporter.record(Event::now(RENEWAL).with("serial", new.renewals()));
        reporter.record_durably(self.commit_event(after))?;
        warn_of(reporter.deliver());
        Ok(())
    }
}
