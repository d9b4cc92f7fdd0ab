//! The researchers' command line.

mod account;
mod check;
mod colleague;
mod declassify;
mod doctor;
mod found;
mod group;
mod history;
mod mount;
mod opened;
mod output;
mod recover;
mod rekey;
mod remote;
mod report;
mod share;
mod snapshot;
mod totp;
mod vault;
mod window;

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use strongroom_client::{Credentials, Home};
use strongroom_common::{Result, passphrase, process};

/// It gives an idle mount's memory back to the kernel. glibc's and mimalloc keep it for each thread.
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// Encrypted vaults, mounted as folders
#[derive(Parser)]
#[command(name = "strongroom", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten, next_display_order = 900)]
    credentials: Credentials,
    /// Ask, and show any failure, in a window instead of the terminal
    #[arg(long, global = true, display_order = 910)]
    pinentry: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Make an identity, pin a site, and ask it for an account
    Register(Box<account::Register>),
    /// Check the passphrase and the account, and keep a session for 12 hours
    Login,
    /// End the session that `login` kept; mounts have their own, and stay
    Logout,
    /// Change the passphrase of your identity, or lock it to a YubiKey
    Passphrase(account::ChangePassphrase),
    /// List YubiKeys, and set one up
    #[command(subcommand)]
    Token(strongroom_token::Command),
    /// Set up or remove your second factor
    #[command(subcommand)]
    Totp(totp::Command),
    /// Get your vaults back after losing your identity or its passphrase, if it was escrowed
    #[command(subcommand)]
    Recover(recover::Command),
    /// Show your account, your mounts and any audit events that are waiting
    Status,
    /// Check FUSE, pcscd, the clock, the pins and the services, and say how to mend each
    Doctor(Box<doctor::Doctor>),
    /// Unlock a vault through a window, mount it under ~/Vaults, and show it in the file manager
    Open(mount::Open),
    /// Mount a vault on an empty folder, and return when it is ready
    Mount(mount::Mount),
    /// Save everything, and unmount
    Unmount(mount::Unmount),
    /// Save and unmount all your vaults, forget their keys, and block their folders until the next mount
    Lock,
    /// Make, list, tag and check vaults
    #[command(subcommand)]
    Vault(vault::Command),
    /// Work in one vault with others
    #[command(subcommand)]
    Group(group::Command),
    /// Give a colleague a read-only copy of one file or folder
    Share(share::Share),
    /// List, check and drop the keys that you have pinned
    #[command(subcommand)]
    Colleague(colleague::Command),
    /// As a project's manager, copy files out of a tagged vault, on the record
    Declassify(declassify::Declassify),
    /// Keep earlier states of a vault, and bring files back from them
    #[command(subcommand)]
    Snapshot(snapshot::Command),
    /// The background half of `mount`
    #[command(hide = true)]
    Mounted(mount::Mount),
}

fn main() -> ExitCode {
    let Arguments { command, credentials, pinentry } = strongroom_common::manual::parse();
    process::run("strongroom", || {
        // Saying that the log cannot be written would panic, and so end a mount on a full disk.
        let log = tracing_subscriber::fmt().log_internal_errors(false);
        log.with_writer(std::io::stderr).with_target(false).init();
        if !pinentry && !matches!(command, Command::Open(_)) {
            return run(command, credentials);
        }
        passphrase::ask_through(window::ask);
        run(command, credentials).inspect_err(window::show_failure)
    })
}

fn run(command: Command, credentials: Credentials) -> Result<()> {
    let home = Home::locate()?;
    match command {
        Command::Register(register) => register.run(&home, &credentials.passphrase),
        Command::Login => account::log_in(home, credentials),
        Command::Logout => account::log_out(home, credentials),
        Command::Passphrase(change) => change.run(&home, &credentials.passphrase),
        Command::Token(command) => command.run(&credentials.passphrase),
        Command::Totp(command) => command.run(home, credentials),
        Command::Declassify(declassify) => declassify.run(&home, &credentials),
        Command::Recover(command) => command.run(&home, &credentials),
        Command::Status => account::status(&home),
        Command::Doctor(doctor) => doctor.run(&home),
        Command::Open(open) => open.run(&home, &credentials),
        Command::Mount(mount) => mount.launch(&home, &credentials),
        Command::Unmount(unmount) => unmount.run(&home),
        Command::Lock => mount::lock(home, credentials),
        Command::Vault(command) => command.run(&home, &credentials),
        Command::Group(command) => command.run(&home, &credentials),
        Command::Share(share) => share.run(&home, &credentials),
        Command::Colleague(command) => command.run(&home, &credentials),
        Command::Snapshot(command) => command.run(&home, &credentials),
        Command::Mounted(mount) => mount.run_in_background(&home),
    }
}
