//! The administrators' command line.

mod commands;
mod plan;
mod roster;
mod selection;

use std::process::ExitCode;

use clap::Parser;
use strongroom_client::{Client, Credentials, Home};
use strongroom_common::process;

#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub use self::roster::fuzz_roster;

/// Administers a Strongroom site, as the account that `strongroom register` set up
#[derive(Parser)]
#[command(name = "strongroom-admin", version)]
struct Arguments {
    #[command(subcommand)]
    command: commands::Command,
    /// Say what would change or be refused, and change nothing
    #[arg(long, global = true, display_order = 900)]
    dry_run: bool,
    /// Print JSON, one object a line
    #[arg(long, global = true, display_order = 900)]
    json: bool,
    #[command(flatten, next_display_order = 901)]
    credentials: Credentials,
}

/// What every command works with.
struct Admin {
    client: Client,
    dry_run: bool,
    json: bool,
}

/// The whole program.
pub fn main() -> ExitCode {
    let Arguments { command, dry_run, json, credentials } = strongroom_common::manual::parse();
    process::run("strongroom-admin", || {
        command.run(&Admin { client: Client::at_home(Home::locate()?, credentials)?, dry_run, json })
    })
}

#[test]
fn the_command_line_is_consistent() {
    <Arguments as clap::CommandFactory>::command().debug_assert();
}
