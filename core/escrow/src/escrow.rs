//! A user's age key, sealed under one key from each group.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use strongroom_common::{AccountName, FailureKind, GroupName, Hash, RandomId, Result, SiteId, Timestamp};
use strongroom_keys::{
    DecryptionKey, Identity, KeyFile, LockStrength, PublicIdentity, Signed, Statement, base64_text,
};

use crate::secrets::wrapping_key;
use crate::{CertifiedRoster, Dealt, GroupKey};

/// Signed by the identity whose age key it holds.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Escrow {
    /// Drawn afresh for each escrow.
    pub id: RandomId,
    /// Whose it is.
    pub account: AccountName,
    /// That identity's public half.
    pub identity: PublicIdentity,
    /// The age key, as an age file under the wrapping key. The signature key is left out: with it,
    /// whoever rebuilds this could act as the user.
    #[serde(with = "base64_text")]
    pub sealed: Vec<u8>,
    /// The commitment to each group's key.
    pub groups: BTreeMap<GroupName, Hash>,
    /// When the user signed.
    pub made: Timestamp,
}

impl Statement for Escrow {
    const KIND: &'static str = "escrow";
    const VERSION: u32 = 1;
}

/// All that a user's client hands over.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Deposit {
    /// The sealed key.
    pub escrow: Signed<Escrow>,
    /// Each group's shares.
    pub deals: Vec<Dealt>,
}

impl Deposit {
    /// Escrows `identity` with every group in use.
    pub fn make(
        site: SiteId,
        roster: &CertifiedRoster,
        account: &AccountName,
        identity: &Identity,
    ) -> Result<Self> {
        roster.check_ready()?;
        let id = RandomId::generate();
        let keys: BTreeMap<_, _> =
            roster.in_use().map(|(group, _)| (group.clone(), GroupKey::generate())).collect();
        let escrow = Escrow {
            id,
            account: account.clone(),
            identity: identity.public(),
            sealed: identity.decryption.lock(wrapping_key(&id, &keys), LockStrength::FOR_RANDOM_KEY)?,
            groups: keys.iter().map(|(group, key)| (group.clone(), key.commitment(id, group))).collect(),
            made: Timestamp::now(),
        };
        let deal = |key| Dealt::make(&escrow, key, roster, None, |deal| Signed::sign(deal, site, identity));
        Ok(Self {
            deals: keys.iter().map(deal).collect::<Result<_>>()?,
            escrow: Signed::sign(&escrow, site, identity)?,
        })
    }
}

impl Escrow {
    /// Checks that it is signed by the key that it says it holds.
    pub fn verify(signed: &Signed<Self>, site: SiteId) -> Result<Self> {
        Ok(signed.verify_by_own_key(site, |own| own.identity.signing_key)?.into_inner())
    }

    pub(crate) fn open(&self, keys: &BTreeMap<GroupName, GroupKey>) -> Result<DecryptionKey> {
        if let Some(group) = self.groups.keys().find(|group| !keys.contains_key(*group)) {
            return Err(FailureKind::Denied
                .because(format!("recovery needs a quorum of every group, and {group} is missing")));
        }
        let key = DecryptionKey::open(&self.sealed, wrapping_key(&self.id, keys)).ok();
        key.filter(|key| key.recipient() == self.identity.recipient).ok_or_else(|| {
            FailureKind::Integrity.because(format!(
                "the groups' keys are right, but what {}'s client sealed with them is not their key",
                self.account
            ))
        })
    }
}
