//! `strongroom-admin team`.

use strongroom_admin::{List, Selection};
use strongroom_api::Listed;
use strongroom_commands::ListOptions;
use strongroom_common::{AccountName, Result, TeamName, size};
use strongroom_policy::Change;
use strongroom_policy::records::Compute;

use super::OrNone;
use crate::Cli;
use crate::selection::Whom;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Show one team
    Show { team: TeamName },
    /// List the teams within your reach, and your own
    List(ListOptions),
    /// List members, with their shares and what they use
    Members {
        /// Only this team's
        team: Option<TeamName>,
        #[command(flatten)]
        options: ListOptions,
    },
    /// Make a team, with the default quota
    Create { team: TeamName },
    /// Delete a team that has no members, and pays for no former member's vaults
    Delete { team: TeamName },
    /// Add members
    Add(People),
    /// Remove members; whoever leaves their last team is deactivated
    Remove(People),
    /// Assign a team to sub-admins
    Assign(People),
    /// Take a team back from sub-admins
    Unassign(People),
    /// Set how much the vaults charged to a team may take
    Quota {
        team: TeamName,
        /// Such as 500GiB
        #[arg(value_parser = size::parse)]
        size: u64,
    },
    /// Limit members to a part of their team's quota each
    Share {
        team: TeamName,
        /// Such as 50GiB, or none
        #[arg(value_parser = |text: &str| OrNone::parse_with(text, size::parse))]
        size: OrNone<u64>,
        #[command(flatten)]
        whom: Whom,
    },
    /// Set what a team's running VMs may use together, or a member's share of that; `vm quotas` lists them
    Compute {
        team: TeamName,
        #[command(flatten)]
        amount: Option<Amount>,
        /// Set the share of this member, or of each of several with commas between them
        #[arg(long, value_name = "USER")]
        member: Option<List<AccountName>>,
        /// Remove the member's share, so that only the team's limits hold for them
        #[arg(long, requires = "member", conflicts_with = "Amount")]
        no_share: bool,
    },
}

#[derive(clap::Args)]
pub(crate) struct Amount {
    /// How many CPUs
    #[arg(long, value_name = "N")]
    cpus: u64,
    /// How much memory, such as 64GiB
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    memory: u64,
    /// How many running VMs
    #[arg(long, value_name = "N")]
    vms: u64,
}

#[derive(clap::Args)]
pub(crate) struct People {
    team: TeamName,
    #[command(flatten)]
    whom: Whom,
}

impl Command {
    pub(super) fn run(self, cli: &Cli) -> Result<()> {
        let each = |People { team, whom }, change: fn(TeamName, AccountName) -> Change| {
            cli.for_each(whom, |account| change(team.clone(), account))
        };
        match self {
            Self::Show { team } => cli.show(Listed::Teams, &team),
            Self::List(options) => cli.list(Listed::Teams, options),
            Self::Members { team, options } => cli.list_about(Listed::TeamMembers, team, options),
            Self::Create { team } => cli.change(Change::CreateTeam { team }),
            Self::Delete { team } => cli.change(Change::DeleteTeam { team }),
            Self::Add(people) => {
                each(people, |team, account| Change::TeamMember { team, account, member: true })
            }
            Self::Remove(people) => {
                each(people, |team, account| Change::TeamMember { team, account, member: false })
            }
            Self::Assign(people) => {
                each(people, |team, account| Change::TeamManager { team, account, manager: true })
            }
            Self::Unassign(people) => {
                each(people, |team, account| Change::TeamManager { team, account, manager: false })
            }
            Self::Quota { team, size } => cli.change(Change::SetQuota { team, bytes: size }),
            Self::Share { team, size: OrNone(bytes), whom } => {
                cli.for_each(whom, |account| Change::SetShare { team: team.clone(), account, bytes })
            }
            Self::Compute { team, amount, member, no_share: _ } => {
                let compute = amount.map(|Amount { cpus, memory, vms }| Compute::new(cpus, memory, vms));
                let Some(List(members)) = member else {
                    return cli.change(Change::SetCompute {
                        team,
                        compute: compute.expect("clap requires an amount"),
                    });
                };
                let share = |account| Change::SetComputeShare { team: team.clone(), account, compute };
                cli.carry_out(cli.admin.prepare_for_each(&Selection::Named(members), share)?)
            }
        }
    }
}
