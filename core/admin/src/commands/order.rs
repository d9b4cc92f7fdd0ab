//! `strongroom-admin order`.

use std::path::{Path, PathBuf};

use strongroom_api::escrow::Act;
use strongroom_api::{Standing, routes};
use strongroom_client::Method;
use strongroom_client::escrow::{choose_order, print_ceremony, print_group};
use strongroom_common::process::{say, say_json};
use strongroom_common::{Context, Remark, Result, files, text};
use strongroom_keys::{Instruction, Order, Signed};

use super::request;
use crate::Admin;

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
    pub(super) fn run(self, admin: &Admin) -> Result<()> {
        admin.check_not_a_dry_run()?;
        match self {
            Self::Request(request) => request.run(admin),
            Self::Execute { file } => execute(admin, &file),
            Self::Cancel { order, reason } => {
                let id = choose_order(Some(&order), || admin.escrow_status(), |_| true)?;
                admin.oversee(Act::Cancel { order: id, reason })?;
                if admin.json {
                    return say_json(&serde_json::json!({ "id": id }));
                }
                say(format_args!("Cancelled order {id}. Any shares that were released for it are deleted."))
            }
        }
    }
}

/// Any envelope is sent, since judging it is the service's part, and so is recording a false one.
fn execute(admin: &Admin, file: &Path) -> Result<()> {
    let bytes = files::read(file, MAX_ORDER_BYTES)?;
    let signed = text::decode(&bytes).and_then(|text| Signed::<Order>::from_json(text.as_bytes()));
    let signed = signed.context(|| format!("cannot use {}", file.display()))?;
    if let Ok(Order { instruction: Instruction::FirstSuperAdmin { .. }, .. }) = signed.unverified() {
        // They cannot log in before it has run.
        let made: Standing =
            admin.client.anonymous(Method::POST, routes::ORDERS).json(&signed).receive_json()?;
        return if admin.json {
            say_json(&made)
        } else {
            say(format_args!("{} is now {} and {}.", made.name, made.role, made.state))
        };
    }
    admin.oversee(Act::Execute(signed.clone()))?;
    let (order, status) = (signed.unverified()?, admin.escrow_status()?);
    let mut ceremony = status.ceremonies.iter().filter(|ceremony| ceremony.id == order.id);
    if admin.json {
        return ceremony.try_for_each(say_json);
    }
    ceremony.try_for_each(print_ceremony)?;
    status.groups.iter().filter(|_| order.roster().is_some()).try_for_each(print_group)
}
