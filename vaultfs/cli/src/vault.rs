//! `strongroom vault`.

use strongroom_api::{Listed, Sharing, VaultCreation, routes};
use strongroom_client::{Client, Credentials, Home, ListOptions, Method};
use strongroom_common::process::say;
use strongroom_common::{FullVaultName, ProjectName, Result, TeamName, VaultName};
use strongroom_engine::NewVault;
use strongroom_policy::Change;
use strongroom_store::Keyring;

use crate::history::History;
use crate::{check, rekey};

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
    /// Rewrite what is under older keys, after a removal or a recovery; it can be stopped and run again
    Rekey(rekey::Arguments),
}

impl Command {
    pub(crate) fn run(self, home: &Home, credentials: &Credentials) -> Result<()> {
        let client = Client::at_home(home.clone(), credentials.clone())?;
        let own =
            |name: &VaultName| FullVaultName { owner: client.profile().account.clone(), name: name.clone() };
        match self {
            Self::Create { name, project, team } => {
                create(&client, &name, Kind::Personal, project, team)?;
                let profile = client.profile();
                History::of(home, Keyring::vault_id(profile.site.id(), &profile.account, &name))?
                    .note_personal()?;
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
            Self::Rekey(rekey) => rekey.run(home, credentials),
            Self::Check(check) => check.run(home, credentials),
        }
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
    let generate = if matches!(kind, Kind::Personal) { NewVault::generate } else { NewVault::for_group };
    let NewVault { keyring, first_commit } =
        generate(profile.site.id(), &profile.account, name, client.identity()?.clone())?;
    let share = if let Kind::Group(share) = kind { share } else { None };
    let creation = VaultCreation { keyring, first_commit, project, team, share };
    client.call(Method::PUT, &routes::fill(routes::NAMED_VAULT, &[&profile.account, name]), |call| {
        call.json(&creation).send()
    })
}
