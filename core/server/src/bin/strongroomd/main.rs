//! The main service's command line: arguments, printing and signals.

mod backup;
mod packs;
mod setup;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use strongroom_common::{AccountName, Result};
use strongroom_daemon::{ServiceFolder, Shutdown, start_logging};
use strongroom_terminal::process::{self, say};
use strongroomd::service_folder;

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
        #[arg(default_value = strongroom_daemon::setup::MAIN_FOLDER)]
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
        options: Box<setup::InitOptions>,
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
        options: backup::RestoreFlags,
    },
    /// After a restore, let users in without asking the audit log whose access had ended since the backup
    WaiveReview {
        /// The service's folder; the service must be stopped
        folder: PathBuf,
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
    let command = strongroom_terminal::manual::parse();
    process::run("strongroomd", || match command {
        Command::Setup { folder } => setup::guide(&service_folder(folder)),
        Command::Init { folder, options } => setup::init(&service_folder(folder), *options),
        Command::Serve { folder } => serve(&service_folder(folder)),
        Command::Backup { folder, destination } => backup::back_up(&service_folder(folder), &destination),
        Command::Packs(command) => command.run(),
        Command::WaiveReview { folder } => waive_review(&service_folder(folder)),
        Command::Vacate { folder, account } => vacate(&service_folder(folder), &account),
        Command::Restore { backup, folder, options } => {
            backup::restore(&backup, &service_folder(folder), options)
        }
    })
}

fn serve(folder: &ServiceFolder) -> Result<()> {
    start_logging();
    // What a panic leaves in memory may not be what is on disk, and a service that had lost a thread would look well.
    process::abort_on_panic();
    strongroomd::serve(folder, Shutdown::on_signal())
}

fn waive_review(folder: &ServiceFolder) -> Result<()> {
    strongroomd::waive_review(folder)?;
    say("Recorded that the review was waived. Start the service again.")?;
    say("Whoever has lost access since the backup has it again, until an admin takes it away.")
}

fn vacate(folder: &ServiceFolder, name: &AccountName) -> Result<()> {
    strongroomd::deactivate_only_super_admin(folder, name)?;
    say(format_args!("Deactivated {name}, and recorded that. Start the service again."))?;
    say(
        "Next, the site-key admin appoints someone else with `strongroom-ceremony site order first-super-admin`.",
    )
}
