//! What the site key tells the main service to do.

use serde::{Deserialize, Serialize};
use strongroom_common::{AccountName, RandomId, Timestamp};

use crate::{PublicIdentity, Statement};

/// An instruction signed by the site key. It runs once, before it expires.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Order {
    /// The service remembers it, and refuses it a second time.
    pub id: RandomId,
    /// When it stops being valid.
    pub expires: Timestamp,
    /// What to do.
    pub instruction: Instruction,
}

impl Statement for Order {
    const KIND: &'static str = "order";
    const VERSION: u32 = 1;
}

/// What an [`Order`] does.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Instruction {
    /// Makes a registered account the site's first super-admin.
    FirstSuperAdmin {
        /// The account.
        account: AccountName,
        /// The keys that it must have registered with.
        identity: PublicIdentity,
    },
}
