//! The owner's signed statement of a vault's keys.

use serde::{Deserialize, Serialize};
use strongroom_common::{AccountName, FailureKind, Result, SiteId, Timestamp, VaultId, VaultName};
use strongroom_keys::{PublicIdentity, PublicKey, Signed, Statement, Verified, base64_text};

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
}

impl Statement for Keyring {
    const KIND: &'static str = "keyring";
    const VERSION: u32 = 1;
}

impl Keyring {
    /// The id of the vault that `owner` makes under `name`.
    ///
    /// The owner derives it and need not ask, so a server cannot pass one vault off as another.
    pub fn vault_id(site: SiteId, owner: &PublicKey, name: &VaultName) -> VaultId {
        let mut id = [0; 16];
        let mut hasher = blake3::Hasher::new_derive_key("strongroom vault id 1");
        hasher.update(format!("{site} {owner} {name}").as_bytes()).finalize_xof().fill(&mut id);
        VaultId::from_bytes(id)
    }

    /// Reads a stored keyring, whose signature is still to be checked.
    pub fn parse(stored: &[u8]) -> Result<Signed<Self>> {
        Signed::from_json(stored).map_err(|failure| failure.with_kind(FailureKind::Integrity))
    }

    /// Checks that `signed` is the keyring of `vault`, made by `owner`.
    pub fn verify(
        signed: &Signed<Self>,
        site: SiteId,
        vault: VaultId,
        owner: &PublicKey,
    ) -> Result<Verified<Self>> {
        let keyring = signed.verify(site, owner)?;
        let derived = Self::vault_id(site, owner, &keyring.name);
        if keyring.vault != vault || derived != vault || keyring.identity.signing_key != *owner {
            return Err(FailureKind::Integrity.because(format!("the keyring is not that of vault {vault}")));
        }
        Ok(keyring)
    }
}
