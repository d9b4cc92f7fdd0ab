//! `strongroom-admin order request recovery`.

use std::path::PathBuf;
use std::time::Duration;

use strongroom_admin::{Admin, RecoveryDetails, Request};
use strongroom_common::{AccountName, Remark, Result, date, parse_span};
use strongroom_keys::{PublicIdentity, Purpose};
use strongroom_local::versioned::Format;

use super::Paper;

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
    paper: Paper,
}

impl Recover {
    pub(super) fn prepare(self, admin: &Admin) -> Result<(Request, PathBuf)> {
        let Self { account, to, designated, reason, wait, lawful_access, until, paper } = self;
        let receiver = PublicIdentity::load(&to)?;
        let purpose = match lawful_access.zip(until) {
            Some((reader, until)) => {
                Purpose::LawfulAccess { reader, until: *date::parse_unambiguous(&until)?.end() }
            }
            None => Purpose::LostKey,
        };
        let details = RecoveryDetails { account, receiver, designated, purpose, reason, wait };
        Ok((admin.prepare_recovery_request(details, paper.valid_for)?, paper.out))
    }
}
