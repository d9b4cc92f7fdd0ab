//! A progress bar for work on many escrows.

use std::fmt::Display;
use std::sync::OnceLock;

use indicatif::{ProgressBar, ProgressStyle};
use secrecy::SecretString;
use strongroom_common::dialogue::{Progress, Secret};
use strongroom_common::{Dialogue, Result};
use strongroom_terminal::passphrase::PassphraseSource;

/// The usual prompts and notices, with a bar that appears once some work is done.
pub(super) struct WithBar {
    usual: PassphraseSource,
    bar: OnceLock<ProgressBar>,
}

impl WithBar {
    pub(super) fn new(usual: &PassphraseSource) -> Self {
        Self { usual: usual.clone(), bar: OnceLock::new() }
    }

    pub(super) fn clear(&self) {
        self.bar.get().into_iter().for_each(ProgressBar::finish_and_clear);
    }
}

impl Dialogue for WithBar {
    fn secret(&self, wanted: Secret<'_>) -> Result<SecretString> {
        self.usual.secret(wanted)
    }

    fn notice(&self, line: &dyn Display) {
        self.usual.notice(line);
    }

    fn progress(&self, Progress { done, total, .. }: Progress<'_>) -> Result<()> {
        let bar = self.bar.get_or_init(|| {
            let style = ProgressStyle::with_template("{wide_bar} {pos} of {len} escrows, {eta} left");
            ProgressBar::new(total.unwrap_or(0))
                .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        });
        if done > 0 {
            bar.set_position(done);
        }
        Ok(())
    }
}
