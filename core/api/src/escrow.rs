//! The messages of escrow and recovery.

use serde::{Deserialize, Serialize};
use strongroom_common::{AccountName, GroupName, RandomId, Remark, Timestamp, VaultId};
pub use strongroom_escrow::{Act, Oversight};
use strongroom_escrow::{Dealt, Delivery, Findings, Holding, Release, Stage};
use strongroom_keys::{Order, PublicIdentity, Signed, SiteBundle, Statement};
use strongroom_vault_format::{Head, Keyring};

/// The most deals in one answer, and the most releases, deals or findings in one contribution.
pub const PAGE: usize = 50;
/// The largest body of an escrow route.
pub const MAX_BODY_BYTES: usize = 1 << 20;

/// What an escrow user's key signs to get a session.
#[derive(Debug, Serialize, Deserialize)]
pub struct EscrowUserLogin {
    /// The escrow user.
    pub name: AccountName,
    /// From a [`Challenge`](crate::Challenge).
    pub challenge: RandomId,
}

impl Statement for EscrowUserLogin {
    const KIND: &'static str = "escrow-login";
    const VERSION: u32 = 1;
}

/// The chain from the issuer to the escrow users, for the caller to check.
#[derive(Debug, Serialize, Deserialize)]
pub struct Certificates {
    /// The site's, which change when its key is replaced.
    pub site: SiteBundle,
    /// The order for the roster in force.
    pub roster: Option<Signed<Order>>,
}

/// What a recovery order must say of an account.
#[derive(Debug, Serialize, Deserialize)]
pub struct Escrowed {
    /// The escrow's id.
    pub escrow: RandomId,
    /// The key in it.
    pub identity: PublicIdentity,
}

/// Asks whether a key is in escrow.
#[derive(Debug, Serialize, Deserialize)]
pub struct CoverQuery {
    /// Whose.
    pub account: AccountName,
    /// The account's present keys, which any user of the site can look up.
    pub identity: PublicIdentity,
}

/// The answer to a [`CoverQuery`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Cover {
    /// The key can be recovered.
    Escrowed,
    /// Only the key before it can, since a recovery is not finished.
    OfRetiredKey,
    /// It is to be escrowed at the next login.
    AskedFor,
    /// It cannot be recovered.
    NotEscrowed,
}

/// What an escrow user has come to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Task {
    /// Release their share for this order.
    Release(RandomId),
    /// As its designated user, finish this order.
    Finish(RandomId),
    /// Pass their outdated shares to their group's dealer.
    Pass,
    /// As the dealer, split the keys afresh that a quorum has passed on.
    Deal,
    /// Prove their new shares.
    Accept,
    /// Prove all their shares.
    Drill,
}

/// Asks for the deals of a task. Each page continues the last, and an empty one ends it.
#[derive(Debug, Serialize, Deserialize)]
pub struct WorkQuery {
    /// The task.
    pub task: Task,
    /// The last deal of the page before.
    pub after: Option<RandomId>,
}

/// The answer to a [`WorkQuery`].
#[derive(Debug, Serialize, Deserialize)]
pub struct Work {
    /// The order, if the task is for a recovery.
    pub order: Option<Signed<Order>>,
    /// The deals, in the order of their ids.
    pub holdings: Vec<Holding>,
    /// How many are left, these included.
    pub left: u64,
    /// Where the next page starts.
    pub last: Option<RandomId>,
}

/// What an escrow user hands in.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Contribution {
    /// Shares, for a recovery or a handover.
    Releases(Vec<Signed<Release>>),
    /// Keys that they have split afresh.
    Deals(Vec<Dealt>),
    /// What they found on opening shares.
    Findings(Signed<Findings>),
    /// The result of a recovery.
    Delivery(Signed<Delivery>),
    /// Why their tool refused what the service offered.
    Objection(Remark),
}

/// Where the groups and the ceremonies stand.
#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    /// Which of the site's keys is the present one, counting from 1.
    pub generation: u32,
    /// The serial number of the roster in force; 0 if there is none.
    pub roster: u64,
    /// Why nothing can be escrowed, if that is so.
    pub hindrance: Option<String>,
    /// The groups.
    pub groups: Vec<GroupStatus>,
    /// Every order that is under way, still gives access or still shuts a key out, and the latest others; oldest first.
    pub ceremonies: Vec<Ceremony>,
}

/// Where one group stands.
#[derive(Debug, Serialize, Deserialize)]
pub struct GroupStatus {
    /// Its name.
    pub name: GroupName,
    /// Its members.
    pub members: Vec<AccountName>,
    /// How many it takes.
    pub quorum: u8,
    /// How many escrows it has a part of.
    pub escrows: u64,
    /// Whom a handover waits for, and for what.
    pub waits_for: Vec<String>,
    /// The same, for a program.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub turn: Option<Turn>,
    /// That it could not lose a member, or has not shown that it could.
    pub warning: Option<String>,
}

/// Where one order stands.
#[derive(Debug, Serialize, Deserialize)]
pub struct Ceremony {
    /// The order's id.
    pub id: RandomId,
    /// What it is about.
    pub title: String,
    /// How far it has come.
    pub stage: Stage,
    /// When it expires.
    pub expires: Timestamp,
    /// The super-admin who asked for it. The site key's signature does not cover this.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub requested_by: Option<AccountName>,
    /// Whom it waits for, and for what.
    pub waits_for: Vec<String>,
    /// The same for a program, if it waits for a step that has a name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub turn: Option<Turn>,
    /// If it is for a recovery, how far that has come.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub recovery: Option<RecoveryProgress>,
}

/// Whose turn it is, and for what.
#[derive(Debug, Serialize, Deserialize)]
pub struct Turn {
    /// Those who can take the step.
    pub who: Vec<AccountName>,
    /// The step.
    pub step: Awaited,
}

/// A step of a ceremony.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Awaited {
    /// The site key's signature, and the order's execution.
    Signature,
    /// The release of shares.
    Release,
    /// The designated user's rebuilding of the key.
    Finish,
    /// The new key's claim of its account.
    Claim,
    /// The passing of outdated shares to the dealer.
    Pass,
    /// The dealer's fresh split.
    Deal,
    /// The proof of new shares.
    Accept,
    /// One that a later release adds.
    #[serde(other)]
    Other,
}

/// How far a recovery has come.
#[derive(Debug, Serialize, Deserialize)]
pub struct RecoveryProgress {
    /// Whose key it is.
    pub account: AccountName,
    /// Whether it was lost, and is not wanted for lawful access.
    pub is_of_lost_key: bool,
    /// When its waiting period ends, once it is executed.
    pub opens: Option<Timestamp>,
    /// Each group, until the key has been delivered.
    pub groups: Vec<GroupProgress>,
    /// What it grants, if it is for lawful access.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub access: Option<GrantedAccess>,
}

/// The lawful access that an order gives once it is completed.
#[derive(Debug, Serialize, Deserialize)]
pub struct GrantedAccess {
    /// Who may read.
    pub reader: AccountName,
    /// When that ends.
    pub until: Timestamp,
}

/// How far one group has come with a recovery.
#[derive(Debug, Serialize, Deserialize)]
pub struct GroupProgress {
    /// Its name.
    pub name: GroupName,
    /// How many more shares its quorum takes.
    pub lacking: u64,
    /// The members whose share is there.
    pub released: Vec<AccountName>,
    /// The members whose share is not there, or was found bad.
    pub awaited: Vec<AccountName>,
}

/// What is being done for keys that cannot log in yet. The question is a [`CoverQuery`] that names those keys.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Prospect {
    /// Whether they are the account's own, and it has never been activated.
    pub awaits_activation: bool,
    /// The latest recovery of the account's lost key to them, until that is finished.
    pub recovery: Option<Ceremony>,
}

/// What recoveries have left for an account.
#[derive(Debug, Serialize, Deserialize)]
pub struct Recovered {
    /// The site's certificates, to check the orders with.
    pub site: SiteBundle,
    /// Those of its own lost keys and of its lawful access to others, newest first.
    pub deliveries: Vec<Delivered>,
    /// Its vaults that are still under an earlier key.
    pub vaults: Vec<StaleVault>,
}

/// A key that a recovery has delivered.
#[derive(Debug, Serialize, Deserialize)]
pub struct Delivered {
    /// The order for it.
    pub order: Signed<Order>,
    /// The key, sealed to its receiver.
    pub delivery: Signed<Delivery>,
}

/// A vault that must be brought under its owner's new key.
#[derive(Debug, Serialize, Deserialize)]
pub struct StaleVault {
    /// Its id.
    pub id: VaultId,
    /// Its keyring.
    pub keyring: Signed<Keyring>,
    /// Its newest sound commit.
    pub head: Head,
}
