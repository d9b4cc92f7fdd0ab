//! `strongroom vault`.

use strongroom_api::{Listed, VaultCreation, routes};
use strongroom_client::{Client, Credentials, Home, ListOptions, Method};
use strongroom_common::process::say;
use strongroom_common::{FullVaultName, ProjectName, Result, TeamName, VaultName};
use strongroom_engine::NewVault;
use strongroom_policy::Change;

use crate::check;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make an empty vault; `home` is made by itself when it is first mounted
    Create {
        /// Its name among yours
        name: VaultName,
        /// Tag it with this project
        #[arg(long)]
        project: Option<ProjectName>,
        /// Charge it to this team of yours; otherwise to your first
        #[arg(long)]
        team: Option<TeamName>,
    },
    /// List your vaults, and those of projects that you manage
    List {
        #[command(flatten)]
        options: ListOptions,
        /// Print one JSON object a line
        #[arg(long)]
        json: bool,
    },
    /// Tag a vault with a project; only the project's manager can undo it
    Tag {
        /// One of yours
        name: VaultName,
        /// One of which you are a member
        project: ProjectName,
    },
    /// Count a vault against another of your teams
    Charge {
        /// One of yours
        name: VaultName,
        /// The team
        team: TeamName,
    },
    /// Read and verify all that is committed, snapshots too; exit with 4 if anything is damaged
    Check(check::Arguments),
}

impl Command {
    pub(crate) fn run(self, home: &Home, credentials: &Credentials) -> Result<()> {
        let client = Client::at_home(home.clone(), credentials.clone())?;
        let own =
            |name: &VaultName| FullVaultName { owner: client.profile().account.clone(), name: name.clone() };
        match self {
            Self::Create { name, project, team } => {
                create(&client, &name, project, team)?;
                say(format_args!("Made the vault {name}. `strongroom mount {name} DIR` opens it."))
            }
            Self::List { options, json } => options.print(&client, Listed::Vaults, None, json),
            Self::Tag { name, project } => {
                client.change(Change::Tag { vault: own(&name), project: project.clone() })?;
                say(format_args!(
                    "Tagged {name}. It opens only while you are a certified member of {project}."
                ))
            }
            Self::Charge { name, team } => {
                client.change(Change::Charge { vault: own(&name), team: team.clone() })?;
                say(format_args!("{name} now counts against the quota of team {team}."))
            }
            Self::Check(check) => check.run(home, credentials),
        }
    }
}

pub(crate) fn create(
    client: &Client,
    name: &VaultName,
    project: Option<ProjectName>,
    team: Option<TeamName>,
) -> Result<()> {
    let profile = client.profile();
    let NewVault { keyring, first_commit } =
        NewVault::generate(profile.site.id(), &profile.account, name, client.identity()?.clone())?;
    let creation = VaultCreation { keyring, first_commit, project, team };
    client.call(Method::PUT, &routes::fill(routes::NAMED_VAULT, &[&profile.account, name]), |call| {
        call.json(&creation).send()
    })
}
