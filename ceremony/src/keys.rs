//! A person's key file: the key itself under a passphrase, or the public record of the token that has it.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use strongroom_common::files::{self, Readers, check_free};
use strongroom_common::passphrase::PassphraseSource;
use strongroom_common::process::{note, say};
use strongroom_common::versioned::Format;
use strongroom_common::{FailureKind, Result, SiteId};
use strongroom_escrow::TokenClaim;
use strongroom_keys::{
    Algorithm, KeyFile, Keyholder, LockStrength, PublicIdentity, PublicKey, Signed, Signer, SigningKey,
    Statement,
};
use strongroom_token::{HardwareToken, check_attestation};

const MAX_KEY_FILE_BYTES: usize = 64 << 10;

/// The public keys of a token, with its word for them.
#[derive(Serialize, Deserialize)]
pub(crate) struct TokenKeys {
    pub(crate) identity: PublicIdentity,
    pub(crate) token: TokenClaim,
}

impl Format for TokenKeys {
    const NAME: &'static str = "strongroom-token-keys";
    const VERSION: u32 = 1;
    const READERS: Readers = Readers::Everyone;
}

impl TokenKeys {
    pub(crate) fn of(token: &HardwareToken, serial: u32) -> Result<Self> {
        let identity = token.public_identity();
        let mut attestation = token.attestation()?;
        match attestation.as_ref().map_or(Ok(()), |evidence| check_attestation(evidence, &identity, serial)) {
            // An older YubiKey, or one under an authority that is not known here, goes by its holder's word.
            Err(failure) if failure.kind() == FailureKind::Denied => {
                note(format_args!("Note: {failure}."));
                attestation = None;
            }
            checked => checked?,
        }
        Ok(Self { identity, token: TokenClaim { serial, attestation } })
    }
}

/// The token that `file` stands for, unless it holds a key of its own.
pub(crate) fn token_of(file: &Path, pin: &PassphraseSource) -> Result<Option<HardwareToken>> {
    if files::read(file, MAX_KEY_FILE_BYTES)?.starts_with(b"age-encryption.org/") {
        return Ok(None);
    }
    let TokenKeys { identity, token: TokenClaim { serial, .. } } = TokenKeys::load(file)?;
    let token = HardwareToken::open(serial, pin)?;
    if token.public_identity() != identity {
        return Err(FailureKind::Conflict
            .because(format!("YubiKey {serial} no longer has the keys that {} names", file.display())));
    }
    Ok(Some(token))
}

#[derive(clap::Args)]
pub(crate) struct NewKey {
    /// A new file for the private key; the public key goes beside it, in FILE.pub
    pub(crate) file: PathBuf,
    #[command(flatten)]
    strength: LockStrength,
}

impl NewKey {
    /// `whose` names the key, as in "the site key".
    pub(crate) fn create(
        &self,
        algorithm: Algorithm,
        passphrase: &PassphraseSource,
        whose: &str,
    ) -> Result<()> {
        let public_file = self.file.with_added_extension("pub");
        check_free(&self.file).and(check_free(&public_file))?;
        let key = SigningKey::generate(algorithm);
        files::create(&self.file, &key.lock(passphrase.fresh(whose)?, self.strength)?, Readers::Owner)?;
        files::create(&public_file, format!("{}\n", key.public_key()).as_bytes(), Readers::Everyone)?;
        say(format_args!("Made {whose} in {}. Keep it offline, with a backup.", self.file.display()))?;
        say(format_args!("Its public key, also in {}:", public_file.display()))?;
        say(format_args!("  {}", key.public_key()))
    }
}

#[derive(clap::Args)]
pub(crate) struct Signing {
    /// The key that signs: its file, or the file that names its token
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// A new file for the result
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

impl Signing {
    /// Shows `summary`, has `ask` get consent, and unlocks the key. `whose` names it, as in "the site key".
    pub(crate) fn agree(
        &self,
        summary: &[String],
        ask: impl FnOnce() -> Result<()>,
        passphrase: &PassphraseSource,
        whose: &str,
    ) -> Result<Box<dyn Signer>> {
        check_free(&self.out)?;
        // First, so that nobody reads and confirms a whole order with their token in a drawer.
        let token = token_of(&self.key, passphrase)?;
        crate::consent::show(&format!("About to sign with {whose}:"), summary).and_then(|()| ask())?;
        Ok(match token {
            Some(token) => Box::new(token),
            None => Box::new(SigningKey::unlock(&self.key, passphrase, whose)?),
        })
    }

    pub(crate) fn check_key(&self, key: &dyn Signer, expected: &PublicKey) -> Result<()> {
        if key.public_key() != *expected {
            let message = format!(
                "{} is not the key in the site's certificate; nothing was signed",
                self.key.display()
            );
            return Err(FailureKind::Invalid.because(message));
        }
        Ok(())
    }

    pub(crate) fn write<T: Statement>(
        &self,
        statement: &T,
        site: SiteId,
        key: &dyn Signer,
        next: &str,
    ) -> Result<()> {
        Signed::sign(statement, site, key)?.create(&self.out)?;
        say(format_args!("Wrote {}. Next, {next}.", self.out.display()))
    }
}
