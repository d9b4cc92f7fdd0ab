//! The commands about the whole site: profiles, permissions, announcements, flags and settings.

use strongroom_admin::List;
use strongroom_api::Listed;
use strongroom_commands::ListOptions;
use strongroom_common::{ProfileName, Remark, Result, TeamName, date, size};
use strongroom_policy::records::{FileNames, RequiredOf};
use strongroom_policy::{Change, Permission, Role, Setting};

use crate::Cli;

#[derive(clap::Subcommand)]
pub(crate) enum ProfileCommand {
    /// List the profiles; the one named after a role is its default
    List(ListOptions),
    /// Make or replace a profile; accounts that were put on it before do not change
    Define {
        profile: ProfileName,
        /// user, sub-admin, admin or super-admin
        role: Role,
        /// From `permission list`
        #[arg(value_name = "PERMISSION")]
        permissions: Vec<List<Permission>>,
    },
    /// Delete a profile
    Delete { profile: ProfileName },
}

impl ProfileCommand {
    pub(super) fn run(self, cli: &Cli) -> Result<()> {
        match self {
            Self::List(options) => cli.list(Listed::Profiles, options),
            Self::Define { profile, role, permissions } => {
                let permissions = permissions.into_iter().flat_map(|List(named)| named).collect();
                cli.change(Change::DefineProfile { profile, role, permissions })
            }
            Self::Delete { profile } => cli.change(Change::DeleteProfile { profile }),
        }
    }
}

#[derive(clap::Subcommand)]
pub(crate) enum PermissionCommand {
    /// List every permission, with what it allows
    List(ListOptions),
}

#[derive(clap::Subcommand)]
pub(crate) enum AnnouncementCommand {
    /// List the announcements
    List(ListOptions),
    /// Have a message shown at every login until it expires
    Send {
        /// Up to 2,000 bytes
        text: Remark,
        /// Only to this team's members
        #[arg(long)]
        team: Option<TeamName>,
        /// Its last day in UTC, or a length of time
        #[arg(long, value_name = "DATE", default_value = "14d")]
        until: String,
    },
    /// Stop showing one
    Withdraw {
        /// From `announcement list`
        number: u64,
    },
}

impl AnnouncementCommand {
    pub(super) fn run(self, cli: &Cli) -> Result<()> {
        match self {
            Self::List(options) => cli.list(Listed::Announcements, options),
            Self::Send { text, team, until } => {
                cli.change(Change::Announce { text, team, expires: *date::parse_unambiguous(&until)?.end() })
            }
            Self::Withdraw { number } => cli.change(Change::Withdraw { announcement: number }),
        }
    }
}

#[derive(clap::Subcommand)]
pub(crate) enum FlagCommand {
    /// List the flags that `user flag` has raised
    List(ListOptions),
    /// As a super-admin, mark one as dealt with
    Clear {
        /// From `flag list`
        number: u64,
    },
}

impl FlagCommand {
    pub(super) fn run(self, cli: &Cli) -> Result<()> {
        match self {
            Self::List(options) => cli.list(Listed::Flags, options),
            Self::Clear { number } => cli.change(Change::ClearFlag { flag: number }),
        }
    }
}

#[derive(clap::Subcommand)]
pub(crate) enum SettingsCommand {
    /// Show the settings
    Show,
    /// Set the quota that a new team gets
    DefaultQuota {
        /// Such as 100GiB
        #[arg(value_parser = size::parse)]
        size: u64,
    },
    /// Set who must log in with a one-time code; those without one are cut off until they enrol
    RequireTotp {
        /// nobody, admins (sub-admins and above) or everyone
        of: RequiredOf,
    },
    /// Set how mounts name files to the audit service
    AuditFiles {
        /// paths, or ids alone
        by: FileNames,
    },
    /// Set whether a new account is marked for escrow when it is activated
    EscrowNewAccounts {
        /// yes or no
        #[arg(action = clap::ArgAction::Set, value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
        marked: bool,
    },
}

impl SettingsCommand {
    pub(super) fn run(self, cli: &Cli) -> Result<()> {
        let setting = match self {
            Self::Show => {
                return strongroom_commands::show(cli.admin.client(), Listed::Settings, None, cli.json);
            }
            Self::DefaultQuota { size } => Setting::DefaultQuota(size),
            Self::RequireTotp { of } => Setting::RequireTotp(of),
            Self::AuditFiles { by } => Setting::AuditFiles(by),
            Self::EscrowNewAccounts { marked } => Setting::EscrowNewAccounts(marked),
        };
        cli.change(Change::Set { setting })
    }
}
