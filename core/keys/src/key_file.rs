//! Private keys on disk.
//!
//! A key file is a valid age identity file, with the signature key on a comment line. Locked, it
//! is that text under an age passphrase, so the stock `age` command can use it as it is, or that
//! text encrypted to a token.

use std::collections::HashSet;
use std::path::Path;

use age_core::format::{FileKey, Stanza};
use secrecy::{ExposeSecret, SecretString};
use strongroom_common::dialogue::{Dialogue, Secret};
use strongroom_common::{Context, FailureKind, Reason, Result};
use strongroom_local::files::{self, Readers};
use strongroom_local::versioned::check_version;
use zeroize::Zeroizing;

use crate::encryption::decrypt_with;
use crate::{DecryptionKey, Identity, Recipient, SigningKey};

const VERSION: u32 = 1;
const VERSION_LABEL: &str = "# strongroom-key-file: ";
const SIGNING_LABEL: &str = "# signing-key: ";
const SERIAL_STANZA: &str = "strongroom-token";
const MAX_BYTES: usize = 16 << 10;

const DEFAULT_WORK_FACTOR: u8 = 18;
const MAX_WORK_FACTOR: u8 = 22;
const GENERATED_PASSPHRASE_CHARACTERS: usize = 32;

/// The option that says how costly each guess at a new passphrase is.
#[derive(Clone, Copy, Debug, clap::Args)]
pub struct LockStrength {
    /// scrypt's cost as a power of two; 18 takes 256 MiB, and less needs a generated passphrase
    /// of 32 characters or more
    #[arg(long, value_name = "N", default_value_t = DEFAULT_WORK_FACTOR,
          value_parser = clap::value_parser!(u8).range(10..=i64::from(MAX_WORK_FACTOR)))]
    work_factor: u8,
}

impl LockStrength {
    /// For a passphrase of 256 random bits, which costly guesses would not make any safer.
    pub const FOR_RANDOM_KEY: Self = Self { work_factor: 10 };
}

impl Default for LockStrength {
    fn default() -> Self {
        Self { work_factor: DEFAULT_WORK_FACTOR }
    }
}

/// Keys that can be kept in a file.
pub trait KeyFile: Sized {
    /// The text of the file, unlocked.
    fn to_secret_text(&self) -> Zeroizing<String>;

    /// Parses the text of an unlocked file.
    fn from_secret_text(text: &[u8]) -> Result<Self>;

    /// The contents of a file that only `passphrase` opens.
    fn lock(&self, passphrase: SecretString, strength: LockStrength) -> Result<Vec<u8>> {
        let generated = passphrase.expose_secret().chars().count() >= GENERATED_PASSPHRASE_CHARACTERS;
        if strength.work_factor < DEFAULT_WORK_FACTOR && !generated {
            return Err(FailureKind::Usage.because(format!(
                "a work factor below {DEFAULT_WORK_FACTOR} needs a generated passphrase of \
                 {GENERATED_PASSPHRASE_CHARACTERS} characters or more"
            )));
        }
        let mut recipient = age::scrypt::Recipient::new(passphrase);
        recipient.set_work_factor(strength.work_factor);
        age::encrypt(&recipient, self.to_secret_text().as_bytes())
            .map_err(|error| FailureKind::Failed.because(format!("cannot lock the key: {error}")))
    }

    /// The contents of a file that only the token with `recipient`'s key opens. Its header names `serial`.
    fn lock_to_token(&self, recipient: &Recipient, serial: u32) -> Result<Vec<u8>> {
        recipient.encrypt_beside(Some(&SerialStanza(serial)), self.to_secret_text().as_bytes())
    }

    /// Reads a locked file of at most 16 KiB. `whose` completes the prompt "Passphrase for …".
    fn unlock(path: &Path, dialogue: &dyn Dialogue, whose: &str) -> Result<Self> {
        let locked = files::read(path, MAX_BYTES)?;
        Self::open(&locked, dialogue.secret(Secret::Passphrase { whose })?)
            .context(|| format!("cannot unlock {}", path.display()))
    }

    /// Opens what [`KeyFile::lock`] made.
    fn open(locked: &[u8], passphrase: SecretString) -> Result<Self> {
        let mut identity = age::scrypt::Identity::new(passphrase);
        identity.set_max_work_factor(MAX_WORK_FACTOR);
        decrypt_with(&identity, locked)
            .map_err(|error| match error {
                age::DecryptError::DecryptionFailed => Reason::WrongPassphrase.because("wrong passphrase"),
                age::DecryptError::ExcessiveWork { required, .. } => FailureKind::Invalid
                    .because(format!("its work factor, {required}, is over the limit of {MAX_WORK_FACTOR}")),
                other => FailureKind::Integrity
                    .because(format!("it is damaged, or is not a key under a passphrase ({other})")),
            })
            .and_then(|text| Self::from_secret_text(&text))
    }

    /// Writes a new file with no passphrase, for a service that starts unattended.
    fn create_unlocked(&self, path: &Path) -> Result<()> {
        files::create(path, self.to_secret_text().as_bytes(), Readers::Owner)
    }

    /// Reads a file that has no passphrase, unless other users could read it too.
    fn load_unlocked(path: &Path) -> Result<Self> {
        use std::os::unix::fs::PermissionsExt;

        let text = Zeroizing::new(files::read(path, MAX_BYTES)?);
        let load = || {
            if path.metadata()?.permissions().mode() & 0o077 != 0 {
                return Err(
                    FailureKind::Invalid.because("other users have access to it; set its mode to 600")
                );
            }
            Self::from_secret_text(&text)
        };
        load().context(|| format!("cannot use {}", path.display()))
    }
}

/// If the key file at `path` is locked to a token: that token's serial number, and the file for it to decrypt.
pub fn locking_token(path: &Path) -> Result<Option<(u32, Vec<u8>)>> {
    let locked = files::read(path, MAX_BYTES)?;
    let serial =
        String::from_utf8_lossy(&locked).lines().take_while(|line| !line.starts_with("---")).find_map(
            |line| line.strip_prefix("-> ")?.strip_prefix(SERIAL_STANZA)?.strip_prefix(' ')?.parse().ok(),
        );
    Ok(serial.map(|serial| (serial, locked)))
}

/// Says which token to plug in. It wraps no key, and other age programs pass over it.
struct SerialStanza(u32);

impl age::Recipient for SerialStanza {
    fn wrap_file_key(&self, _: &FileKey) -> Result<(Vec<Stanza>, HashSet<String>), age::EncryptError> {
        let stanza = Stanza { tag: SERIAL_STANZA.into(), args: vec![self.0.to_string()], body: Vec::new() };
        Ok((vec![stanza], HashSet::new()))
    }
}

impl KeyFile for SigningKey {
    fn to_secret_text(&self) -> Zeroizing<String> {
        // Reserved at once, so that growing leaves no stray copy.
        let mut text = Zeroizing::new(String::with_capacity(1024));
        text.push_str(&format!("{VERSION_LABEL}{VERSION}\n{SIGNING_LABEL}"));
        self.write_text(&mut text);
        text.push('\n');
        text
    }

    fn from_secret_text(text: &[u8]) -> Result<Self> {
        match parse(text)? {
            (signing, None) => Ok(signing),
            _ => Err(FailureKind::Invalid.because("it holds an identity, not an issuer's key or a site key")),
        }
    }
}

impl KeyFile for Identity {
    fn to_secret_text(&self) -> Zeroizing<String> {
        let mut text = self.signing.to_secret_text();
        text.push_str(self.decryption.to_age_text().expose_secret());
        text.push('\n');
        text
    }

    fn from_secret_text(text: &[u8]) -> Result<Self> {
        match parse(text)? {
            (signing, Some(decryption)) => Ok(Self { signing, decryption }),
            _ => Err(FailureKind::Invalid.because("it holds an issuer's key or a site key, not an identity")),
        }
    }
}

/// An age key alone, as it is escrowed or as `age-keygen` writes it. Its text names its algorithm.
impl KeyFile for DecryptionKey {
    fn to_secret_text(&self) -> Zeroizing<String> {
        Zeroizing::new(self.to_age_text().expose_secret().to_owned())
    }

    fn from_secret_text(text: &[u8]) -> Result<Self> {
        let lines = str::from_utf8(text).unwrap_or_default().trim_start_matches('\u{feff}').lines();
        let mut keys = lines.map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
        match (keys.next(), keys.next()) {
            (key, None) => Self::from_age_text(key.unwrap_or_default()),
            _ => Err(FailureKind::Invalid.because("it holds more than one age key")),
        }
    }
}

fn parse(text: &[u8]) -> Result<(SigningKey, Option<DecryptionKey>)> {
    let malformed = || FailureKind::Invalid.because("it is not a Strongroom key file");
    let mut lines = str::from_utf8(text).map_err(|_| malformed())?.lines();
    let mut labelled = |label| lines.next().and_then(|line| line.strip_prefix(label)).ok_or_else(malformed);
    check_version("key file", labelled(VERSION_LABEL)?.parse().map_err(|_| malformed())?, VERSION)?;
    let signing = SigningKey::from_text(labelled(SIGNING_LABEL)?).ok_or_else(malformed)?;
    let decryption = lines.find(|line| !line.is_empty()).map(DecryptionKey::from_age_text).transpose()?;
    Ok((signing, decryption))
}

#[cfg(test)]
mod tests {
    use strongroom_test_assertions::assert_fails_with;

    use std::os::unix::fs::PermissionsExt;

    use super::*;

    const PASSPHRASE: &str = "0123456789abcdef0123456789abcdef";
    const QUICK: LockStrength = LockStrength::FOR_RANDOM_KEY;

    fn unlock<K: KeyFile>(locked: &[u8], passphrase: &str) -> Result<K> {
        K::open(locked, passphrase.into())
    }

    #[test]
    fn only_the_passphrase_opens_a_locked_identity() {
        let identity = Identity::generate();
        let locked = identity.lock(PASSPHRASE.into(), QUICK).unwrap();
        assert_eq!(unlock::<Identity>(&locked, PASSPHRASE).unwrap().public(), identity.public());
        assert_eq!(unlock::<Identity>(&locked, "wrong").err().unwrap().kind(), FailureKind::Denied);
        let cut = &locked[..locked.len() - 1];
        assert_eq!(unlock::<Identity>(cut, PASSPHRASE).err().unwrap().kind(), FailureKind::Integrity);
        assert_fails_with(unlock::<SigningKey>(&locked, PASSPHRASE), "it holds an identity");
    }

    #[test]
    fn a_low_work_factor_needs_a_long_passphrase() {
        assert_fails_with(
            Identity::generate().lock("blue cafe horse".into(), QUICK),
            "needs a generated passphrase",
        );
    }

    #[test]
    fn a_newer_key_file_is_refused_by_name() {
        let newer = Identity::generate().to_secret_text().replace("key-file: 1", "key-file: 2");
        let failure = Identity::from_secret_text(newer.as_bytes()).err().unwrap();
        assert!(failure.to_string().contains("key file version 2 is newer"), "{failure}");
    }

    #[test]
    fn an_unlocked_key_that_others_can_read_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("key");
        Identity::generate().create_unlocked(&path).unwrap();
        assert!(Identity::load_unlocked(&path).is_ok());
        std::fs::set_permissions(&path, std::fs::Permissions::from_mode(0o640)).unwrap();
        assert_fails_with(Identity::load_unlocked(&path), "other users have access");
    }
}
