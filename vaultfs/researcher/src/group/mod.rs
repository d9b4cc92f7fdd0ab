//! Vaults that several people work in.

mod change;
mod freshness;
mod manager;
mod settle;
mod verifier;

use std::sync::Arc;

use strongroom_access::Recorder;
use strongroom_api::{Listed, ListingQuery};
use strongroom_audit_protocol::Event;
use strongroom_client::{Client, Home};
use strongroom_common::{Failure, FailureKind, ProjectName, Result, TeamName, VaultName, VaultRef};
use strongroom_policy::Change;
use strongroom_vault_format::Membership;

pub(crate) use self::change::check_not_past;
pub use self::change::{MemberProposal, MemberRequest, PreparedMemberChange};
use self::manager::GROUP;
pub(crate) use self::manager::{GroupManager, refusal_of};
pub(crate) use self::verifier::MemberListVerifier;
use crate::found::Found;
use crate::report::Reporter;
use crate::vault::{self, Kind};
use crate::{Researcher, warn_of};

impl Researcher {
    /// Makes a group, with an empty vault of the same name and the user as its owner.
    pub fn create_group(
        &self,
        name: &VaultName,
        project: Option<ProjectName>,
        team: Option<TeamName>,
    ) -> Result<()> {
        let client = self.client()?;
        vault::create(&client, name, Kind::Group(None), project, team)?;
        with_manager(&self.home, &client, &self.own(name)?, |_| Ok(())).map_err(|failure| match failure.kind() {
            FailureKind::Integrity => failure.with_message(format!(
                "{failure}. The site has the group again; if a backup was restored, mount it with --accept-rollback"
            )),
            _ => failure,
        })
    }

    /// A group's members, as its owner has signed them.
    pub fn member_list(&self, group: &VaultRef) -> Result<Membership> {
        with_manager(&self.home, &self.client()?, group, |manager| manager.member_list())
    }

    /// Lets a group's members store what the first release cannot read. Returns whether there was anything to do.
    pub fn upgrade_vault(&self, vault: &VaultRef) -> Result<bool> {
        let group = OpenGroup::find(&self.home, &self.client()?, vault)?;
        match group.found.group {
            Some(_) => group.last_step(|manager| manager.settle().and_then(|_| manager.upgrade())),
            None => group.found.exists.map(|_| false),
        }
    }

    /// Leaves a group. Its key changes as soon as its owner has it mounted.
    pub fn leave_group(&self, group: &VaultRef) -> Result<()> {
        let client = self.client()?;
        client.change(Change::LeaveGroup { vault: group.for_user(&client.profile().account) }).map(drop)
    }
}

/// A group that has been looked up, and the reporting of what is done to it.
struct OpenGroup {
    found: Found,
    reporter: Reporter,
}

impl OpenGroup {
    fn find(home: &Home, client: &Arc<Client>, name: &VaultRef) -> Result<Self> {
        let found = Found::ask(home, client.clone(), name, Default::default())?;
        Ok(Self { reporter: found.reporter()?, found })
    }

    /// Does `work`. Its failure is recorded, and ends the reporting.
    fn step<T>(&self, work: impl FnOnce(&GroupManager) -> Result<T>) -> Result<T> {
        GroupManager::of(&self.found, &self.reporter).and_then(|manager| work(&manager)).inspect_err(
            |failure| {
                // The main service records what reaches it, and a false member list has been recorded as a refusal.
                if failure.kind() != FailureKind::Integrity {
                    self.reporter
                        .record(Event::now(GROUP).ended_by(&failure.clone().with_kind(FailureKind::Failed)));
                }
                warn_of(self.reporter.finish());
            },
        )
    }

    fn last_step<T>(self, work: impl FnOnce(&GroupManager) -> Result<T>) -> Result<T> {
        self.step(work).inspect(|_| warn_of(self.reporter.finish()))
    }
}

/// Does `work` once the member list and the registry have been brought up to date with each other.
pub(crate) fn with_manager<T>(
    home: &Home,
    client: &Arc<Client>,
    name: &VaultRef,
    work: impl FnOnce(&GroupManager) -> Result<T>,
) -> Result<T> {
    OpenGroup::find(home, client, name)?.last_step(|manager| manager.settle().and_then(|_| work(manager)))
}

/// After a recovery. Returns the groups that fail now, which are tried again whenever they are opened.
pub(crate) fn rejoin_all(home: &Home, client: &Arc<Client>) -> Result<Vec<(String, Failure)>> {
    let mut left_out = Vec::new();
    let query =
        ListingQuery { columns: ["founder", "name"].map(str::to_owned).into(), ..ListingQuery::default() };
    for listed in [Listed::Groups, Listed::Shares] {
        for row in client.list(listed, &query)?.rows {
            let name = row.iter().filter_map(|cell| cell.as_str()).collect::<Vec<_>>().join("/");
            let failure = with_manager(home, client, &name.parse()?, |_| Ok(())).err();
            left_out.extend(failure.map(|failure| (name, failure)));
        }
    }
    Ok(left_out)
}
