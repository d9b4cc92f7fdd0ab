//! The command line of key ceremonies. It parses, prints and asks, and `strongroom_ceremony` does the rest.

mod bundle;
mod consent;
mod escrow;
mod invitation;
mod issuer;
mod keys;
mod passphrase;
mod records;
mod sign;
mod site;

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use strongroom_app::Launch;
use strongroom_ceremony_app::CeremonyApp;
use strongroom_commands::{Joining, locate_home};
use strongroom_terminal::passphrase::Credentials;
use strongroom_terminal::process;

/// Strongroom's key ceremonies. For a token, the passphrase is its PIN.
#[derive(Parser)]
#[command(name = "strongroom-ceremony", version)]
struct Arguments {
    #[command(subcommand)]
    role: Role,
    #[command(flatten, next_display_order = 900)]
    credentials: Credentials,
}

#[derive(Subcommand)]
enum Role {
    /// Do all of this in your browser, one step at a time
    App {
        #[command(flatten)]
        launch: Launch,
        #[command(flatten)]
        joining: Box<Joining>,
    },
    /// For the issuer, whose key everyone pins
    #[command(subcommand)]
    Issuer(issuer::Command),
    /// For the site-key admin
    #[command(subcommand)]
    Site(site::Command),
    /// For escrow users
    Escrow(escrow::Arguments),
    /// List and set up YubiKeys
    #[command(subcommand)]
    Token(strongroom_commands::token::Command),
    #[command(flatten)]
    Records(records::Command),
}

fn main() -> ExitCode {
    let Arguments { role, credentials } = strongroom_terminal::manual::parse();
    let passphrase = &credentials.passphrase;
    process::run("strongroom-ceremony", || match role {
        Role::App { launch, joining } => launch
            .run(passphrase.file(), |tasks| Ok(CeremonyApp::new(locate_home()?, tasks, joining.at_hand()?))),
        Role::Issuer(command) => command.run(passphrase),
        Role::Site(command) => command.run(passphrase),
        Role::Escrow(arguments) => arguments.run(passphrase),
        Role::Token(command) => command.run(passphrase),
        Role::Records(command) => command.run(&credentials),
    })
}

#[test]
fn the_command_line_is_consistent() {
    <Arguments as clap::CommandFactory>::command().debug_assert();
}
