//! The audit service's command line. It alone parses arguments, prints and handles signals.

mod setup;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;
use serde_json::json;
use strongroom_audit_protocol::DEFAULT_SOCKET;
use strongroom_auditd::{Backup, DEFAULT_CONSOLE, FirstSettings, Folder, Verified};
use strongroom_common::{AccountName, Result};
use strongroom_daemon::{Shutdown, start_logging};
use strongroom_keys::PublicKey;
use strongroom_terminal::process::{self, say, say_json};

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
        #[arg(default_value = strongroom_daemon::setup::AUDIT_FOLDER)]
        folder: PathBuf,
    },
    /// Make the service's folder, with its key, its config and an empty log
    Init {
        /// The folder to make
        folder: PathBuf,
        #[command(flatten)]
        settings: Box<InitOptions>,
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

/// What `init` takes, and `setup` asks for.
#[derive(clap::Args)]
struct InitOptions {
    /// The issuer's public key, to which the site's certificates must lead
    #[arg(long, value_name = "KEY")]
    issuer: PublicKey,
    /// Where to listen; a relative path starts at FOLDER
    #[arg(long, value_name = "PATH", default_value = DEFAULT_SOCKET)]
    socket: PathBuf,
    /// Where to listen for other hosts, under TLS
    #[arg(long, value_name = "ADDRESS:PORT")]
    listen: Option<SocketAddr>,
    /// Where the web console listens; with port 0, FOLDER/console.url tells which was chosen
    #[arg(long, value_name = "ADDRESS:PORT", default_value = DEFAULT_CONSOLE)]
    console: SocketAddr,
    /// Where to serve /health and /metrics
    #[arg(long, value_name = "ADDRESS:PORT")]
    monitor: Option<SocketAddr>,
    /// Let FOLDER be on NFS or the like, where SQLite can lose data
    #[arg(long)]
    allow_network_disk: bool,
}

fn main() -> ExitCode {
    let command = strongroom_terminal::manual::parse();
    process::run("strongroom-auditd", || match command {
        Command::Setup { folder } => setup::guide(&Folder::at(folder)),
        Command::Init { folder, settings } => init(&Folder::at(folder), *settings),
        Command::Serve { folder } => serve(&Folder::at(folder)),
        Command::Invite { folder, name, out, admin } => invite(&Folder::at(folder), &name, &out, admin),
        Command::Backup { folder, destination } => back_up(&Folder::at(folder), &destination),
        Command::Verify { folder, issuer, checkpoint, json } => {
            verify(&Folder::at(folder), issuer, &checkpoint, json)
        }
    })
}

fn init(folder: &Folder, options: InitOptions) -> Result<()> {
    let InitOptions { issuer, socket, listen, console, monitor, allow_network_disk } = options;
    let identity =
        folder.create(&FirstSettings { issuer, socket, listen, console, monitor, allow_network_disk })?;
    say(format_args!("Made the audit service's key, with fingerprint {}.", identity.public().fingerprint()))?;
    say(format_args!("Next, {}.", folder.common().how_to_get_certified()))
}

fn serve(folder: &Folder) -> Result<()> {
    start_logging();
    // A service that had lost the thread which raises its alerts would look well.
    process::abort_on_panic();
    strongroom_auditd::serve(folder, Shutdown::on_signal())
}

fn invite(folder: &Folder, name: &AccountName, out: &Path, admin: bool) -> Result<()> {
    let expires = strongroom_auditd::invite(folder, name, admin, out)?;
    say(format_args!(
        "Wrote an invitation for {name} to {}. It works once, until {expires}.",
        out.display()
    ))?;
    say(format_args!(
        "Pass it on privately, for the console's enrolment page or `strongroom-audit enroll {name}`."
    ))
}

fn back_up(folder: &Folder, destination: &Path) -> Result<()> {
    let Backup { records, left_out } = strongroom_auditd::back_up(folder, destination)?;
    say(format_args!("Copied {records} records to {}, and verified the copy.", destination.display()))?;
    left_out.iter().try_for_each(|file| {
        say(format_args!("It lacks {}, which is outside the folder.", file.display()))
    })?;
    say("It holds the service's key, and every path in the log. Guard it as you guard the service's folder.")
}

fn verify(folder: &Folder, issuer: Option<PublicKey>, checkpoints: &[PathBuf], json: bool) -> Result<()> {
    let Verified { issuer, records, head, extends } = strongroom_auditd::verify(folder, issuer, checkpoints)?;
    if json {
        return say_json(&json!({ "issuer": issuer, "records": records, "head": head }));
    }
    say(format_args!("Trusted issuer: {issuer}"))?;
    say(format_args!("The log is intact: {records} records, head {head}"))?;
    match extends {
        Some(size) => say(format_args!("It extends the checkpoint of {size} records.")),
        None => say("Only a --checkpoint shows that it was not cut or rewritten with the service's own key."),
    }
}
