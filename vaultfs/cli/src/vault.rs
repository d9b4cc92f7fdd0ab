//! `strongroom vault`.

use strongroom_api::Listed;
use strongroom_commands::ListOptions;
use strongroom_common::{ProjectName, Result, TeamName, VaultName, VaultRef};
use strongroom_researcher::{KeptChanges, Researcher};
use strongroom_terminal::process::say;
use strongroom_terminal::question;

use crate::terminal::Terminal;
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
    /// As the owner of a group that the first release made, let its members use what that release cannot read
    Upgrade {
        /// The group
        vault: VaultRef,
    },
    /// Delete the changes to a vault that a mount could not save, and that `status` lists as kept on this computer
    DiscardUnsaved {
        /// The vault or group
        vault: VaultRef,
        /// Do not ask first
        #[arg(long)]
        yes: bool,
    },
}

impl Command {
    pub(crate) fn run(self, researcher: &Researcher, terminal: &Terminal) -> Result<()> {
        match self {
            Self::Create { name, project, team } => {
                researcher.create_vault(&name, project, team)?;
                say(format_args!("Made the vault {name}. `strongroom mount {name} DIR` opens it."))
            }
            Self::List { options, json } => {
                options.print_from(json, |query| researcher.list(Listed::Vaults, &query))
            }
            Self::Tag { name, project } => {
                researcher.tag_vault(&name, &project)?;
                say(format_args!(
                    "Tagged {name}. It opens only while you are a certified member of {project}."
                ))
            }
            Self::Charge { name, team } => {
                researcher.charge_vault(&name, &team)?;
                say(format_args!("{name} now counts against the quota of team {team}."))
            }
            Self::Upgrade { vault } => match researcher.upgrade_vault(&vault)? {
                true => say(format_args!("Upgraded {vault}. Its members can now delegate writing.")),
                false => say(format_args!("{vault} needs no upgrade.")),
            },
            Self::Rekey(rekey) => rekey.run(researcher, terminal),
            Self::DiscardUnsaved { vault, yes } => {
                let all = researcher.kept_changes_of(&vault)?;
                all.iter().try_for_each(|kept| say(format_args!("To be deleted: {kept}")))?;
                if !yes {
                    question::confirm(
                        "They exist nowhere else. Type yes to delete them for good:",
                        "nothing was deleted",
                    )?;
                }
                all.into_iter().try_for_each(KeptChanges::discard)?;
                say("Deleted them.")
            }
            Self::Check(check) => check.run(researcher, terminal),
        }
    }
}
