//! `strongroom-admin order`.

use std::path::PathBuf;

use strongroom_api::routes;
use strongroom_client::{Client, Method};
use strongroom_common::Result;
use strongroom_keys::{Order, Signed};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Have the main service check an order and carry it out
    Execute {
        /// The order, from `strongroom-ceremony site order`
        file: PathBuf,
    },
}

impl Command {
    pub(crate) fn run(self, client: &Client) -> Result<()> {
        let Self::Execute { file } = self;
        let order = Signed::<Order>::load(&file)?;
        // The only order appoints the first super-admin, who cannot log in before it has run.
        crate::user::show(&client.anonymous(Method::POST, routes::ORDERS).json(&order).receive_json()?)
    }
}
