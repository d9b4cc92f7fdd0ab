//! The audit service: a hash-chained log with its own key and its own accounts.

mod actions;
mod auditors;
mod batch;
mod folder;
mod intake;
mod limits;
mod log;
mod newest_commit;
mod password;
mod query;
mod routes;
mod service;
mod verify;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;
use serde_json::json;
use strongroom_common::process::{self, say, say_json};
use strongroom_common::{AccountName, Result};
use strongroom_keys::PublicKey;

use crate::folder::Folder;

/// Strongroom's audit service
#[derive(Parser)]
#[command(name = "strongroom-auditd", version)]
enum Command {
    /// Make the service's folder, with its key, its config and an empty log
    Init {
        /// The folder to make
        folder: PathBuf,
        /// The issuer's public key, to which the site's certificates must lead
        #[arg(long, value_name = "KEY")]
        issuer: PublicKey,
        /// Where to listen; a relative path starts at FOLDER
        #[arg(long, value_name = "PATH", default_value = strongroom_audit_protocol::DEFAULT_SOCKET)]
        socket: PathBuf,
    },
    /// Run in the foreground until SIGTERM or SIGINT
    Serve {
        /// The service's folder
        folder: PathBuf,
    },
    /// Invite a new auditor, or let one who has forgotten their password set another
    Invite {
        /// The service's folder
        folder: PathBuf,
        /// The auditor's account name
        name: AccountName,
        /// A new file for the invitation, which is a secret
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
    },
    /// Check every record and signature; exit with 4 if the log has been changed
    Verify {
        /// The service's folder, or a copy of its audit.db and site.json
        folder: PathBuf,
        /// Trust this issuer instead of the one in FOLDER/config.toml
        #[arg(long, value_name = "KEY")]
        issuer: Option<PublicKey>,
        /// Print the result as JSON
        #[arg(long)]
        json: bool,
    },
}

fn main() -> ExitCode {
    let command = Command::parse();
    process::run("strongroom-auditd", || match command {
        Command::Init { folder, issuer, socket } => init(&Folder::at(folder), &issuer, &socket),
        Command::Serve { folder } => service::serve(&Folder::at(folder)),
        Command::Invite { folder, name, out } => invite(&Folder::at(folder), &name, &out),
        Command::Verify { folder, issuer, json } => verify(&Folder::at(folder), issuer, json),
    })
}

fn init(folder: &Folder, issuer: &PublicKey, socket: &Path) -> Result<()> {
    let identity = folder.create(issuer, socket)?;
    say(format_args!("Made the audit service's key, with fingerprint {}.", identity.public().fingerprint()))?;
    say(format_args!("Next, {}.", folder.0.how_to_get_certified()))
}

fn invite(folder: &Folder, name: &AccountName, out: &Path) -> Result<()> {
    let expires = auditors::invite(&folder.open_log(&folder.config()?)?, name, out)?;
    say(format_args!(
        "Wrote an invitation for {name} to {}. It works once, until {expires}.",
        out.display()
    ))?;
    say(format_args!("Pass it on privately, for `strongroom-audit enroll {name}`."))
}

fn verify(folder: &Folder, issuer: Option<PublicKey>, json: bool) -> Result<()> {
    let issuer = issuer.map_or_else(|| folder.config().map(|config| config.issuer), Ok)?;
    let head = verify::verify(folder.0.database(), &folder.0.site(&issuer)?)?;
    if json {
        return say_json(&json!({ "issuer": issuer, "records": head.records, "head": head.hash }));
    }
    say(format_args!("Trusted issuer: {issuer}"))?;
    say(format_args!("The log is intact: {} records, head {}", head.records, head.hash))
}
