//! The main service: accounts, rules and ciphertext.

mod actions;
mod activity;
mod config;
mod registry;
mod routes;
mod service;
mod stores;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use strongroom_common::Result;
use strongroom_common::process::{self, say};
use strongroom_daemon::ServiceFolder;
use strongroom_keys::Service;

use crate::config::Settings;

/// Strongroom's main service
#[derive(Parser)]
#[command(name = "strongroomd", version)]
enum Command {
    /// Make the service's folder, with its key, its config and an empty registry
    Init {
        /// The folder to make
        folder: PathBuf,
        #[command(flatten)]
        settings: Box<Settings>,
    },
    /// Run in the foreground until SIGTERM or SIGINT
    Serve {
        /// The service's folder
        folder: PathBuf,
    },
}

fn main() -> ExitCode {
    let command = Command::parse();
    let at = |path| ServiceFolder::new(path, Service::Main, "main.key", "registry.db");
    process::run("strongroomd", || match command {
        Command::Init { folder, settings } => init(&at(folder), &settings),
        Command::Serve { folder } => service::serve(&at(folder)),
    })
}

fn init(folder: &ServiceFolder, settings: &Settings) -> Result<()> {
    let identity =
        folder.create(&settings.issuer, &settings.to_toml()?, |_| registry::create(folder.database()))?;
    strongroom_common::files::create_private_folder(&Settings::load(&folder.config())?.store)?;
    say(format_args!("Made the main service's key, with fingerprint {}.", identity.public().fingerprint()))?;
    say(format_args!("Next, {}.", folder.how_to_get_certified()))
}
