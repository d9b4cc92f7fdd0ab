//! `strongroom-admin user`.

use std::path::PathBuf;

use strongroom_admin::{Activation, List};
use strongroom_api::Listed;
use strongroom_commands::ListOptions;
use strongroom_common::date::DateOrder;
use strongroom_common::{AccountName, ProfileName, Remark, Result, TeamName};
use strongroom_policy::{Change, Permission, Permissions, Role};

use crate::Cli;
use crate::selection::{RosterOptions, Who, Whom};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Show one account
    Show { name: AccountName },
    /// List the accounts within your reach
    List(ListOptions),
    /// Let accounts be used; one with no permissions gets its role's default ones, as far as you hold them
    Activate(Activate),
    /// Shut accounts out, and cut off their mounts; their vaults stay
    Deactivate {
        #[command(flatten)]
        whom: Whom,
        /// Why; they are shown it
        #[arg(long)]
        reason: Remark,
    },
    /// Change a role; permissions stay as they are, except a demoted super-admin's
    #[command(allow_missing_positional = true)]
    Role {
        #[command(flatten)]
        who: Who,
        /// user, sub-admin, admin or super-admin
        role: Role,
    },
    /// Grant permissions that you hold
    Grant(Permitting),
    /// Revoke permissions
    Revoke(Permitting),
    /// Put accounts on a profile, which sets both their role and their permissions
    #[command(allow_missing_positional = true)]
    Profile {
        #[command(flatten)]
        who: Who,
        /// One from `profile list`
        profile: ProfileName,
    },
    /// Mark accounts for escrow at their next login
    Escrow {
        #[command(flatten)]
        whom: Whom,
        /// Take the mark off
        #[arg(long)]
        cancel: bool,
    },
    /// Remove the second factor of someone who has lost it, and end their sessions
    ResetTotp(Whom),
    /// Ask the super-admins to look at accounts
    Flag {
        #[command(flatten)]
        whom: Whom,
        /// Why; the account's owner is not shown it
        #[arg(long)]
        reason: Remark,
    },
    /// Make the changes that a CSV roster's columns ask for; it never reactivates an account
    #[command(after_help = "Columns: account, and any of team, role, profile, state, reason, fingerprint, \
        grant, revoke, share, project, requirement and expires. An empty cell changes nothing.")]
    Import {
        /// The roster
        file: PathBuf,
        /// How to read a date such as 03/04/2031
        #[arg(long, value_name = "ORDER")]
        date_order: Option<DateOrder>,
        #[command(flatten)]
        options: RosterOptions,
    },
}

#[derive(clap::Args)]
pub(crate) struct Activate {
    #[command(flatten)]
    whom: Whom,
    /// First add them to this team; an active account must be in one
    #[arg(long)]
    team: Option<TeamName>,
    /// Refuse unless the account has this fingerprint, which its owner has told you; a roster may have a column of them
    #[arg(long)]
    fingerprint: Option<String>,
    /// With --where or --roster: also let in those who are deactivated, whatever the reason
    #[arg(long)]
    reactivate: bool,
}

#[derive(clap::Args)]
#[command(allow_missing_positional = true)]
pub(crate) struct Permitting {
    #[command(flatten)]
    who: Who,
    /// From `permission list`, with commas between them
    permissions: List<Permission>,
}

impl Command {
    pub(super) fn run(self, cli: &Cli) -> Result<()> {
        let none = Permissions::default();
        match self {
            Self::Show { name } => cli.show(Listed::Accounts, &name),
            Self::List(options) => cli.list(Listed::Accounts, options),
            Self::Activate(Activate { whom, team, fingerprint, reactivate }) => {
                let activation = Activation { team, fingerprint, reactivate };
                cli.carry_out(cli.admin.prepare_activation(&whom.selection()?, &activation)?)
            }
            Self::Deactivate { whom, reason } => {
                cli.carry_out(cli.admin.prepare_deactivation(&whom.selection()?, &reason)?)
            }
            Self::Role { who, role } => cli.for_each(who, |account| Change::SetRole { account, role }),
            Self::Grant(Permitting { who, permissions: List(named) }) => {
                let grant = named.into();
                cli.for_each(who, |account| Change::ChangePermissions { account, grant, revoke: none })
            }
            Self::Revoke(Permitting { who, permissions: List(named) }) => {
                let revoke = named.into();
                cli.for_each(who, |account| Change::ChangePermissions { account, grant: none, revoke })
            }
            Self::Profile { who, profile } => {
                cli.for_each(who, |account| Change::ApplyProfile { account, profile: profile.clone() })
            }
            Self::Escrow { whom, cancel } => {
                cli.for_each(whom, |account| Change::RequestEscrow { account, wanted: !cancel })
            }
            Self::ResetTotp(whom) => cli.for_each(whom, |account| Change::ResetTotp { account }),
            Self::Flag { whom, reason } => {
                cli.for_each(whom, |account| Change::Flag { account, reason: reason.clone() })
            }
            Self::Import { file, date_order, options } => {
                cli.carry_out(cli.admin.prepare_import(&options.load(&file)?, date_order)?)
            }
        }
    }
}
