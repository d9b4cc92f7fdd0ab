//! `strongroom-admin project` and `vault`.

use strongroom_api::Listed;
use strongroom_commands::ListOptions;
use strongroom_common::date::{self, DateOrder};
use strongroom_common::{
    AccountName, LevelName, ProjectName, Remark, RequirementName, Result, Timestamp, VaultRef,
};
use strongroom_policy::Change;

use super::OrNone;
use crate::Cli;
use crate::selection::Whom;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Show one project
    Show { project: ProjectName },
    /// List the projects within your reach, and your own
    List(ListOptions),
    /// List members, and whether each is active and holds the certifications that are required
    Members(Within),
    /// List certifications, and when they expire
    Certifications(Within),
    /// Make a project; you manage it, but are not yet a member
    Create {
        project: ProjectName,
        /// Make it a subproject, which also requires whatever its parent does
        #[arg(long, value_name = "PROJECT")]
        parent: Option<ProjectName>,
        /// Its security level
        #[arg(long)]
        level: Option<LevelName>,
    },
    /// Delete a project that has no subprojects and tags no vault
    Delete { project: ProjectName },
    /// Change a project's security level
    Level {
        project: ProjectName,
        /// One from `level list`, or none
        level: OrNone<LevelName>,
    },
    /// Add members
    Add(People),
    /// Remove members, which closes the project's vaults to them
    Remove(People),
    /// Make sub-admins managers of a project and its subprojects
    Assign(People),
    /// Unmake managers
    Unassign(People),
    /// Certify members, for this project and its subprojects
    Certify {
        #[command(flatten)]
        certified: Certified,
        /// Its last day in UTC, such as 2031-03-14, or a length of time such as 365d
        #[arg(long, value_name = "DATE")]
        until: String,
        /// How to read a date such as 03/04/2031
        #[arg(long, value_name = "ORDER")]
        date_order: Option<DateOrder>,
    },
    /// Withdraw certifications
    Decertify(Certified),
}

#[derive(clap::Args)]
pub(crate) struct Within {
    /// Only this project's
    project: Option<ProjectName>,
    #[command(flatten)]
    options: ListOptions,
}

#[derive(clap::Args)]
pub(crate) struct People {
    project: ProjectName,
    #[command(flatten)]
    whom: Whom,
}

#[derive(clap::Args)]
pub(crate) struct Certified {
    project: ProjectName,
    requirement: RequirementName,
    #[command(flatten)]
    whom: Whom,
}

impl Command {
    pub(super) fn run(self, cli: &Cli) -> Result<()> {
        let each = |People { project, whom }, change: fn(ProjectName, AccountName) -> Change| {
            cli.for_each(whom, |account| change(project.clone(), account))
        };
        let certify = |Certified { project, requirement, whom }, expires: Option<Timestamp>| {
            cli.for_each(whom, |account| Change::Certify {
                project: project.clone(),
                account,
                requirement: requirement.clone(),
                expires,
            })
        };
        match self {
            Self::Show { project } => cli.show(Listed::Projects, &project),
            Self::List(options) => cli.list(Listed::Projects, options),
            Self::Members(Within { project, options }) => {
                cli.list_about(Listed::ProjectMembers, project, options)
            }
            Self::Certifications(Within { project, options }) => {
                cli.list_about(Listed::Certifications, project, options)
            }
            Self::Create { project, parent, level } => {
                cli.change(Change::CreateProject { project, parent, level })
            }
            Self::Delete { project } => cli.change(Change::DeleteProject { project }),
            Self::Level { project, level: OrNone(level) } => cli.change(Change::SetLevel { project, level }),
            Self::Add(people) => {
                each(people, |project, account| Change::ProjectMember { project, account, member: true })
            }
            Self::Remove(people) => {
                each(people, |project, account| Change::ProjectMember { project, account, member: false })
            }
            Self::Assign(people) => {
                each(people, |project, account| Change::ProjectManager { project, account, manager: true })
            }
            Self::Unassign(people) => {
                each(people, |project, account| Change::ProjectManager { project, account, manager: false })
            }
            Self::Certify { certified, until, date_order } => {
                certify(certified, Some(*date::parse(&until, date_order)?.end()))
            }
            Self::Decertify(certified) => certify(certified, None),
        }
    }
}

#[derive(clap::Subcommand)]
pub(crate) enum VaultCommand {
    /// List the vaults of the projects within your reach, and your own
    List(ListOptions),
    /// As its project's manager, take the tag off a vault, and so off every file in it
    Untag {
        /// FOUNDER/NAME, as `vault list` gives them
        vault: VaultRef,
        /// Why, for the audit log
        #[arg(long)]
        reason: Remark,
    },
}

impl VaultCommand {
    pub(super) fn run(self, cli: &Cli) -> Result<()> {
        match self {
            Self::List(options) => cli.list(Listed::Vaults, options),
            Self::Untag { vault, reason } => {
                cli.change(Change::Untag { vault: vault.for_user(cli.admin.account()), reason })
            }
        }
    }
}
