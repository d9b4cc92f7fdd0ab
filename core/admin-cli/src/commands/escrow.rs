//! `strongroom-admin escrow`.

use std::path::PathBuf;

use strongroom_admin::Intervention;
use strongroom_commands::ListOptions;
use strongroom_commands::escrow::{print_status, put_transcript};
use strongroom_common::{AccountName, Remark, Result};
use strongroom_terminal::process::{say, say_json};

use crate::Cli;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Show where the groups and every ceremony stand, and whom each waits for
    Status,
    /// List who is escrowed; `user escrow` asks for that
    List(ListOptions),
    /// Delete an account's escrow and its shares; its key can then not be recovered
    Remove {
        account: AccountName,
        /// Why, for the audit log
        #[arg(long)]
        reason: Remark,
    },
    /// Let in again a key that was reported lost and is safe, once its order is cancelled or has expired
    Readmit {
        account: AccountName,
        /// Why, for the audit log and the transcript
        #[arg(long)]
        reason: Remark,
    },
    /// Print the signed transcript of an order's ceremony
    Transcript {
        /// The order's id, or its start
        order: String,
        /// Write it to this new file
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
    },
}

impl Command {
    pub(super) fn run(self, cli: &Cli) -> Result<()> {
        let admin = &cli.admin;
        let intervene = |intervention: Intervention, account: &AccountName, done: String| {
            cli.check_not_a_dry_run()?;
            intervention.approve()?;
            if cli.json { say_json(&serde_json::json!({ "account": account })) } else { say(done) }
        };
        match self {
            Self::Status => print_status(&admin.escrow_status()?, cli.json),
            Self::List(options) => options.print_from(cli.json, |query| admin.list_escrows(&query)),
            Self::Remove { account, reason } => {
                let done = format!("Removed {account}'s escrow. Backups of the registry still hold it.");
                intervene(admin.prepare_escrow_removal(account.clone(), reason), &account, done)
            }
            Self::Readmit { account, reason } => {
                let done = format!("No order shuts out {account}'s key any longer.");
                intervene(admin.prepare_readmission(account.clone(), reason), &account, done)
            }
            Self::Transcript { order, out } => {
                let transcript = admin.transcript(admin.find_order(&order)?)?;
                put_transcript(transcript.envelope(), transcript.site(), out.as_deref())
            }
        }
    }
}
