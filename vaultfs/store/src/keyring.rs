//! The owner's signed statement of a vault's keys.

use serde::{Deserialize, Serialize};
use strongroom_common::{AccountName, Failure, FailureKind, Result, SiteId, Timestamp, VaultId, VaultName};
use strongroom_keys::{PublicIdentity, PublicKey, Signed, Statement, Verified, base64_text};

use crate::Head;

/// A vault's keys, encrypted to its owner. It is signed because anyone can encrypt to them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Keyring {
    /// The vault.
    pub vault: VaultId,
    /// Its name when it was made.
    pub name: VaultName,
    /// Its owner.
    pub owner: AccountName,
    /// The keys that sign its commits and open `epoch_keys`.
    pub identity: PublicIdentity,
    /// An age file that holds an age identity file: one key for each epoch, oldest first.
    #[serde(with = "base64_text")]
    pub epoch_keys: Vec<u8>,
    /// When the owner signed.
    pub issued: Timestamp,
    /// The keys that the owner had before, and has lost.
    pub former: Vec<FormerKey>,
}

/// A key that signed a vault's commits up to a point.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FormerKey {
    /// The key.
    pub key: PublicKey,
    /// The vault's newest commit when the key was retired. The key counts for no later one, and no other of that number.
    pub last: Head,
}

impl Statement for Keyring {
    const KIND: &'static str = "keyring";
    const VERSION: u32 = 1;
}

impl Keyring {
    /// The id of the vault that `owner` makes under `name`.
    ///
    /// The owner derives it and need not ask, so a server cannot pass one vault off as another.
    pub fn vault_id(site: SiteId, owner: &AccountName, name: &VaultName) -> VaultId {
        let mut id = [0; 16];
        let mut hasher = blake3::Hasher::new_derive_key("strongroom vault id 1");
        hasher.update(format!("{site} {owner} {name}").as_bytes()).finalize_xof().fill(&mut id);
        VaultId::from_bytes(id)
    }

    /// Reads a stored keyring, whose signature is still to be checked.
    pub fn parse(stored: &[u8]) -> Result<Signed<Self>> {
        Signed::from_json(stored).map_err(|failure| failure.with_kind(FailureKind::Integrity))
    }

    /// Checks that `signed` is a sound keyring of `vault`. Whether its identity is the owner's is for the caller to check.
    pub fn verify(signed: &Signed<Self>, site: SiteId, vault: VaultId) -> Result<Verified<Self>> {
        let damage = |failure: Failure| {
            if failure.kind() == FailureKind::Invalid {
                failure.with_kind(FailureKind::Integrity)
            } else {
                failure
            }
        };
        let keyring = signed.verify(site, &signed.unverified().map_err(damage)?.identity.signing_key)?;
        if keyring.vault != vault || Self::vault_id(site, &keyring.owner, &keyring.name) != vault {
            return Err(FailureKind::Integrity.because(format!("the keyring is not that of vault {vault}")));
        }
        Ok(keyring)
    }
}
