//! The researchers' command line.

mod account;
mod app;
mod check;
mod colleague;
mod courier;
mod declassify;
mod delegation;
mod doctor;
mod group;
mod mount;
mod open;
mod recover;
mod rekey;
mod run;
mod share;
mod signals;
mod snapshot;
mod status;
mod terminal;
mod totp;
mod unmount;
mod vault;
mod vm;

use std::process::ExitCode;
use std::sync::Arc;

use clap::{Parser, Subcommand};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use strongroom_commands::window;
use strongroom_common::{Failure, Result};
use strongroom_mount::{MountLink, Mounts};
use strongroom_researcher::{Researcher, warn_of};
use strongroom_terminal::passphrase::Credentials;
use strongroom_terminal::{passphrase, process};

use crate::terminal::Terminal;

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
    /// Do all of this in your browser, with no command line
    App(Box<app::App>),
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
    Token(strongroom_commands::token::Command),
    /// Set up or remove your second factor
    #[command(subcommand)]
    Totp(totp::Command),
    /// Get your vaults back after losing your identity or its passphrase, if it was escrowed
    #[command(subcommand)]
    Recover(recover::Command),
    /// Show your account, your mounts and any audit events that are waiting
    Status,
    /// Check FUSE, pcscd, your mounts, the clock, the pins and the services, and say how to mend each
    Doctor(Box<doctor::Doctor>),
    /// Unlock a vault through a window, mount it under ~/Vaults, and show it in the file manager
    Open(open::Open),
    /// Mount a vault on an empty folder, and return when it is ready
    Mount(mount::Mount),
    /// Mount a vault, run a command, then save and unmount; the command never runs without the vault
    Run(run::Run),
    /// Save everything, unmount, and leave the folder read-only
    Unmount(unmount::Unmount),
    /// Save and unmount all your vaults, end commands that have one open, and block the folders until the next mount
    Lock,
    /// Make, list, tag and check vaults
    #[command(subcommand)]
    Vault(vault::Command),
    /// Work in one vault with others
    #[command(subcommand)]
    Group(group::Command),
    /// Give a colleague a read-only copy of one file or folder
    Share(share::Share),
    /// Let another machine, such as a cluster's, work in one vault for a time without your identity
    Delegate(delegation::Delegate),
    /// List and revoke delegations, or get ready to receive one
    #[command(subcommand)]
    Delegation(delegation::Command),
    /// Work in a virtual machine that has no network, with vaults as its drives
    #[command(subcommand)]
    Vm(Box<vm::Command>),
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
    /// Deliver the audit events that wait in a Strongroom folder, however long that takes
    #[command(hide = true)]
    Courier {
        /// Only for `ps` to show
        folder: std::path::PathBuf,
    },
}

fn main() -> ExitCode {
    let Arguments { command, credentials, pinentry } = strongroom_terminal::manual::parse();
    process::run("strongroom", || {
        // Saying that the log cannot be written would panic, and so end a mount on a full disk.
        let log = tracing_subscriber::fmt().log_internal_errors(false);
        log.with_writer(std::io::stderr).with_target(false).init();
        let is_open = matches!(command, Command::Open(_));
        if !is_open {
            raise_open_file_limit();
        }
        if !pinentry && !is_open {
            return run(command, credentials);
        }
        passphrase::ask_through(window::ask);
        run(command, credentials).inspect_err(window::show_failure)
    })
}

/// An open vault keeps more of the packs that it is lent if it may. The file manager that `open` starts should not inherit this.
fn raise_open_file_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    // If it is refused, fewer are kept.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

/// Ends a command that `strongroom lock` has halted, and that is still waiting for a person or a service.
fn exit(failure: &Failure) {
    process::note(format_args!("strongroom: {failure}"));
    std::process::exit(failure.kind().exit_code().into())
}

fn run(command: Command, credentials: Credentials) -> Result<()> {
    let (home, terminal) = (strongroom_commands::locate_home()?, Arc::new(Terminal::new(credentials)));
    let researcher = Researcher::new(home, terminal.clone(), Arc::new(MountLink::new(exit)));
    let is_courier = matches!(command, Command::Courier { .. });
    let outcome = dispatch(command, &researcher, &terminal);
    terminal.clear_progress();
    if !is_courier {
        warn_of(courier::start_if_needed(&researcher));
    }
    outcome
}

fn dispatch(command: Command, researcher: &Researcher, terminal: &Terminal) -> Result<()> {
    match command {
        Command::App(app) => app.run(&terminal.credentials),
        Command::Register(register) => register.run(researcher),
        Command::Login => account::log_in(researcher),
        Command::Logout => account::log_out(researcher),
        Command::Passphrase(change) => change.run(researcher),
        Command::Token(command) => command.run(&terminal.credentials.passphrase),
        Command::Totp(command) => command.run(researcher),
        Command::Declassify(declassify) => declassify.run(researcher),
        Command::Recover(command) => command.run(researcher),
        Command::Status => status::show(researcher),
        Command::Doctor(doctor) => doctor.run(researcher),
        Command::Open(open) => open.run(Mounts::of(researcher), &terminal.credentials),
        Command::Mount(mount) => mount.run(Mounts::of(researcher)),
        Command::Run(run) => run.run(researcher),
        Command::Delegate(delegate) => delegate.run(researcher),
        Command::Delegation(command) => command.run(researcher),
        Command::Vm(command) => command.run(researcher),
        Command::Unmount(unmount) => unmount.run(researcher),
        Command::Lock => unmount::lock(researcher),
        Command::Vault(command) => command.run(researcher, terminal),
        Command::Group(command) => command.run(researcher),
        Command::Share(share) => share.run(researcher, terminal),
        Command::Colleague(command) => command.run(researcher),
        Command::Snapshot(command) => command.run(researcher),
        Command::Mounted(mount) => mount.run_in_background(Mounts::of(researcher)),
        Command::Courier { .. } => courier::run(researcher),
    }
}
