//! Making vaults, and saying whose rules and whose quota they come under.

use strongroom_api::{Sharing, VaultCreation, routes};
use strongroom_client::{Client, Method};
use strongroom_common::{FullVaultName, ProjectName, Result, TeamName, VaultName};
use strongroom_engine::NewVault;
use strongroom_policy::Change;
use strongroom_vault_format::Keyring;

use crate::Researcher;
use crate::history::History;

impl Researcher {
    /// Makes an empty vault, charged to `team` or else to the user's first. `home` is made when it is first opened.
    pub fn create_vault(
        &self,
        name: &VaultName,
        project: Option<ProjectName>,
        team: Option<TeamName>,
    ) -> Result<()> {
        let client = self.client()?;
        create(&client, name, Kind::Personal, project, team)?;
        let profile = client.profile();
        History::of(&self.home, Keyring::vault_id(profile.site.id(), &profile.account, name))?.note_personal()
    }

    /// Tags one of the user's vaults with a project. Only the project's manager can undo that.
    pub fn tag_vault(&self, name: &VaultName, project: &ProjectName) -> Result<()> {
        self.change_vault(name, |vault| Change::Tag { vault, project: project.clone() })
    }

    /// Counts one of the user's vaults against another of their teams.
    pub fn charge_vault(&self, name: &VaultName, team: &TeamName) -> Result<()> {
        self.change_vault(name, |vault| Change::Charge { vault, team: team.clone() })
    }

    fn change_vault(&self, name: &VaultName, change: impl FnOnce(FullVaultName) -> Change) -> Result<()> {
        let client = self.client()?;
        client
            .change(change(FullVaultName { owner: client.profile().account.clone(), name: name.clone() }))
            .map(drop)
    }
}

pub(crate) enum Kind {
    Personal,
    /// With what it is for, if it is to hold a shared copy.
    Group(Option<Sharing>),
}

pub(crate) fn create(
    client: &Client,
    name: &VaultName,
    kind: Kind,
    project: Option<ProjectName>,
    team: Option<TeamName>,
) -> Result<()> {
    let profile = client.profile();
    let generate = match kind {
        Kind::Personal => NewVault::generate,
        Kind::Group(None) => NewVault::for_group,
        Kind::Group(Some(_)) => NewVault::for_copy,
    };
    let NewVault { keyring, first_commit } =
        generate(profile.site.id(), &profile.account, name, client.identity()?.clone())?;
    let share = if let Kind::Group(share) = kind { share } else { None };
    let creation = VaultCreation { keyring, first_commit, project, team, share };
    client.call(Method::PUT, &routes::fill(routes::NAMED_VAULT, &[&profile.account, name]), |call| {
        call.json(&creation).send()
    })
}
