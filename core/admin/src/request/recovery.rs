//! What a super-admin says of a recovery.

use std::time::Duration;

use strongroom_api::escrow::Escrowed;
use strongroom_api::routes;
use strongroom_client::{Call, Client, Method};
use strongroom_common::{AccountName, Remark, Result};
use strongroom_keys::{PublicIdentity, Purpose, Recovery};

/// Whose key is to be recovered, for whom, and why.
#[derive(Clone, Debug)]
pub struct RecoveryDetails {
    /// Whose key.
    pub account: AccountName,
    /// The keys that it is sealed to: the user's new ones, or the reader's in a lawful access.
    pub receiver: PublicIdentity,
    /// The escrow user to whom shares are released.
    pub designated: AccountName,
    /// What for.
    pub purpose: Purpose,
    /// Why. Everyone who takes part is shown it.
    pub reason: Remark,
    /// How long after the order's execution nothing is released.
    pub wait: Duration,
}

impl RecoveryDetails {
    /// Adds what the main service says of the account's escrow.
    pub(super) fn completed(self, client: &Client) -> Result<Recovery> {
        let Self { account, receiver, designated, purpose, reason, wait } = self;
        let path = routes::fill(routes::ESCROWED, &[&account]);
        let Escrowed { escrow, identity } = client.call(Method::GET, &path, Call::receive_json)?;
        let wait_seconds = wait.as_secs();
        Ok(Recovery { account, identity, escrow, designated, receiver, purpose, reason, wait_seconds })
    }
}
