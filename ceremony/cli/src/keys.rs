//! The arguments for making a signing key, and for signing with one.

use std::path::PathBuf;

use strongroom_ceremony::NewKey;
use strongroom_common::Result;
use strongroom_keys::{LockStrength, Signed, Statement};
use strongroom_local::files::check_free;
use strongroom_terminal::process::say;

#[derive(clap::Args)]
pub(crate) struct NewKeyFile {
    /// A new file for the private key; the public key goes beside it, in FILE.pub
    pub(crate) file: PathBuf,
    #[command(flatten)]
    pub(crate) strength: LockStrength,
}

impl NewKeyFile {
    /// `whose` names the key, as in "the site key".
    pub(crate) fn announce(&self, whose: &str, made: &NewKey) -> Result<()> {
        say(format_args!("Made {whose} in {}. Keep it offline, with a backup.", self.file.display()))?;
        say(format_args!("Its public key, also in {}:", made.public_file.display()))?;
        say(format_args!("  {}", made.public_key))
    }
}

#[derive(clap::Args)]
pub(crate) struct Signing {
    /// The key that signs: its file, or the file that names its token
    #[arg(long, value_name = "FILE")]
    pub(crate) key: PathBuf,
    /// A new file for the result
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

impl Signing {
    /// Shows `summary`, unless the result could not be written. `whose` names the key, as in "the site key".
    pub(crate) fn show(&self, whose: &str, summary: &[String]) -> Result<()> {
        check_free(&self.out)?;
        crate::consent::show(&format!("About to sign with {whose}:"), summary)
    }

    pub(crate) fn write<T: Statement>(&self, signed: &Signed<T>, next: &str) -> Result<()> {
        signed.create(&self.out)?;
        say(format_args!("Wrote {}. Next, {next}.", self.out.display()))
    }
}
