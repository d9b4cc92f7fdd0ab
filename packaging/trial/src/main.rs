//! A whole site in one folder. It only runs the other programs' public commands.

mod apps;
mod auditor;
mod daemons;
mod folder;
mod founding;
mod image;
mod lifecycle;
mod programs;
mod recovery;
mod vm_host;
mod vms;

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use strongroom_common::{AccountName, Context, Result};
use strongroom_terminal::process;

use crate::folder::Trial;

/// A whole Strongroom site in one folder, to try it out. It is not for real data.
#[derive(Parser)]
#[command(name = "strongroom-trial", version)]
enum Command {
    /// Make the site if it is new, start it, and mount researcher1's vault
    Up {
        /// The trial's folder
        dir: PathBuf,
        /// Let other Unix users into the mounted folder
        #[arg(long)]
        allow_other: bool,
        #[command(flatten)]
        vms: vms::Options,
    },
    /// Make the site if it is new, and start nothing
    Found {
        /// The trial's folder
        dir: PathBuf,
    },
    /// Unmount and stop the site; its data stays
    Down {
        /// The trial's folder
        dir: PathBuf,
    },
    /// Start the app that suits an account, in the background, and print its one-use address
    App {
        /// The trial's folder
        dir: PathBuf,
        /// One of the accounts that `as` takes, or a new name for the first run
        account: AccountName,
    },
    /// Print the audit console's address, and the auditor's password and one-time code
    Console {
        /// The trial's folder
        dir: PathBuf,
    },
    /// Lose an account's key, and play its whole recovery with the real programs
    Recovery {
        /// The trial's folder
        dir: PathBuf,
        /// researcher1 or researcher2
        account: AccountName,
    },
    /// Run a command as one of the trial's accounts, with no prompts
    As {
        /// The trial's folder
        dir: PathBuf,
        /// superadmin, admin, subadmin, researcher1, researcher2, auditor, sitekey, or escrow-a1 to escrow-c3
        account: AccountName,
        /// The command and its arguments
        #[arg(last = true, required = true)]
        command: Vec<OsString>,
    },
}

fn main() -> ExitCode {
    let command = Command::parse();
    process::run("strongroom-trial", || match command {
        Command::Up { dir, allow_other, vms } => {
            lifecycle::up(&Trial::new_or_existing(&dir)?, allow_other, vms)
        }
        Command::Found { dir } => lifecycle::found(&Trial::new_or_existing(&dir)?),
        Command::Down { dir } => lifecycle::down(&Trial::existing(&dir)?),
        Command::App { dir, account } => apps::start(&Trial::existing(&dir)?, &account),
        Command::Console { dir } => auditor::introduce_console(&Trial::existing(&dir)?),
        Command::Recovery { dir, account } => recovery::play(&Trial::existing(&dir)?, &account),
        Command::As { dir, account, command } => run_as(&Trial::existing(&dir)?, &account, &command),
    })
}

fn run_as(trial: &Trial, account: &AccountName, words: &[OsString]) -> Result<()> {
    let (program, arguments) = words.split_first().expect("clap requires a command");
    trial.check_account(account)?;
    let error = programs::as_account(trial, account.as_str(), program)?.args(arguments).exec();
    Err(error).context(|| format!("cannot run {}", program.display()))
}
