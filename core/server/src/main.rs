//! The main service: accounts, rules and ciphertext.

mod actions;
mod activity;
mod backup;
mod config;
mod differences;
mod envelopes;
mod escrow;
mod listing;
mod metering;
mod quotas;
mod registry;
mod routes;
mod service;
mod stores;
mod vacate;
mod watch;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use strongroom_common::process::{self, say};
use strongroom_common::{AccountName, Result};
use strongroom_daemon::ServiceFolder;
use strongroom_keys::Service;

use crate::config::Settings;

/// glibc's allocator would map and clear fresh pages for every pack.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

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
    /// Add a complete backup to DEST, while the service runs or not
    Backup {
        /// The service's folder
        folder: PathBuf,
        /// The folder of backups, which share the packs that have not changed
        #[arg(value_name = "DEST")]
        destination: PathBuf,
    },
    /// Put a backup in place, while the service is stopped
    Restore {
        /// One backup, or a folder of them for its newest
        backup: PathBuf,
        /// The service's folder, which need not exist
        folder: PathBuf,
        #[command(flatten)]
        options: backup::RestoreOptions,
    },
    /// Deactivate the only super-admin, who cannot log in, so that the site key can appoint another
    Vacate {
        /// The service's folder; the service must be stopped
        folder: PathBuf,
        /// The super-admin
        account: AccountName,
    },
}

fn main() -> ExitCode {
    let command = Command::parse();
    process::run("strongroomd", || match command {
        Command::Init { folder, settings } => init(&service_folder(folder), &settings),
        Command::Serve { folder } => service::serve(&service_folder(folder)),
        Command::Backup { folder, destination } => backup::back_up(&service_folder(folder), &destination),
        Command::Vacate { folder, account } => vacate::vacate(&service_folder(folder), &account),
        Command::Restore { backup, folder, options } => {
            backup::restore(&backup, &service_folder(folder), &options)
        }
    })
}

fn service_folder(path: PathBuf) -> ServiceFolder {
    ServiceFolder::new(path, Service::Main, "main.key", "registry.db")
}

fn init(folder: &ServiceFolder, settings: &Settings) -> Result<()> {
    let identity =
        folder.create(&settings.issuer, &settings.to_toml()?, |_| registry::create(folder.database()))?;
    strongroom_common::files::create_private_folder(&Settings::load(&folder.config())?.store)?;
    say(format_args!("Made the main service's key, with fingerprint {}.", identity.public().fingerprint()))?;
    say(format_args!("Next, {}.", folder.how_to_get_certified()))
}
