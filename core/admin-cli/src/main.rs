//! The administrators' command line. It parses and prints, and `strongroom_admin` does the rest.

mod changes;
mod commands;
mod selection;

use std::process::ExitCode;

use clap::Parser;
use strongroom_admin::Admin;
use strongroom_terminal::passphrase::Credentials;
use strongroom_terminal::process;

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
struct Cli {
    admin: Admin,
    dry_run: bool,
    json: bool,
}

fn main() -> ExitCode {
    let Arguments { command, dry_run, json, credentials } = strongroom_terminal::manual::parse();
    process::run("strongroom-admin", || {
        command.run(&Cli {
            admin: Admin::open(strongroom_commands::locate_home()?, credentials.dialogue())?,
            dry_run,
            json,
        })
    })
}

#[test]
fn the_command_line_is_consistent() {
    <Arguments as clap::CommandFactory>::command().debug_assert();
}
