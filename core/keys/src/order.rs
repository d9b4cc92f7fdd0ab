//! What the site key tells the main service to do.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use strongroom_common::{AccountName, RandomId, Remark, Timestamp};

use crate::{PublicIdentity, Roster, Statement};

/// An instruction signed by the site key. It runs once, before it expires.
///
/// A field that this release does not know is refused, since its signer could not be shown it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Order {
    /// The service remembers it, and refuses it a second time.
    pub id: RandomId,
    /// When it was drawn up.
    pub issued: Timestamp,
    /// When it stops being valid. A roster stays in force, once it has taken effect.
    pub expires: Timestamp,
    /// What to do.
    pub instruction: Instruction,
}

impl Statement for Order {
    const KIND: &'static str = "order";
    const VERSION: u32 = 1;
}

/// What an [`Order`] does.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "kebab-case", deny_unknown_fields)]
pub enum Instruction {
    /// Makes a registered account the site's first super-admin.
    FirstSuperAdmin {
        /// The account.
        account: AccountName,
        /// The keys that it must have registered with.
        identity: Box<PublicIdentity>,
    },
    /// Replaces the escrow groups with these.
    Roster(Roster),
    /// Has a key taken out of escrow.
    Recover(Box<Recovery>),
}

/// Whose key is recovered, by whom, for whom and why.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Recovery {
    /// Whose key.
    pub account: AccountName,
    /// The public half of that key.
    pub identity: PublicIdentity,
    /// The escrow that holds it.
    pub escrow: RandomId,
    /// The escrow user to whom shares are released.
    pub designated: AccountName,
    /// The keys that the result is encrypted to.
    pub receiver: PublicIdentity,
    /// What for.
    pub purpose: Purpose,
    /// Why, in words.
    pub reason: Remark,
    /// How long after its execution no share is released, and the user is told.
    pub wait_seconds: u64,
}

impl Recovery {
    /// Whether it gives `account` a new key in place of a lost one.
    pub fn replaces_key_of(&self, account: &AccountName) -> bool {
        self.purpose == Purpose::LostKey && self.account == *account
    }

    /// The first moment at which a share may be released, if the wait began at `start`.
    pub fn opens(&self, start: Timestamp) -> Timestamp {
        start.plus(Duration::from_secs(self.wait_seconds))
    }
}

/// What a recovery is for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub enum Purpose {
    /// The receiving keys become the user's own.
    LostKey,
    /// Someone else may read the user's vaults for a time.
    LawfulAccess {
        /// The account whose keys the receiving ones are.
        reader: AccountName,
        /// When its access ends.
        until: Timestamp,
    },
}

impl Order {
    /// The roster, if that is what it orders.
    pub fn roster(&self) -> Option<&Roster> {
        if let Instruction::Roster(roster) = &self.instruction { Some(roster) } else { None }
    }

    /// The recovery, if that is what it orders.
    pub fn recovery(&self) -> Option<&Recovery> {
        if let Instruction::Recover(recovery) = &self.instruction { Some(recovery) } else { None }
    }
}
