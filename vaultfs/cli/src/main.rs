//! The researchers' command line.

mod account;
mod check;
mod history;
mod mount;
mod opened;
mod remote;
mod report;
mod snapshot;

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use strongroom_client::Home;
use strongroom_common::passphrase::PassphraseSource;
use strongroom_common::process;

/// glibc's allocator keeps what each thread frees for that thread, which doubles a mount's memory.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Encrypted vaults, mounted as folders
#[derive(Parser)]
#[command(name = "strongroom", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    passphrase: PassphraseSource,
}

#[derive(Subcommand)]
enum Command {
    /// Make an identity, pin a site, and ask it for an account
    Register(Box<account::Register>),
    /// Check the passphrase and the account, and keep a session for 12 hours
    Login,
    /// End the session that `login` kept; mounts have their own, and stay
    Logout,
    /// Change the passphrase of your identity
    Passphrase(account::ChangePassphrase),
    /// Show your account, your mounts and any audit events that are waiting
    Status,
    /// Mount a vault on an empty folder, and return when it is ready
    Mount(mount::Mount),
    /// Save everything, and unmount
    Unmount(mount::Unmount),
    /// Save and unmount all your vaults, forget their keys, and block their folders until the next mount
    Lock,
    /// Work on a whole vault
    #[command(subcommand)]
    Vault(check::Command),
    /// Keep earlier states of a vault, and bring files back from them
    #[command(subcommand)]
    Snapshot(snapshot::Command),
    /// The background half of `mount`
    #[command(hide = true)]
    Mounted(mount::Mount),
}

fn main() -> ExitCode {
    let Arguments { command, passphrase } = Arguments::parse();
    process::run("strongroom", || {
        // Saying that the log cannot be written would panic, and so end a mount on a full disk.
        let log = tracing_subscriber::fmt().log_internal_errors(false);
        log.with_writer(std::io::stderr).with_target(false).init();
        let home = Home::locate()?;
        match command {
            Command::Register(register) => register.run(&home, &passphrase),
            Command::Login => account::log_in(home, passphrase),
            Command::Logout => account::log_out(home, passphrase),
            Command::Passphrase(change) => change.run(&home, &passphrase),
            Command::Status => account::status(&home),
            Command::Mount(mount) => mount.launch(&home, &passphrase),
            Command::Unmount(unmount) => unmount.run(&home),
            Command::Lock => mount::lock(home, passphrase),
            Command::Vault(command) => command.run(&home, &passphrase),
            Command::Snapshot(command) => command.run(&home, &passphrase),
            Command::Mounted(mount) => mount.run_in_background(&home),
        }
    })
}
