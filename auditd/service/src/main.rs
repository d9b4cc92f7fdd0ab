//! The audit service: a hash-chained log with its own key and its own accounts.

mod access;
mod actions;
mod alerts;
mod backup;
mod batch;
mod config;
mod console;
mod folder;
mod health;
mod index;
mod intake;
mod keeper;
mod lag;
mod lane;
mod limits;
mod log;
mod newest_commit;
mod outlets;
mod proofs;
mod query;
mod report;
mod routes;
mod search;
mod service;
mod setup;
mod verify;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;
use serde_json::json;
use strongroom_audit_protocol::Checkpoint;
use strongroom_common::process::{self, say, say_json};
use strongroom_common::{AccountName, Result};
use strongroom_keys::PublicKey;

use crate::config::FirstSettings;
use crate::folder::Folder;

/// Taking in a record, and verifying one, are mostly small allocations.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Strongroom's audit service
#[derive(Parser)]
#[command(name = "strongroom-auditd", version)]
enum Command {
    /// Set the service up, by questions; run it again to go on
    Setup {
        /// The service's folder
        #[arg(default_value = "/var/lib/strongroom-audit")]
        folder: PathBuf,
    },
    /// Make the service's folder, with its key, its config and an empty log
    Init {
        /// The folder to make
        folder: PathBuf,
        #[command(flatten)]
        settings: Box<FirstSettings>,
    },
    /// Run in the foreground until SIGTERM or SIGINT
    Serve {
        /// The service's folder
        folder: PathBuf,
    },
    /// Invite a new auditor, or let one who has lost their password or authenticator enrol again
    Invite {
        /// The service's folder
        folder: PathBuf,
        /// The auditor's account name
        name: AccountName,
        /// A new file for the invitation, which is a secret
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
        /// Make them an audit-admin, who invites and removes other auditors
        #[arg(long)]
        admin: bool,
    },
    /// Copy the service's folder, whether or not it is running, and verify the copy
    Backup {
        /// The service's folder
        folder: PathBuf,
        /// A new folder, from which the service can be run
        destination: PathBuf,
    },
    /// Check every record and signature; exit with 4 if the log has been changed
    Verify {
        /// The service's folder, or a copy of its audit.db and site.json
        folder: PathBuf,
        /// Trust this issuer instead of the one in FOLDER/config.toml
        #[arg(long, value_name = "KEY")]
        issuer: Option<PublicKey>,
        /// Also check that the log extends this one; with several, a rewrite is placed between two
        #[arg(long, value_name = "FILE")]
        checkpoint: Vec<PathBuf>,
        /// Print the result as JSON
        #[arg(long)]
        json: bool,
    },
}

fn main() -> ExitCode {
    let command = strongroom_common::manual::parse();
    process::run("strongroom-auditd", || match command {
        Command::Setup { folder } => setup::guide(&Folder::at(folder)),
        Command::Init { folder, settings } => init(&Folder::at(folder), &settings),
        Command::Serve { folder } => service::serve(&Folder::at(folder)),
        Command::Invite { folder, name, out, admin } => invite(&Folder::at(folder), &name, &out, admin),
        Command::Backup { folder, destination } => backup::back_up(&Folder::at(folder), &destination),
        Command::Verify { folder, issuer, checkpoint, json } => {
            verify(&Folder::at(folder), issuer, &checkpoint, json)
        }
    })
}

fn init(folder: &Folder, settings: &FirstSettings) -> Result<()> {
    let identity = folder.create(settings)?;
    say(format_args!("Made the audit service's key, with fingerprint {}.", identity.public().fingerprint()))?;
    say(format_args!("Next, {}.", folder.0.how_to_get_certified()))
}

fn invite(folder: &Folder, name: &AccountName, out: &Path, admin: bool) -> Result<()> {
    let expires = access::manage::invite_by_file(&folder.open_log(&folder.config()?)?, name, admin, out)?;
    say(format_args!(
        "Wrote an invitation for {name} to {}. It works once, until {expires}.",
        out.display()
    ))?;
    say(format_args!(
        "Pass it on privately, for the console's enrolment page or `strongroom-audit enroll {name}`."
    ))
}

fn verify(folder: &Folder, issuer: Option<PublicKey>, checkpoints: &[PathBuf], json: bool) -> Result<()> {
    let issuer = issuer.map_or_else(|| folder.config().map(|config| config.issuer), Ok)?;
    let site = folder.0.site(&issuer)?;
    let checkpoints =
        checkpoints.iter().map(|file| Checkpoint::load(file, &site)).collect::<Result<Vec<_>>>()?;
    let head = verify::verify(folder.0.database(), &site, &checkpoints)?;
    if json {
        return say_json(&json!({ "issuer": issuer, "records": head.records, "head": head.hash }));
    }
    say(format_args!("Trusted issuer: {issuer}"))?;
    say(format_args!("The log is intact: {} records, head {}", head.records, head.hash))?;
    match checkpoints.iter().map(Checkpoint::size).max() {
        Some(size) => say(format_args!("It extends the checkpoint of {size} records.")),
        None => say("Only a --checkpoint shows that it was not cut or rewritten with the service's own key."),
    }
}
