//! Lets another machine work in one vault, with no identity there.

mod give;
mod receive;
mod revoke;

use serde::{Deserialize, Serialize};
use strongroom_client::Invitation;
use strongroom_common::FullVaultName;
use strongroom_keys::base64_text;
use strongroom_local::files::Readers;
use strongroom_local::versioned::Format;
use strongroom_vault_format::SealedDelegation;

pub use self::give::{DelegationProposal, DelegationRequest, PreparedDelegation};
pub use self::revoke::Revoked;

/// All that the receiving machine needs besides its own key, without which this opens nothing.
#[derive(Serialize, Deserialize)]
pub struct DelegationFile {
    vault: FullVaultName,
    delegation: SealedDelegation,
    /// An age file, encrypted to the receiver, that holds the delegate's key file.
    #[serde(with = "base64_text")]
    delegate: Vec<u8>,
    /// The site, and where the grantor reaches it.
    invitation: Invitation,
}

impl Format for DelegationFile {
    const NAME: &'static str = "strongroom-delegation";
    const VERSION: u32 = 1;
    const READERS: Readers = Readers::Owner;
}
