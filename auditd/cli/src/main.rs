//! The auditors' client.

mod account;
mod home;
mod query;
mod when;

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use strongroom_common::passphrase::PassphraseSource;
use strongroom_common::process::{self, say};

use crate::account::{Auditor, Enrolment};
use crate::home::Home;
use crate::query::Query;

/// Reads Strongroom's audit log
///
/// Its settings are in $STRONGROOM_HOME, else $XDG_CONFIG_HOME/strongroom, else ~/.config/strongroom.
#[derive(Parser)]
#[command(name = "strongroom-audit", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    passphrase: PassphraseSource,
}

#[derive(Subcommand)]
enum Command {
    /// Accept an invitation and set your password
    Enroll(Enrolment),
    /// Start a session
    Login,
    /// End the session
    Logout,
    /// Print every record that meets all the conditions, oldest first; logs in if it must
    Query(Query),
}

fn main() -> ExitCode {
    let Arguments { command, passphrase } = Arguments::parse();
    process::run("strongroom-audit", || {
        let home = Home::locate()?;
        match command {
            Command::Enroll(enrolment) => {
                let name = enrolment.complete(&home, &passphrase)?;
                say(format_args!("Enrolled {name}. Try `strongroom-audit query --since 1h`."))
            }
            Command::Login => {
                let auditor = Auditor::load(home)?;
                // Once its token is replaced, an earlier session could not be ended.
                auditor.logout()?;
                let session = auditor.login(&passphrase)?;
                say(format_args!("Logged in until {}.", session.expires))
            }
            Command::Logout => {
                let was_logged_in = Auditor::load(home)?.logout()?;
                say(if was_logged_in { "Logged out." } else { "You were not logged in." })
            }
            Command::Query(query) => query.run(&Auditor::load(home)?, &passphrase),
        }
    })
}
