//! The arguments for changing the passphrase of a key in a file: the issuer's, the site's or an escrow user's.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use strongroom_common::dialogue::Secret;
use strongroom_common::{Dialogue, Result};
use strongroom_keys::LockStrength;
use strongroom_terminal::passphrase::{self, PassphraseSource};
use strongroom_terminal::process::say;

#[derive(clap::Args)]
pub(crate) struct NewPassphrase {
    /// Read the new passphrase from the first line of FILE instead of asking
    #[arg(long, value_name = "FILE")]
    new_passphrase_file: Option<PathBuf>,
    #[command(flatten)]
    pub(crate) strength: LockStrength,
}

impl NewPassphrase {
    /// Gives the passphrase from `old`, and the new one from this option.
    pub(crate) fn dialogue(&self, old: &PassphraseSource) -> Arc<dyn Dialogue> {
        let is_new = |wanted: Secret<'_>| matches!(wanted, Secret::NewPassphrase { .. });
        passphrase::except(old.dialogue(), is_new, self.new_passphrase_file.clone())
    }
}

#[derive(clap::Args)]
pub(crate) struct OfSigningKey {
    /// The key's file
    pub(crate) file: PathBuf,
    #[command(flatten)]
    pub(crate) new: NewPassphrase,
}

pub(crate) fn say_changed(file: &Path) -> Result<()> {
    say(format_args!(
        "Changed the passphrase of {}. Back it up again: copies made before still open with the old one.",
        file.display()
    ))
}
