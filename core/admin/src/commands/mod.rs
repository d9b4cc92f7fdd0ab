//! The commands. Each only turns its arguments into a listing or into changes: the service decides.

mod escrow;
mod levels;
mod order;
mod project;
mod request;
mod site;
mod team;
mod user;
mod why;

use std::str::FromStr;

use strongroom_api::{Listed, routes};
use strongroom_audit_protocol::report::{Period, Summary};
use strongroom_client::{ListOptions, Method};
use strongroom_common::process::say_json;
use strongroom_common::{Failure, Result};

use crate::Admin;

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
    pub(crate) fn run(self, admin: &Admin) -> Result<()> {
        match self {
            Self::User(command) => command.run(admin),
            Self::Team(command) => command.run(admin),
            Self::Project(command) => command.run(admin),
            Self::Vault(command) => command.run(admin),
            Self::Requirement(command) => command.run(admin),
            Self::Level(command) => command.run(admin),
            Self::Profile(command) => command.run(admin),
            Self::Permission(site::PermissionCommand::List(options)) => {
                admin.list(Listed::Permissions, options)
            }
            Self::Announcement(command) => command.run(admin),
            Self::Flag(command) => command.run(admin),
            Self::Settings(command) => command.run(admin),
            Self::Why(why) => why.run(admin),
            Self::Report(period) => {
                let summary: Summary = admin
                    .client
                    .call(Method::POST, routes::SUMMARY, |call| call.json(&period).receive_json())?;
                if admin.json { say_json(&summary) } else { summary.print() }
            }
            Self::Escrow(command) => command.run(admin),
            Self::Order(command) => command.run(admin),
        }
    }
}

impl Admin {
    fn list(&self, listed: Listed, options: ListOptions) -> Result<()> {
        options.print(&self.client, listed, None, self.json)
    }

    fn list_about(&self, listed: Listed, about: Option<impl ToString>, options: ListOptions) -> Result<()> {
        options.print(&self.client, listed, about.map(|name| name.to_string()), self.json)
    }

    fn show(&self, listed: Listed, name: &impl ToString) -> Result<()> {
        self.client.show(listed, Some(name.to_string()), self.json)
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
