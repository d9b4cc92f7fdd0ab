//! What a member found on opening shares.

use std::fmt;

use serde::{Deserialize, Serialize};
use strongroom_common::{AccountName, RandomId};
use strongroom_keys::Statement;

/// Signed by the member who opened them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Findings {
    /// The order for which others released them; none if they are the member's own.
    pub order: Option<RandomId>,
    /// The deals of which the member's own share is sound.
    pub sound: Vec<RandomId>,
    /// The shares that are not.
    pub faults: Vec<Fault>,
    /// Keeps old findings from being sent again.
    pub nonce: RandomId,
}

impl Statement for Findings {
    const KIND: &'static str = "escrow-findings";
    const VERSION: u32 = 1;
}

/// A bad share, with its holder.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fault {
    /// The deal.
    pub deal: RandomId,
    /// Whose escrow that is.
    pub account: AccountName,
    /// The holder.
    pub member: AccountName,
    /// What is wrong.
    pub flaw: Flaw,
}

/// What is wrong with a share.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Flaw {
    /// It does not open, or not to what was committed to.
    Damaged,
    /// It is this other member's.
    Repeated(AccountName),
    /// It is of another escrow, deal or order.
    Foreign,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}'s share of {}'s escrow ", self.member, self.account)?;
        match &self.flaw {
            Flaw::Damaged => f.write_str("is damaged"),
            Flaw::Repeated(holder) => write!(f, "repeats {holder}'s"),
            Flaw::Foreign => f.write_str("is foreign: it belongs to another escrow or order"),
        }
    }
}
