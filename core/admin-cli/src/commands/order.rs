//! `strongroom-admin order`.

use std::path::{Path, PathBuf};

use strongroom_admin::Executed;
use strongroom_commands::escrow::{print_ceremony, print_group};
use strongroom_common::{Context, RandomId, Remark, Result, text};
use strongroom_keys::{Order, Signed};
use strongroom_local::files;
use strongroom_terminal::process::{say, say_json};

use super::request;
use crate::Cli;

const MAX_ORDER_BYTES: usize = 256 << 10;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Draw up an order for the site-key admin to sign
    #[command(subcommand)]
    Request(Box<request::Command>),
    /// Have the main service check a signed order and carry it out
    Execute {
        /// The order, from the site-key admin
        file: PathBuf,
    },
    /// Stop an order that is under way, or end a lawful access
    Cancel {
        /// The order's id, or its start
        order: String,
        /// Why, for the audit log and the transcript
        #[arg(long)]
        reason: Remark,
    },
}

impl Command {
    pub(super) fn run(self, cli: &Cli) -> Result<()> {
        cli.check_not_a_dry_run()?;
        match self {
            Self::Request(request) => request.run(cli),
            Self::Execute { file } => execute(cli, &file),
            Self::Cancel { order, reason } => cancel(cli, cli.admin.find_order(&order)?, reason),
        }
    }
}

fn cancel(cli: &Cli, id: RandomId, reason: Remark) -> Result<()> {
    cli.admin.prepare_cancellation(id, reason).approve()?;
    if cli.json {
        return say_json(&serde_json::json!({ "id": id }));
    }
    say(format_args!("Cancelled order {id}. Any shares that were released for it are deleted."))?;
    let ceremonies = cli.admin.escrow_status()?.ceremonies.into_iter().filter(|ceremony| ceremony.id == id);
    ceremonies
        .flat_map(|ceremony| ceremony.waits_for)
        .try_for_each(|whom| say(format_args!("The key stays shut out. It waits for {whom}.")))
}

fn execute(cli: &Cli, file: &Path) -> Result<()> {
    let bytes = files::read(file, MAX_ORDER_BYTES)?;
    let signed = text::decode(&bytes).and_then(|text| Signed::<Order>::from_json(text.as_bytes()));
    let signed = signed.context(|| format!("cannot use {}", file.display()))?;
    match cli.admin.prepare_execution(signed).approve()? {
        Executed::FirstSuperAdmin(made) if cli.json => say_json(&made),
        Executed::FirstSuperAdmin(made) => {
            say(format_args!("{} is now {} and {}.", made.name, made.role, made.state))
        }
        Executed::Escrow { ceremony, .. } if cli.json => ceremony.iter().try_for_each(say_json),
        Executed::Escrow { ceremony, groups } => {
            ceremony.as_deref().map_or(Ok(()), print_ceremony)?;
            groups.iter().try_for_each(print_group)
        }
    }
}
