//! The main service: accounts, rules and ciphertext.

mod actions;
mod activity;
mod backup;
mod config;
mod differences;
mod envelopes;
mod escrow;
mod health;
mod listing;
mod metering;
mod packs;
mod quotas;
mod registry;
mod routes;
mod serve;
mod service;
mod setup;
mod store_lock;
mod stores;
mod vacate;
mod watch;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use strongroom_common::{AccountName, process};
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
    /// Set the service up, by questions; run it again to go on
    Setup {
        /// The service's folder
        #[arg(default_value = "/var/lib/strongroom")]
        folder: PathBuf,
    },
    /// Move packs between the store's folder and an S3 bucket, and check them
    #[command(subcommand)]
    Packs(packs::Command),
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
    let command = strongroom_common::manual::parse();
    process::run("strongroomd", || match command {
        Command::Setup { folder } => setup::guide(&service_folder(folder)),
        Command::Init { folder, settings } => setup::init(&service_folder(folder), &settings),
        Command::Serve { folder } => serve::serve(&service_folder(folder)),
        Command::Backup { folder, destination } => backup::back_up(&service_folder(folder), &destination),
        Command::Packs(command) => command.run(),
        Command::Vacate { folder, account } => vacate::vacate(&service_folder(folder), &account),
        Command::Restore { backup, folder, options } => {
            backup::restore(&backup, &service_folder(folder), &options)
        }
    })
}

fn service_folder(path: PathBuf) -> ServiceFolder {
    ServiceFolder::new(path, Service::Main, backup::KEY, backup::REGISTRY)
}
