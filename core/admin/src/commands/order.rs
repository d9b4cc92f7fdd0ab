//! `strongroom-admin order`.

use std::path::PathBuf;

use strongroom_api::{Standing, routes};
use strongroom_client::Method;
use strongroom_common::process::{say, say_json};
use strongroom_common::{FailureKind, Result};
use strongroom_keys::{Order, Signed};

use crate::Admin;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Have the main service check an order and carry it out
    Execute {
        /// The order, from `strongroom-ceremony site order`
        file: PathBuf,
    },
}

impl Command {
    pub(super) fn run(self, admin: &Admin) -> Result<()> {
        let Self::Execute { file } = self;
        if admin.dry_run {
            return Err(FailureKind::Usage.because("an order has no dry run; nothing was sent"));
        }
        let order = Signed::<Order>::load(&file)?;
        // The only order appoints the first super-admin, who cannot log in before it has run.
        let made: Standing =
            admin.client.anonymous(Method::POST, routes::ORDERS).json(&order).receive_json()?;
        if admin.json {
            say_json(&made)
        } else {
            say(format_args!("{} is now {} and {}.", made.name, made.role, made.state))
        }
    }
}
