//! Opens a vault that was found, unless it is older than what is known of it.

use std::sync::Arc;

use strongroom_access::Recorder;
use strongroom_audit_protocol::{Action, CommitAnswer, Event};
use strongroom_common::{Context, FailureKind, Reason, Result};
use strongroom_engine::{Access, Budget, Merged, OpenOptions, Trust, Vault, in_turn};
use strongroom_keys::Identity;
use strongroom_storage::Storage;

use super::{Found, INTEGRITY, newest_in};
use crate::group::GroupManager;
use crate::kept::JournalFolder;
use crate::report::Reporter;
use crate::{recover, vault, warn_of};

const ROLLBACK: Action = Action::named("mount.rollback");

/// An open vault, and what was saved into it from earlier mounts' local journals.
type Opened = (Vault, Vec<Merged>);

impl Found {
    /// A mount that writes has a folder for its local `journal`.
    pub(crate) fn open_or_accept(
        &self,
        access: &Access,
        journal: Option<&Arc<JournalFolder>>,
        accept_rollback: bool,
        reporter: &Reporter,
    ) -> Result<Opened> {
        let failure = match self.open(access, journal, false, reporter) {
            Err(failure) if failure.kind() == FailureKind::Integrity => failure,
            other => return other,
        };
        reporter.record(Event::now(INTEGRITY).ended_by(&failure));
        if !accept_rollback {
            return Err(failure.with_message(format!(
                "{failure}. Tell the operator; if that is the best there is, `strongroom mount --accept-rollback` goes on from it"
            )));
        }
        // On disk first, so that no crash leaves it accepted but unrecorded.
        let writing = matches!(access, Access::Write(_) | Access::Share(_));
        reporter.record_durably(Event::now(ROLLBACK).with("reason", &failure).with("writing", writing))?;
        self.open(access, journal, true, reporter)
    }

    fn open(
        &self,
        access: &Access,
        journal: Option<&Arc<JournalFolder>>,
        accept_rollback: bool,
        reporter: &Reporter,
    ) -> Result<Opened> {
        let (trust, identity, recorded) = self.trust(access, accept_rollback, reporter)?;
        let seen: Vec<_> =
            self.history.last_seen_head()?.into_iter().chain(recorded.as_ref().and_then(newest_in)).collect();
        self.create_if_new(!seen.is_empty(), accept_rollback)?;
        let profile = self.client.profile();
        let budget = profile.memory.map_or(Ok(Budget::default()), Budget::of);
        let mut options = OpenOptions {
            site: profile.site.id(),
            vault: self.id,
            trust,
            identity,
            delegation: self.client.delegation().cloned(),
            access: access.clone(),
            seen,
            renewals_seen: self.renewals_seen(recorded.as_ref())?,
            accept_rollback,
            budget: budget.context(|| "cannot use memory in config.toml")?,
            local_journal: None,
        };
        let merges = match (access, journal) {
            (Access::Share(holder), Some(own)) => {
                self.save_kept_changes(&mut options, *holder, own.clone(), reporter)?
            }
            _ => Vec::new(),
        };
        let open = || Vault::open(self.storage.clone(), options.clone());
        let vault = match access {
            Access::Write(holder) | Access::Share(holder) => in_turn(&*self.storage, *holder, open),
            _ => open().or_else(
                |failure| if failure.kind() == FailureKind::Conflict { open() } else { Err(failure) },
            ),
        };
        Ok((vault?, merges))
    }

    /// Whose signatures count, the keys that open it, and what the audit service has of it.
    fn trust(
        &self,
        access: &Access,
        accept_rollback: bool,
        reporter: &Reporter,
    ) -> Result<(Trust, Arc<Identity>, Option<CommitAnswer>)> {
        let (account, own) = (&self.client.profile().account, self.client.identity()?.clone());
        let (writes, delegation) =
            (matches!(access, Access::Write(_) | Access::Share(_)), self.client.delegation());
        match &self.group {
            Some((verifier, _)) => {
                let manager = GroupManager::of(self, reporter)?;
                let (recorded, own) = match (delegation, accept_rollback) {
                    (Some(_), _) => (manager.check_is_newest()?, Some(own)),
                    (None, true) => (manager.go_on_after_rollback(writes)?, None),
                    (None, false) => (manager.settle()?, None),
                };
                let own =
                    own.map_or_else(|| recover::keys_in(verifier.accepted(), &self.home, &self.client), Ok)?;
                let verifier = verifier.clone();
                let check = Arc::new(move |member_list: &_| verifier.check(member_list, false));
                Ok((Trust::Group { member: account.clone(), check }, own, recorded))
            }
            None if self.name.owner == *account => {
                let owner = delegation.map_or_else(|| own.public(), |held| held.sealed().grantor.clone());
                let recorded = self.recorded(None)?;
                self.shut_out_delegates(recorded.as_ref(), accept_rollback && writes, reporter)?;
                Ok((Trust::Owner(owner.signing_key), own, recorded))
            }
            None if self.exists == Ok(false) => {
                Err(FailureKind::NotFound.because(format!("there is no vault {}", self.name)))
            }
            None => {
                let (owner, identity) = recover::lawful_keys(&self.home, &self.client, &self.name.owner)?;
                Ok((Trust::Owner(owner), identity, self.recorded(None)?))
            }
        }
    }

    /// Starts an epoch in a vault of the user's own, if a revoked delegate has its key, or has it again after a rollback.
    fn shut_out_delegates(
        &self,
        recorded: Option<&CommitAnswer>,
        accepts_rollback: bool,
        reporter: &Reporter,
    ) -> Result<()> {
        let seen = self.renewals_seen(recorded)?;
        if accepts_rollback && seen > 0 && self.exists == Ok(true) {
            self.storage.salvage()?;
            if self.own_keyring()?.renewals() < seen {
                return self.renew(reporter, true);
            }
        }
        if self.conditions.needs_new_epoch {
            warn_of(self.renew(reporter, false).context(|| "a revoked delegate still has the vault's key"));
        }
        Ok(())
    }

    fn create_if_new(&self, has_a_past: bool, accept_rollback: bool) -> Result<()> {
        match &self.exists {
            Ok(true) => Ok(()),
            Err(unknown) if !has_a_past => Err(unknown.clone()),
            _ if !has_a_past || accept_rollback => {
                vault::create(&self.client, &self.name.name, vault::Kind::Personal, None, None)
            }
            _ => Err(Reason::RolledBack
                .because("the registry has been rolled back: it has no record of the vault")),
        }
    }
}
