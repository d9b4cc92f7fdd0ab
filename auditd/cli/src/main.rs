//! The auditors' client.

mod access;
mod account;
mod alerts;
mod home;
mod proof;
mod query;
mod report;
mod witness;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use strongroom_terminal::passphrase::PassphraseSource;
use strongroom_terminal::process::{self, say};

use crate::account::{Auditor, Enrolment};
use crate::home::Home;

/// Reads Strongroom's audit log
///
/// Its settings are in $STRONGROOM_HOME, else $XDG_CONFIG_HOME/strongroom, else ~/.config/strongroom.
#[derive(Parser)]
#[command(name = "strongroom-audit", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten, next_display_order = 900)]
    secrets: Secrets,
}

/// Where the auditor's secrets come from.
#[derive(Clone, clap::Args)]
struct Secrets {
    #[command(flatten)]
    passphrase: PassphraseSource,
    /// Read the one-time code, if one is needed, from FILE instead of asking ('-' is standard input)
    #[arg(long, value_name = "FILE", env = "STRONGROOM_CODE_FILE", global = true)]
    code_file: Option<PathBuf>,
    /// Read with the API token in FILE, and so without logging in
    #[arg(long, value_name = "FILE", env = "STRONGROOM_AUDIT_TOKEN_FILE", global = true)]
    token_file: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Command {
    /// Accept an invitation, and set your password and your authenticator
    Enroll(Box<Enrolment>),
    /// Start a session; other commands do so if they must
    Login,
    /// End the session
    Logout,
    /// Print every record that meets all the conditions, oldest first
    Query(query::Query),
    /// Write those records to a file, as JSON Lines or CSV
    Export(query::Export),
    /// Write those records to a bundle that anyone can verify offline
    Evidence(proof::MakeBundle),
    /// Check a bundle; this needs no account and no service
    VerifyEvidence(Box<proof::VerifyBundle>),
    /// Print the log's signed checkpoint, if it extends the last one seen here
    Checkpoint(proof::ShowCheckpoint),
    /// Keep checking, from any host, that the log only grows; exit with 4 when it does not
    Witness(Box<witness::Watch>),
    /// Sum up a period
    Report(report::Report),
    /// List alerts
    Alerts(alerts::List),
    /// Say that alerts have been dealt with
    Acknowledge(alerts::Settle),
    /// List, invite and remove auditors
    #[command(subcommand)]
    Auditor(access::AuditorCommand),
    /// List, make and revoke API tokens, which only read
    #[command(subcommand)]
    Token(access::TokenCommand),
}

fn main() -> ExitCode {
    let Arguments { command, secrets } = strongroom_terminal::manual::parse();
    process::run("strongroom-audit", || {
        let auditor = || Auditor::load(Home::locate()?, secrets.clone());
        match command {
            Command::Enroll(enrolment) => enrolment.complete(&Home::locate()?, &secrets),
            Command::Login => {
                let auditor = auditor()?;
                // Once its token is replaced, an earlier session could not be ended.
                auditor.logout()?;
                auditor.watching(|| say(format_args!("Logged in until {}.", auditor.login()?.expires)))
            }
            Command::Logout => {
                say(if auditor()?.logout()? { "Logged out." } else { "You were not logged in." })
            }
            Command::Query(query) => query.run(&auditor()?),
            Command::Export(export) => export.run(&auditor()?),
            Command::Evidence(bundle) => bundle.run(&auditor()?),
            Command::VerifyEvidence(bundle) => bundle.run(),
            Command::Checkpoint(checkpoint) => checkpoint.run(&auditor()?),
            Command::Witness(watch) => watch.run(&secrets),
            Command::Report(report) => report.run(&auditor()?),
            Command::Alerts(list) => list.run(&auditor()?),
            Command::Acknowledge(settle) => {
                auditor().and_then(|auditor| auditor.watching(|| settle.run(&auditor)))
            }
            Command::Auditor(command) => {
                auditor().and_then(|auditor| auditor.watching(|| command.run(&auditor)))
            }
            Command::Token(command) => {
                auditor().and_then(|auditor| auditor.watching(|| command.run(&auditor)))
            }
        }
    })
}

#[test]
fn the_command_line_is_consistent() {
    <Arguments as clap::CommandFactory>::command().debug_assert();
}
