//! A person's key file: the key itself under a passphrase, or the public record of the token that has it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use strongroom_client::escrow::custody_of;
use strongroom_common::{Dialogue, FailureKind, Result};
use strongroom_escrow::TokenClaim;
use strongroom_keys::{
    Algorithm, Custody, KeyFile, Keyholder, LockStrength, PublicIdentity, PublicKey, Signer, SigningKey,
};
use strongroom_local::files::{self, Readers, check_free};
use strongroom_local::versioned::Format;
use strongroom_token::{HardwareToken, check_attestation};

const MAX_KEY_FILE_BYTES: usize = 64 << 10;

/// The public keys of a token, with its word for them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TokenKeys {
    /// The keys.
    pub identity: PublicIdentity,
    /// The token.
    pub token: TokenClaim,
}

impl Format for TokenKeys {
    const NAME: &'static str = "strongroom-token-keys";
    const VERSION: u32 = 1;
    const READERS: Readers = Readers::Everyone;
}

impl TokenKeys {
    /// Where the keys are, as far as the evidence goes. An attestation that does not hold is refused.
    pub fn custody(&self) -> Result<Custody> {
        custody_of(Some(&self.token), &self.identity)
    }

    /// Opens a token, and reads its record.
    pub(crate) fn read(serial: u32, dialogue: &Arc<dyn Dialogue>) -> Result<(HardwareToken, Self)> {
        let token = HardwareToken::open(serial, dialogue.clone())?;
        let identity = token.public_identity();
        token.warn_of_firmware();
        let mut attestation = token.attestation()?;
        match attestation.as_ref().map_or(Ok(()), |evidence| check_attestation(evidence, &identity, serial)) {
            // An older YubiKey, or one under an authority that is not known here, goes by its holder's word.
            Err(failure) if failure.kind() == FailureKind::Denied => {
                dialogue.notice(&format_args!("Note: {failure}."));
                attestation = None;
            }
            checked => checked?,
        }
        Ok((token, Self { identity, token: TokenClaim { serial, attestation } }))
    }
}

/// A signing key that has just been made in a file.
#[derive(Debug)]
pub struct NewKey {
    /// Its public key.
    pub public_key: PublicKey,
    /// The file beside the key's that has the public key.
    pub public_file: PathBuf,
}

/// Where a key is kept, and how to ask its holder for it.
#[derive(Clone)]
pub(crate) struct KeptKey {
    pub(crate) file: PathBuf,
    /// Completes "passphrase for".
    pub(crate) whose: String,
    pub(crate) dialogue: Arc<dyn Dialogue>,
}

impl KeptKey {
    pub(crate) fn create(&self, algorithm: Algorithm, strength: LockStrength) -> Result<NewKey> {
        let public_file = self.file.with_added_extension("pub");
        check_free(&self.file).and(check_free(&public_file))?;
        let key = SigningKey::generate(algorithm);
        let public_key = key.public_key();
        files::create(&self.file, &self.lock(&key, strength)?, Readers::Owner)?;
        files::create(&public_file, format!("{public_key}\n").as_bytes(), Readers::Everyone)?;
        Ok(NewKey { public_key, public_file })
    }

    pub(crate) fn change_passphrase<K: KeyFile>(&self, strength: LockStrength) -> Result<()> {
        if let Some(keys) = self.token_keys()? {
            return Err(FailureKind::Usage.because(format!(
                "the key is on YubiKey {}, and has no passphrase; `ykman piv access change-pin` changes its PIN",
                keys.token.serial
            )));
        }
        files::replace(&self.file, &self.lock(&self.unlock::<K>()?, strength)?, Readers::Owner)
    }

    /// The file's contents for `key`, under a new passphrase.
    pub(crate) fn lock(&self, key: &impl KeyFile, strength: LockStrength) -> Result<Vec<u8>> {
        key.lock(self.dialogue.new_passphrase(&self.whose)?, strength)
    }

    pub(crate) fn unlock<K: KeyFile>(&self) -> Result<K> {
        K::unlock(&self.file, &*self.dialogue, &self.whose)
    }

    /// The token that the file stands for, unless it holds a key of its own.
    pub(crate) fn token(&self) -> Result<Option<HardwareToken>> {
        let Some(TokenKeys { identity, token: TokenClaim { serial, .. } }) = self.token_keys()? else {
            return Ok(None);
        };
        let token = HardwareToken::open(serial, self.dialogue.clone())?;
        if token.public_identity() != identity {
            return Err(FailureKind::Conflict.because(format!(
                "YubiKey {serial} no longer has the keys that {} names",
                self.file.display()
            )));
        }
        Ok(Some(token))
    }

    /// Looks for the key early, so that nobody reads and approves a whole order with their token in a drawer.
    pub(crate) fn find(&self) -> Result<KeyAtHand> {
        Ok(KeyAtHand { token: self.token()?, kept: self.clone() })
    }

    fn token_keys(&self) -> Result<Option<TokenKeys>> {
        let contents = files::read(&self.file, MAX_KEY_FILE_BYTES)?;
        (!is_locked_key(&contents)).then(|| TokenKeys::load(&self.file)).transpose()
    }
}

pub(crate) fn is_locked_key(contents: &[u8]) -> bool {
    contents.starts_with(b"age-encryption.org/")
}

/// A signing key whose file is there, or whose token is plugged in. No secret has been asked for yet.
pub(crate) struct KeyAtHand {
    kept: KeptKey,
    token: Option<HardwareToken>,
}

impl KeyAtHand {
    pub(crate) fn file(&self) -> &Path {
        &self.kept.file
    }

    pub(crate) fn unlock(self) -> Result<Box<dyn Signer>> {
        Ok(match self.token {
            Some(token) => Box::new(token),
            None => Box::new(self.kept.unlock::<SigningKey>()?),
        })
    }
}
