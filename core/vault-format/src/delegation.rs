//! A person's signed word that another machine may work in one vault for them.

use std::ops::Deref;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use strongroom_common::{
    AccountName, DelegateName, FailureKind, Hash, RandomId, Reason, Result, SiteId, Timestamp, VaultId,
};
use strongroom_keys::{PublicIdentity, Recipient, Signed, Statement, Verified, base64_text};

use crate::{MemberListMark, SoundKeyring};

/// How far ahead a delegation may end.
pub const LONGEST_DELEGATION: Duration = Duration::from_hours(30 * 24);

/// What the grantor signs. It counts under the keyring that it names, and under each later one that keeps it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Delegation {
    /// By which it is listed and revoked.
    pub id: RandomId,
    /// The grantor, in whose name everything is done.
    pub account: AccountName,
    /// What the grantor calls the delegate.
    pub name: DelegateName,
    /// The vault.
    pub vault: VaultId,
    /// Whether the delegate may change it.
    pub write: bool,
    /// The receiving machine's key.
    pub receiver: Recipient,
    /// Keys that were made for this delegation alone, and sealed to `receiver`.
    pub delegate: PublicIdentity,
    /// The digest of the vault's keyring when it was signed.
    pub keyring: Hash,
    /// In a group, that keyring's newest member list.
    pub member_list: Option<MemberListMark>,
    /// How many epochs the vault had then.
    pub epochs: u32,
    /// The hash of those epochs' keys, as they are sealed to `delegate`.
    pub epoch_keys: Hash,
    /// When the grantor signed.
    pub issued: Timestamp,
    /// When the main service stops taking it.
    pub expires: Timestamp,
}

impl Statement for Delegation {
    const KIND: &'static str = "delegation";
    const VERSION: u32 = 1;
}

/// A delegation with the vault's keys, before anything is checked.
#[derive(Clone, Serialize, Deserialize)]
pub struct SealedDelegation {
    /// The grantor's keys.
    pub grantor: PublicIdentity,
    /// What they signed.
    pub signed: Signed<Delegation>,
    /// An age file that holds an age identity file: one key for each epoch, oldest first.
    #[serde(with = "base64_text")]
    pub epoch_keys: Vec<u8>,
}

/// A [`SealedDelegation`] whose parts belong together. Whether its grantor is the right person is for the caller to check.
pub struct HeldDelegation {
    sealed: SealedDelegation,
    terms: Verified<Delegation>,
}

impl SealedDelegation {
    /// Checks the signature, and that the keys are the ones that were signed for.
    pub fn verify(self, site: SiteId) -> Result<HeldDelegation> {
        let terms = self.signed.verify(site, &self.grantor.signing_key)?;
        if terms.epoch_keys != Hash::of(&self.epoch_keys) {
            return Err(FailureKind::Integrity.because("the vault's keys are not those of this delegation"));
        }
        Ok(HeldDelegation { sealed: self, terms })
    }
}

impl HeldDelegation {
    /// Its parts.
    pub fn sealed(&self) -> &SealedDelegation {
        &self.sealed
    }
}

impl Deref for HeldDelegation {
    type Target = Delegation;

    fn deref(&self) -> &Delegation {
        &self.terms
    }
}

impl SoundKeyring {
    /// Checks that `signed` counts now: its grantor has the rights that it gives, and this keyring keeps it.
    pub fn admit(&self, signed: &Signed<Delegation>, site: SiteId) -> Result<Verified<Delegation>> {
        let claimed = signed.unverified()?;
        let grantor = match self.membership() {
            Some(group) => group.grantor_of(&claimed),
            None => (claimed.account == self.owner).then_some(&self.identity),
        };
        let grantor = grantor.filter(|_| claimed.vault == self.vault).ok_or_else(|| {
            Reason::NotDelegated.because(format!("{} cannot delegate that in this vault", claimed.account))
        })?;
        let terms = signed.verify(site, &grantor.signing_key)?;
        match self.keeps(signed, &terms) {
            true => Ok(terms),
            false => Err(Reason::DelegationEnded.because("the vault's keyring has dropped the delegation")),
        }
    }

    pub(crate) fn keeps(&self, signed: &Signed<Delegation>, terms: &Delegation) -> bool {
        terms.keyring == self.digest()
            || self.former.iter().any(|former| former.keyring == Some(terms.keyring))
            || self.delegates.contains_key(&signed.digest())
    }
}
