//! The administrators' command line. It parses and prints, and `strongroom_admin` does the rest.

mod changes;
mod commands;
mod selection;

use std::process::ExitCode;

use clap::Parser;
use strongroom_admin::Admin;
use strongroom_admin_app::AdminApp;
use strongroom_app::Launch;
use strongroom_common::FailureKind;
use strongroom_terminal::passphrase::Credentials;
use strongroom_terminal::process;

/// Administers a Strongroom site, as the account that `strongroom register` set up
#[derive(Parser)]
#[command(name = "strongroom-admin", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// Say what would change or be refused, and change nothing
    #[arg(long, global = true, display_order = 900)]
    dry_run: bool,
    /// Print JSON, one object a line
    #[arg(long, global = true, display_order = 900)]
    json: bool,
    #[command(flatten, next_display_order = 901)]
    credentials: Credentials,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Do all of this in your browser, with no command line
    App(Launch),
    #[command(flatten)]
    Other(Box<commands::Command>),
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
        let home = strongroom_commands::locate_home()?;
        match command {
            Command::App(_) if dry_run => {
                Err(FailureKind::Usage.because("the app has no dry run; it previews each change"))
            }
            Command::App(launch) => {
                launch.run(credentials.passphrase.file(), |tasks| Ok(AdminApp::new(home, tasks)))
            }
            Command::Other(command) => {
                command.run(&Cli { admin: Admin::open(home, credentials.dialogue())?, dry_run, json })
            }
        }
    })
}

#[test]
fn the_command_line_is_consistent() {
    <Arguments as clap::CommandFactory>::command().debug_assert();
}
