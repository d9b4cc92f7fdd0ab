//! The commands. Each only turns its arguments into a listing or into changes: the service decides.

mod escrow;
mod levels;
mod order;
mod project;
mod request;
mod site;
mod team;
mod user;
mod vms;
mod why;

use std::str::FromStr;

use strongroom_api::{Listed, ListingQuery};
use strongroom_audit_protocol::report::Period;
use strongroom_commands::ListOptions;
use strongroom_common::{Failure, FailureKind, Result};
use strongroom_terminal::process::say_json;

use crate::Cli;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Accounts: their state, role and permissions
    #[command(subcommand)]
    User(user::Command),
    /// Teams: their members, sub-admins and quota
    #[command(subcommand)]
    Team(team::Command),
    /// Projects: their members, managers and certifications
    #[command(subcommand)]
    Project(project::Command),
    /// Vaults that are tagged with a project
    #[command(subcommand)]
    Vault(project::VaultCommand),
    /// VMs: list, stop, resize and delete them; none of that lets you in
    #[command(subcommand)]
    Vm(vms::VmCommand),
    /// The machines that run VMs
    #[command(subcommand)]
    Host(vms::HostCommand),
    /// The systems that VMs boot
    #[command(subcommand)]
    Image(vms::ImageCommand),
    /// The CPUs and memory that a VM can have
    #[command(subcommand)]
    Size(vms::SizeCommand),
    /// What people can be certified for
    #[command(subcommand)]
    Requirement(levels::RequirementCommand),
    /// Security levels: sets of requirements, for projects
    #[command(subcommand)]
    Level(levels::LevelCommand),
    /// Profiles: a role and permissions under one name
    #[command(subcommand)]
    Profile(site::ProfileCommand),
    /// The catalogue of permissions
    #[command(subcommand)]
    Permission(site::PermissionCommand),
    /// Messages that are shown at login
    #[command(subcommand)]
    Announcement(site::AnnouncementCommand),
    /// Accounts that have been flagged to the super-admins
    #[command(subcommand)]
    Flag(site::FlagCommand),
    /// The site's settings
    #[command(subcommand)]
    Settings(site::SettingsCommand),
    /// Explain why an account may or may not do something
    Why(why::Why),
    /// As a super-admin, get counts and trends from the audit log; it names no person or file
    Report(Period),
    /// Escrowed keys, and where each ceremony stands
    #[command(subcommand)]
    Escrow(escrow::Command),
    /// Request, execute and cancel the site key's orders
    #[command(subcommand)]
    Order(order::Command),
}

impl Command {
    pub(crate) fn run(self, cli: &Cli) -> Result<()> {
        match self {
            Self::User(command) => command.run(cli),
            Self::Team(command) => command.run(cli),
            Self::Project(command) => command.run(cli),
            Self::Vault(command) => command.run(cli),
            Self::Vm(command) => command.run(cli),
            Self::Host(command) => command.run(cli),
            Self::Image(command) => command.run(cli),
            Self::Size(command) => command.run(cli),
            Self::Requirement(command) => command.run(cli),
            Self::Level(command) => command.run(cli),
            Self::Profile(command) => command.run(cli),
            Self::Permission(site::PermissionCommand::List(options)) => {
                cli.list(Listed::Permissions, options)
            }
            Self::Announcement(command) => command.run(cli),
            Self::Flag(command) => command.run(cli),
            Self::Settings(command) => command.run(cli),
            Self::Why(why) => why.run(cli),
            Self::Report(period) => {
                let summary = cli.admin.audit_summary(period)?;
                if cli.json {
                    say_json(&summary)
                } else {
                    summary.lines().iter().try_for_each(strongroom_terminal::process::say)
                }
            }
            Self::Escrow(command) => command.run(cli),
            Self::Order(command) => command.run(cli),
        }
    }
}

impl Cli {
    fn list(&self, listed: Listed, options: ListOptions) -> Result<()> {
        options.print_from(self.json, |query| self.admin.list(listed, &query))
    }

    fn list_about(&self, listed: Listed, about: Option<impl ToString>, options: ListOptions) -> Result<()> {
        let about = about.map(|name| name.to_string());
        options.print_from(self.json, |query| self.admin.list(listed, &ListingQuery { about, ..query }))
    }

    fn show(&self, listed: Listed, name: &impl ToString) -> Result<()> {
        strongroom_commands::show(self.admin.client(), listed, Some(name.to_string()), self.json)
    }

    fn check_not_a_dry_run(&self) -> Result<()> {
        if self.dry_run {
            Err(FailureKind::Usage.because("orders and escrows have no dry run; nothing was sent"))
        } else {
            Ok(())
        }
    }
}

/// A value, or the word `none`.
#[derive(Clone)]
pub(crate) struct OrNone<T>(Option<T>);

impl<T> OrNone<T> {
    fn parse_with(text: &str, parse: impl FnOnce(&str) -> Result<T>) -> Result<Self> {
        (!text.eq_ignore_ascii_case("none")).then(|| parse(text)).transpose().map(Self)
    }
}

impl<T: FromStr<Err = Failure>> FromStr for OrNone<T> {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse_with(text, str::parse)
    }
}
