//! One signed step in a group's membership.

use serde::{Deserialize, Serialize};
use strongroom_common::{AccountName, Hash, Timestamp, VaultId};
use strongroom_keys::{Order, PublicIdentity, Recipient, Signed, Statement};

use crate::Head;

/// A group's member list, as one change to the member list before it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MemberList {
    /// The group's vault.
    pub vault: VaultId,
    /// The digest of the member list before; zeros in the first.
    pub parent: Hash,
    /// The owner, unless the change is [`MemberChange::Succeed`].
    pub signer: AccountName,
    /// When they signed.
    pub time: Timestamp,
    /// The last commit under the member list before.
    pub after: Option<Head>,
    /// What changes.
    pub change: MemberChange,
    /// The public key of the epoch that it starts, if it does.
    pub new_epoch: Option<Recipient>,
}

impl Statement for MemberList {
    const KIND: &'static str = "group-roster";
    const VERSION: u32 = 1;
}

/// What a member list changes. `orders` lead to `identity` from the one that the group last knew for that account.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[expect(missing_docs, reason = "the variants say what their fields are")]
pub enum MemberChange {
    /// Makes an account a member, or gives a member other rights.
    Admit { account: AccountName, identity: PublicIdentity, rights: Rights, orders: Vec<Signed<Order>> },
    /// Ends a membership.
    Remove { account: AccountName },
    /// Makes a member the owner. The old owner stays as a writer.
    HandOver { account: AccountName },
    /// Starts an epoch, and changes nothing else.
    Renew,
    /// The signer, whose key has been recovered, goes on under a new identity.
    Succeed { identity: PublicIdentity, orders: Vec<Signed<Order>> },
}

/// What a member may do besides reading, and for how long.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rights {
    /// Whether their commits count.
    pub write: bool,
    /// When the membership ends.
    pub until: Option<Timestamp>,
}

impl Rights {
    /// An owner's.
    pub const FULL: Self = Self { write: true, until: None };
}

/// Names one member list in a group's chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MemberListMark {
    /// Its place, from 1.
    pub serial: usize,
    /// Its digest.
    pub digest: Hash,
}
