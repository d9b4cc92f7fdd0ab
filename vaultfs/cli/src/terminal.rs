//! How the libraries reach the user: prompts, notices and a progress bar on standard error.

use std::fmt::{self, Display};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use indicatif::{HumanDuration, ProgressBar, ProgressState, ProgressStyle};
use parking_lot::Mutex;
use secrecy::SecretString;
use strongroom_common::dialogue::{Progress, Secret};
use strongroom_common::{Dialogue, FailureKind, Result};
use strongroom_terminal::passphrase::Credentials;

use crate::signals;

/// An earlier guess at the time left is wild.
const FIRST_ESTIMATE: Duration = Duration::from_secs(1);

pub(crate) struct Terminal {
    pub(crate) credentials: Credentials,
    bar: Mutex<Option<ProgressBar>>,
    is_interrupted: Arc<AtomicBool>,
}

impl Terminal {
    pub(crate) fn new(credentials: Credentials) -> Self {
        Self { credentials, bar: Mutex::default(), is_interrupted: Arc::default() }
    }

    /// Takes away the bar of work that ended before it was full.
    pub(crate) fn clear_progress(&self) {
        if let Some(bar) = self.bar.lock().take() {
            bar.finish_and_clear();
        }
    }

    /// From now on a signal ends a share at its next step, so that its copy can be emptied.
    pub(crate) fn let_signals_end_a_share(&self) -> Result<()> {
        signals::note_in(&self.is_interrupted)
    }
}

impl Dialogue for Terminal {
    fn secret(&self, wanted: Secret<'_>) -> Result<SecretString> {
        self.clear_progress();
        self.credentials.secret(wanted)
    }

    fn notice(&self, line: &dyn Display) {
        self.clear_progress();
        self.credentials.notice(line);
    }

    fn progress(&self, Progress { task, done, total, .. }: Progress<'_>) -> Result<()> {
        if self.is_interrupted.load(Ordering::SeqCst) {
            self.clear_progress();
            return Err(FailureKind::Failed.because("interrupted, so nothing was shared"));
        }
        match total.filter(|&total| done < total) {
            Some(total) => {
                let mut bar = self.bar.lock();
                bar.get_or_insert_with(|| progress_bar(task, total)).set_position(done);
            }
            None => self.clear_progress(),
        }
        Ok(())
    }
}

/// Its fields have fixed widths, so that the bar does not jump.
fn progress_bar(doing: &str, total: u64) -> ProgressBar {
    let left = |state: &ProgressState, out: &mut dyn fmt::Write| {
        if state.elapsed() >= FIRST_ESTIMATE {
            let _ = write!(out, "{:#} left", HumanDuration(state.eta()));
        }
    };
    let style =
        ProgressStyle::with_template(&[doing, " {wide_bar} {bytes:>11} of {total_bytes} {left:>8}"].concat());
    ProgressBar::new(total)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()).with_key("left", left))
}
