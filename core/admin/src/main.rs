//! The administrators' command line.

mod order;
mod user;

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use strongroom_client::{Client, Home};
use strongroom_common::passphrase::PassphraseSource;
use strongroom_common::process;

/// Administers a Strongroom site, as the account that `strongroom register` set up
#[derive(Parser)]
#[command(name = "strongroom-admin", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    passphrase: PassphraseSource,
}

#[derive(Subcommand)]
enum Command {
    /// Look at and activate accounts
    #[command(subcommand)]
    User(user::Command),
    /// Carry out what the site key has signed
    #[command(subcommand)]
    Order(order::Command),
}

fn main() -> ExitCode {
    let Arguments { command, passphrase } = Arguments::parse();
    process::run("strongroom-admin", || {
        let client = Client::at_home(Home::locate()?, passphrase)?;
        match command {
            Command::User(command) => command.run(&client),
            Command::Order(command) => command.run(&client),
        }
    })
}
