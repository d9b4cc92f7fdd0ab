//! What commands show on standard error while they work.

use std::fmt;
use std::time::Duration;

use indicatif::{HumanDuration, ProgressBar, ProgressState, ProgressStyle};
use strongroom_common::{Result, text};

/// An earlier guess at the time left is wild.
const FIRST_ESTIMATE: Duration = Duration::from_secs(1);

/// Logs a failure that must not stop what is being done.
pub(crate) fn warn_of(outcome: Result<()>) {
    if let Err(failure) = outcome {
        tracing::warn!("{}", text::inert(&failure.to_string()));
    }
}

/// Its fields have fixed widths, so that the bar does not jump.
pub(crate) fn progress_bar(doing: &str) -> ProgressBar {
    let left = |state: &ProgressState, out: &mut dyn fmt::Write| {
        if state.elapsed() >= FIRST_ESTIMATE {
            let _ = write!(out, "{:#} left", HumanDuration(state.eta()));
        }
    };
    let style =
        ProgressStyle::with_template(&[doing, " {wide_bar} {bytes:>11} of {total_bytes} {left:>8}"].concat());
    ProgressBar::no_length()
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()).with_key("left", left))
}
