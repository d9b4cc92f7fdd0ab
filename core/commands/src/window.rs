//! Prompts and messages through `pinentry`, for someone who has no terminal open.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;

use pinentry::{MessageDialog, PassphraseInput};
use rustix::stdio::dup2_stderr;
use secrecy::SecretString;
use strongroom_common::{Failure, FailureKind, Reason, Result, text};

const TITLE: &str = "Strongroom";
/// The protocol's lines hold 1,000 bytes, command and all.
const MAX_ENCODED_BYTES: usize = 950;

/// The `pinentry` to run.
pub fn program() -> OsString {
    std::env::var_os("STRONGROOM_PINENTRY")
        .filter(|name| !name.is_empty())
        .unwrap_or_else(|| "pinentry".into())
}

/// Asks for a passphrase or a PIN.
pub fn ask(prompt: &str) -> Result<SecretString> {
    let description = fitted(prompt.trim_end().trim_end_matches(':'));
    let mut input = PassphraseInput::with_binary(program()).ok_or_else(|| {
        FailureKind::Usage.because("there is no pinentry; install pinentry-gnome3 or pinentry-qt")
    })?;
    let input = input.with_title(TITLE).with_description(&description).with_prompt("Unlock:");
    without_standard_error(|| input.interact())?.map_err(|error| match error {
        pinentry::Error::Cancelled => Reason::Cancelled.because("the prompt was cancelled"),
        other => FailureKind::Usage.because(format!("pinentry cannot ask: {other}")),
    })
}

/// pinentry inherits it, and `strongroom open` would show its toolkit's chatter as news for the user.
fn without_standard_error<T>(work: impl FnOnce() -> T) -> io::Result<T> {
    let kept = io::stderr().as_fd().try_clone_to_owned()?;
    dup2_stderr(File::options().write(true).open("/dev/null")?)?;
    let outcome = work();
    dup2_stderr(kept)?;
    Ok(outcome)
}

/// The same words are on standard error, so a window that cannot open loses nothing.
pub fn show(message: &str) {
    if let Some(mut dialog) = MessageDialog::with_binary(program()) {
        let _ = dialog.with_title(TITLE).show_message(&fitted(message));
    }
}

/// Shows a failure, unless the user caused it by cancelling.
pub fn show_failure(failure: &Failure) {
    if failure.reason() != Reason::Cancelled {
        show(&format!("That did not work: {failure}."));
    }
}

fn fitted(message: &str) -> String {
    let (whole, mut room) = (Vec::from_iter(message.lines().map(text::inert)).join("\n"), MAX_ENCODED_BYTES);
    let fits = |c: &char| {
        let cost = if matches!(c, '%' | '\n') { 3 } else { c.len_utf8() };
        room.checked_sub(cost).map(|left| room = left).is_some()
    };
    let kept: String = whole.chars().take_while(fits).collect();
    if kept.len() < whole.len() { kept + "…" } else { kept }
}

#[test]
fn a_message_is_cut_to_what_a_line_holds_once_it_is_escaped() {
    assert_eq!(fitted("one\ntwo"), "one\ntwo");
    assert_eq!(fitted(&"%".repeat(1000)), "%".repeat(316) + "…");
    assert_eq!(fitted(&"é".repeat(1000)), "é".repeat(475) + "…");
}
