//! `strongroom-admin escrow`.

use std::path::PathBuf;

use strongroom_api::escrow::{Act, Certificates, Oversight, Status};
use strongroom_api::routes;
use strongroom_client::escrow::{choose_order, print_status, put_transcript};
use strongroom_client::{Call, Home, ListOptions, Method};
use strongroom_common::process::{say, say_json};
use strongroom_common::{AccountName, FailureKind, Remark, Result};
use strongroom_keys::{Order, Signed, Site};

use crate::Admin;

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
    pub(super) fn run(self, admin: &Admin) -> Result<()> {
        let client = &admin.client;
        match self {
            Self::Status => print_status(&admin.escrow_status()?, admin.json),
            Self::List(options) => options.print_from(admin.json, |query| {
                client.call(Method::POST, routes::ESCROWS, |call| call.json(&query).receive_json())
            }),
            Self::Remove { account, reason } => {
                admin.oversee(Act::Remove { account: account.clone(), reason })?;
                if admin.json {
                    return say_json(&serde_json::json!({ "account": account }));
                }
                say(format_args!("Removed {account}'s escrow. Backups of the registry still hold it."))
            }
            Self::Transcript { order, out } => {
                let path = routes::fill(
                    routes::TRANSCRIPT,
                    &[&choose_order(Some(&order), || admin.escrow_status(), |_| true)?],
                );
                put_transcript(
                    &client.call(Method::GET, &path, Call::receive_json)?,
                    &admin.certificates()?.0,
                    out.as_deref(),
                )
            }
        }
    }
}

impl Admin {
    pub(super) fn escrow_status(&self) -> Result<Status> {
        self.client.call(Method::GET, routes::ESCROW_STATUS, Call::receive_json)
    }

    /// The site under its newest key, and the order for its roster, unchecked.
    pub(super) fn certificates(&self) -> Result<(Site, Option<Signed<Order>>)> {
        let Certificates { site, roster } =
            self.client.call(Method::GET, routes::CERTIFICATES, Call::receive_json)?;
        Ok((Home::locate()?.follow_site(&self.client.profile().site, &site)?, roster))
    }

    pub(super) fn check_not_a_dry_run(&self) -> Result<()> {
        if self.dry_run {
            Err(FailureKind::Usage.because("orders and escrows have no dry run; nothing was sent"))
        } else {
            Ok(())
        }
    }

    pub(super) fn oversee(&self, act: Act) -> Result<()> {
        self.check_not_a_dry_run()?;
        let signed = self.client.sign_fresh(|id, expires| Oversight { id, expires, act })?;
        self.client.call(Method::POST, routes::OVERSIGHT, |call| call.json(&signed).send())
    }
}
