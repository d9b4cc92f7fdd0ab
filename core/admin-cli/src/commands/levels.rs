//! `strongroom-admin requirement` and `level`.

use strongroom_admin::List;
use strongroom_api::Listed;
use strongroom_commands::ListOptions;
use strongroom_common::{LevelName, Remark, RequirementName, Result};
use strongroom_policy::Change;

use crate::Cli;

#[derive(clap::Subcommand)]
pub(crate) enum RequirementCommand {
    /// List the requirements
    List(ListOptions),
    /// Make a requirement, or describe it anew
    Define {
        requirement: RequirementName,
        /// What it is
        #[arg(long)]
        description: Option<Remark>,
    },
    /// Delete a requirement that no level has, with every certification for it
    Delete { requirement: RequirementName },
}

impl RequirementCommand {
    pub(super) fn run(self, cli: &Cli) -> Result<()> {
        match self {
            Self::List(options) => cli.list(Listed::Requirements, options),
            Self::Define { requirement, description } => {
                cli.change(Change::DefineRequirement { requirement, description })
            }
            Self::Delete { requirement } => cli.change(Change::DeleteRequirement { requirement }),
        }
    }
}

#[derive(clap::Subcommand)]
pub(crate) enum LevelCommand {
    /// List the levels
    List(ListOptions),
    /// Make a level, or replace what it requires; members who then lack a certification are cut off
    Define {
        level: LevelName,
        #[arg(value_name = "REQUIREMENT", required = true)]
        requirements: Vec<List<RequirementName>>,
    },
    /// Delete a level that no project has
    Delete { level: LevelName },
}

impl LevelCommand {
    pub(super) fn run(self, cli: &Cli) -> Result<()> {
        match self {
            Self::List(options) => cli.list(Listed::Levels, options),
            Self::Define { level, requirements } => {
                let requirements = requirements.into_iter().flat_map(|List(named)| named).collect();
                cli.change(Change::DefineLevel { level, requirements })
            }
            Self::Delete { level } => cli.change(Change::DeleteLevel { level }),
        }
    }
}
