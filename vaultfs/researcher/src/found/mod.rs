//! A vault that the main service lets the user have, and what is known of its past from elsewhere.

mod keyring;
mod open;

use std::fmt::Display;
use std::sync::Arc;

use strongroom_access::Recorder;
use strongroom_api::{AccessConditions, FoundGroup, FoundVault, Intent, routes};
use strongroom_audit_protocol::{Action, CommitAnswer, Event, RecordedCommit, Witnesses};
use strongroom_client::{Call, Client, Home, Method};
use strongroom_common::{
    Context, FailureKind, FullVaultName, RandomId, Result, VaultId, VaultName, VaultRef,
};
use strongroom_policy::records::FileNames;
use strongroom_vault_format::{Head, Keyring};

pub(crate) use self::keyring::Replaced;
use crate::group::MemberListVerifier;
use crate::history::History;
use crate::remote::RemoteStorage;
use crate::report::Reporter;
use crate::warn_of;

const COMMIT: Action = Action::named("mount.commit");
pub(crate) const INTEGRITY: Action = Action::named("mount.integrity");

pub(crate) struct Found {
    pub(crate) home: Home,
    pub(crate) client: Arc<Client>,
    pub(crate) storage: Arc<RemoteStorage>,
    pub(crate) id: VaultId,
    pub(crate) name: FullVaultName,
    /// False for a home vault that is still to be made, and an error for any other that is unknown.
    pub(crate) exists: Result<bool>,
    pub(crate) conditions: AccessConditions,
    pub(crate) group: Option<(Arc<MemberListVerifier>, FoundGroup)>,
    pub(crate) history: History,
    /// A delegation that no next keyring is to keep, whatever the main service says of it.
    pub(crate) revoked: Option<RandomId>,
}

impl Found {
    /// If the main service offers another vault in its place, the auditors are told.
    pub(crate) fn ask(home: &Home, client: Arc<Client>, named: &VaultRef, intent: Intent) -> Result<Self> {
        Self::look_up(home, client.clone(), named, intent).inspect_err(|failure| {
            if failure.kind() == FailureKind::Integrity {
                warn_of(Reporter::report(home, &client, Event::now(INTEGRITY).ended_by(failure)));
            }
        })
    }

    fn look_up(
        home: &Home,
        client: Arc<Client>,
        named: &VaultRef,
        Intent { write, or_read }: Intent,
    ) -> Result<Self> {
        let (site, asked) = (client.profile().site.id(), named.for_user(&client.profile().account));
        let path = format!(
            "{}?write={write}&or_read={or_read}",
            routes::fill(routes::NAMED_VAULT, &[&asked.owner, &asked.name])
        );
        let (offered, conditions, group) = match client.call(Method::GET, &path, Call::receive_json) {
            Ok(FoundVault { id, terms: conditions, group }) => (Ok(id), conditions, group),
            // It may be that the registry has been rolled back, which only the vault's history shows.
            Err(unknown) if unknown.kind() == FailureKind::NotFound => (
                Err(unknown),
                AccessConditions {
                    until: None,
                    audit_files: FileNames::Ids,
                    unsettled: false,
                    needs_new_epoch: false,
                },
                None,
            ),
            Err(failure) => return Err(failure),
        };
        let founder = group.as_ref().map(|group| group.founder.clone());
        if named.owner.is_some() && founder.as_ref().is_some_and(|founder| *founder != asked.owner) {
            return Err(FailureKind::NotFound
                .because(format!("{} has made no group or copy {}", asked.owner, asked.name)));
        }
        let name = FullVaultName { owner: founder.unwrap_or(asked.owner.clone()), name: asked.name.clone() };
        let id = Keyring::vault_id(site, &name.owner, &name.name);
        if matches!(offered, Ok(Some(other)) if other != id) {
            return Err(FailureKind::Integrity.because(format!("the vault offered as {named} is another")));
        }
        if client.delegation().is_some_and(|held| held.member_list.is_some() != group.is_some()) {
            return Err(
                FailureKind::Integrity.because(format!("the vault offered as {named} is of another kind"))
            );
        }
        let found = Self {
            home: home.clone(),
            storage: Arc::new(RemoteStorage::new(client.clone(), id)),
            id,
            exists: offered.map(|id| id.is_some()),
            conditions,
            group: group
                .map(|group| {
                    MemberListVerifier::of(home, &client, &name).map(|verifier| (Arc::new(verifier), group))
                })
                .transpose()?,
            history: History::of(home, id)?,
            revoked: None,
            name,
            client,
        };
        if found.group.is_some() && asked.owner == found.client.profile().account {
            found.check_stands_for_no(&asked)?;
        }
        Ok(found)
    }

    /// The same vault, as the main service has it now.
    pub(crate) fn again(&self) -> Result<Self> {
        Self::ask(&self.home, self.client.clone(), &self.full_name(), Intent::default())
    }

    pub(crate) fn notice(&self, line: impl Display) {
        self.client.dialogue().notice(&line);
    }

    fn full_name(&self) -> VaultRef {
        self.name.clone().into()
    }

    /// What the user means for a vault of their own must not land in a group of that name.
    fn check_stands_for_no(&self, own: &FullVaultName) -> Result<()> {
        let id = Keyring::vault_id(self.client.profile().site.id(), &own.owner, &own.name);
        let history = History::of(&self.home, id)?;
        // If it has the same id, the group's manager asks the audit service.
        let has_been_opened = || -> Result<bool> {
            Ok(history.last_seen_head()?.is_some()
                || self.history.last_seen_head()?.is_none() && self.ask_audit(id, None)?.newest.is_some())
        };
        let is_known =
            own.name == VaultName::home() || history.is_personal()? || id != self.id && has_been_opened()?;
        match is_known {
            true => Err(FailureKind::Integrity.because(format!(
                "the main service offers the group {} in place of your own vault {}",
                self.name, own.name
            ))),
            false => Ok(()),
        }
    }

    pub(crate) fn reporter(&self) -> Result<Reporter> {
        let name = self.full_name();
        let reporter =
            Reporter::start(&self.home, &self.client, self.client.session()?.grant, Some((self.id, &name)))?;
        reporter.name_files_by(self.conditions.audit_files);
        reporter.admit().map(|()| reporter)
    }

    /// Whether the user is one of a group's members who only read.
    pub(crate) fn only_reads(&self) -> bool {
        let own =
            self.group.as_ref().and_then(|(_, group)| group.members.get(&self.client.profile().account));
        own.is_some_and(|own| !own.write)
    }

    /// In the user's own name, so that a main service which leaves out its record gains nothing.
    pub(crate) fn commit_event(&self, head: Head) -> Event {
        let event = Event::now(COMMIT)
            .with("sequence", head.sequence)
            .with("commit", head.commit)
            .with("term", head.term);
        self.group.iter().fold(event, |event, (verifier, _)| verifier.stamp(event))
    }

    /// What the audit log has of the vault, unless it is away and this home folder knows the vault.
    ///
    /// The log is asked before the store, so that a commit made meanwhile raises no false alarm.
    pub(crate) fn recorded(&self, group: Option<Witnesses>) -> Result<Option<CommitAnswer>> {
        match self.ask_audit(self.id, group).map(Some) {
            Err(failure)
                if failure.kind() == FailureKind::Unavailable && self.history.last_seen_head()?.is_some() =>
            {
                warn_of(
                    Err(failure)
                        .context(|| "the vault is checked for rollback against this home folder alone"),
                );
                Ok(None)
            }
            answer => answer,
        }
    }

    pub(crate) fn ask_audit(&self, id: VaultId, group: Option<Witnesses>) -> Result<CommitAnswer> {
        let (profile, grant) = (self.client.profile(), self.client.session()?.grant);
        let intake = profile.intake();
        let answer = intake.newest_commit(id, group, &self.client.identity()?.signing, &grant);
        answer.context(|| "cannot ask the audit service whether the vault has been rolled back")
    }
}

pub(crate) fn newest_in(answer: &CommitAnswer) -> Option<Head> {
    answer.newest.map(|RecordedCommit { sequence, commit, term, .. }| Head { sequence, commit, term })
}
