//! The request for a recovery.

use std::path::PathBuf;
use std::time::Duration;

use strongroom_api::escrow::Escrowed;
use strongroom_api::routes;
use strongroom_client::{Call, Method};
use strongroom_common::versioned::Format;
use strongroom_common::{AccountName, Remark, Result, date, parse_span};
use strongroom_keys::{PublicIdentity, Purpose, Recovery};

use super::Paper;
use crate::Admin;

#[derive(clap::Args)]
pub(crate) struct Recover {
    /// Whose key
    account: AccountName,
    /// The receiving key: from the user's `strongroom recover start`, or for lawful access the reader's public.json
    #[arg(long, value_name = "FILE")]
    to: PathBuf,
    /// The escrow user to whom shares are released
    #[arg(long, value_name = "NAME")]
    designated: AccountName,
    /// Why; everyone who takes part is shown it
    #[arg(long)]
    reason: Remark,
    /// Release nothing for this long after execution, such as 48h, and tell the user at login meanwhile
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = parse_span)]
    wait: Duration,
    /// Not a lost key: let this account read the user's vaults
    #[arg(long, value_name = "READER", requires = "until")]
    lawful_access: Option<AccountName>,
    /// When that access ends: a date, or a length of time
    #[arg(long, value_name = "DATE", requires = "lawful_access")]
    until: Option<String>,
    #[command(flatten)]
    pub(super) paper: Paper,
}

impl Recover {
    pub(super) fn drawn_up(&self, admin: &Admin) -> Result<Recovery> {
        let receiver = PublicIdentity::load(&self.to)?;
        let purpose = match self.lawful_access.clone().zip(self.until.as_deref()) {
            Some((reader, until)) => {
                Purpose::LawfulAccess { reader, until: *date::parse_unambiguous(until)?.end() }
            }
            None => Purpose::LostKey,
        };
        let Escrowed { escrow, identity } = admin.client.call(
            Method::GET,
            &routes::fill(routes::ESCROWED, &[&self.account]),
            Call::receive_json,
        )?;
        let (account, designated, reason) =
            (self.account.clone(), self.designated.clone(), self.reason.clone());
        Ok(Recovery {
            account,
            identity,
            escrow,
            designated,
            receiver,
            purpose,
            reason,
            wait_seconds: self.wait.as_secs(),
        })
    }
}
