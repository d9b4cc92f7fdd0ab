//! The two things that every role does: make a key, and sign after seeing what.

use std::io::{BufRead, IsTerminal, Read};
use std::path::{Path, PathBuf};

use strongroom_common::files::{self, Readers};
use strongroom_common::passphrase::PassphraseSource;
use strongroom_common::process::{note, say};
use strongroom_common::{FailureKind, Result, SiteId};
use strongroom_keys::{Algorithm, KeyFile, LockStrength, PublicKey, Signed, Signer, SigningKey, Statement};

#[derive(clap::Args)]
pub(crate) struct NewKey {
    /// A new file for the private key; the public key goes beside it, in FILE.pub
    file: PathBuf,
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
    /// The private key that signs
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// A new file for the result
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Sign without asking
    #[arg(long)]
    yes: bool,
}

impl Signing {
    /// Shows `summary`, asks, and unlocks the key. `whose` names it, as in "the site key".
    pub(crate) fn agree(
        &self,
        summary: &[String],
        passphrase: &PassphraseSource,
        whose: &str,
    ) -> Result<SigningKey> {
        check_free(&self.out)?;
        say(format_args!("About to sign with {whose}:"))?;
        summary.iter().try_for_each(|line| say(format_args!("  {line}")))?;
        if !self.yes {
            confirm()?;
        }
        SigningKey::unlock(&self.key, passphrase, whose)
    }

    pub(crate) fn check_key(&self, key: &SigningKey, expected: &PublicKey) -> Result<()> {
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
        key: &SigningKey,
        next: &str,
    ) -> Result<()> {
        Signed::sign(statement, site, key)?.create(&self.out)?;
        say(format_args!("Wrote {}. Next, {next}.", self.out.display()))
    }
}

/// Before any prompt, so that nobody types a passphrase for nothing.
fn check_free(path: &Path) -> Result<()> {
    match path.symlink_metadata() {
        Ok(_) => {
            Err(FailureKind::Conflict
                .because(format!("{} exists already; nothing was changed", path.display())))
        }
        Err(_) => Ok(()),
    }
}

fn confirm() -> Result<()> {
    if !std::io::stdin().is_terminal() {
        return Err(FailureKind::Usage.because("there is no terminal to confirm on; pass --yes to sign"));
    }
    note("Type yes to sign:");
    let mut answer = String::new();
    std::io::stdin().lock().take(100).read_line(&mut answer)?;
    match answer.trim().eq_ignore_ascii_case("yes") {
        true => Ok(()),
        false => Err(FailureKind::Failed.because("nothing was signed")),
    }
}
