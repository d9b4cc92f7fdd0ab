//! Passphrases and one-time codes, from a prompt, a file or a descriptor and never from an argument.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use secrecy::{ExposeSecret, SecretString};
use strongroom_common::dialogue::{Authenticator, Dialogue, Progress, Secret};
use strongroom_common::{Failure, FailureKind, Result, Token, text};
use strongroom_local::secret_line;
use zeroize::Zeroizing;

use crate::process::{note, say};

/// Shows a prompt, and returns what was typed.
pub type Asker = fn(&str) -> Result<SecretString>;
static ASKER: OnceLock<Asker> = OnceLock::new();

/// The option that says where a program finds the passphrase.
#[derive(Clone, Debug, clap::Args)]
pub struct PassphraseSource {
    /// Read the passphrase from the first line of FILE instead of asking ('-' is standard input)
    #[arg(long, value_name = "FILE", env = "STRONGROOM_PASSPHRASE_FILE", global = true)]
    passphrase_file: Option<PathBuf>,
}

impl PassphraseSource {
    /// A source that reads `file`, or asks if there is none.
    pub fn new(file: Option<PathBuf>) -> Self {
        Self { passphrase_file: file }
    }

    /// The file that it reads, unless it asks.
    pub fn file(&self) -> Option<&Path> {
        self.passphrase_file.as_deref()
    }

    /// Itself, for a library to keep.
    pub fn dialogue(&self) -> Arc<dyn Dialogue> {
        Arc::new(self.clone())
    }
}

impl Dialogue for PassphraseSource {
    fn secret(&self, wanted: Secret<'_>) -> Result<SecretString> {
        obtain(wanted, self.file().filter(|_| !matches!(wanted, Secret::Code(_))))
    }

    fn notice(&self, line: &dyn Display) {
        note(line);
    }
}

/// The options that say where a program finds a user's passphrase and one-time code.
#[derive(Clone, Debug, clap::Args)]
pub struct Credentials {
    /// Of the identity.
    #[command(flatten)]
    pub passphrase: PassphraseSource,
    /// Read the one-time code, if one is needed, from FILE instead of asking ('-' is standard input)
    #[arg(long, value_name = "FILE", env = "STRONGROOM_CODE_FILE", global = true)]
    code_file: Option<PathBuf>,
}

impl Credentials {
    /// Has another of our programs look in the same places.
    pub fn pass_to(&self, command: &mut std::process::Command) {
        command.envs(self.passphrase.file().map(|file| ("STRONGROOM_PASSPHRASE_FILE", file)));
        command.envs(self.code_file.as_ref().map(|file| ("STRONGROOM_CODE_FILE", file)));
    }

    /// Itself, for a library to keep.
    pub fn dialogue(&self) -> Arc<dyn Dialogue> {
        Arc::new(self.clone())
    }
}

impl Dialogue for Credentials {
    fn secret(&self, wanted: Secret<'_>) -> Result<SecretString> {
        match wanted {
            Secret::Code(_) => obtain(wanted, self.code_file.as_deref()),
            _ => self.passphrase.secret(wanted),
        }
    }

    fn notice(&self, line: &dyn Display) {
        note(line);
    }
}

/// Has `usual`, except that the secrets for which `applies` holds come from `file`, or else from a prompt.
pub fn except(
    usual: Arc<dyn Dialogue>,
    applies: fn(Secret<'_>) -> bool,
    file: Option<PathBuf>,
) -> Arc<dyn Dialogue> {
    Arc::new(Exception { usual, applies, file })
}

struct Exception {
    usual: Arc<dyn Dialogue>,
    applies: fn(Secret<'_>) -> bool,
    file: Option<PathBuf>,
}

impl Dialogue for Exception {
    fn secret(&self, wanted: Secret<'_>) -> Result<SecretString> {
        if (self.applies)(wanted) { obtain(wanted, self.file.as_deref()) } else { self.usual.secret(wanted) }
    }

    fn notice(&self, line: &dyn Display) {
        self.usual.notice(line);
    }

    fn progress(&self, progress: Progress<'_>) -> Result<()> {
        self.usual.progress(progress)
    }
}

/// Gets a one-time code from `file`, or else by asking.
pub fn one_time_code(file: Option<&Path>, from: Authenticator) -> Result<Token> {
    Credentials { passphrase: PassphraseSource::new(None), code_file: file.map(Path::to_owned) }.code(from)
}

/// Prints the secret of a second factor, with its QR code drawn in text.
pub fn show_authenticator_key(picture: &str, key: &str) -> Result<()> {
    say("Scan this with an authenticator app, or type the key into it. Show it to nobody.")?;
    picture.lines().try_for_each(say)?;
    say(format_args!("Key: {key}"))
}

fn obtain(wanted: Secret<'_>, file: Option<&Path>) -> Result<SecretString> {
    if let Some(file) = file {
        return secret_line::read(file);
    }
    let typed = ask(&format!("{}: ", wanted.prompt()));
    let differ = match wanted {
        Secret::Passphrase { .. } | Secret::Pin { .. } => return typed,
        Secret::Code(_) => return typed.map_err(no_code),
        Secret::NewPassphrase { .. } => "passphrases differ; nothing was changed",
        Secret::NewPin { .. } => "PINs differ",
        Secret::NewPuk { .. } => "PUKs differ",
    };
    let typed = typed?;
    // The library refuses it, and may know better why.
    if wanted.check(&typed).is_err() {
        return Ok(typed);
    }
    if ask("The same again: ")?.expose_secret() != typed.expose_secret() {
        return Err(FailureKind::Invalid.because(format!("the two {differ}")));
    }
    Ok(typed)
}

fn no_code(failure: Failure) -> Failure {
    match ASKER.get() {
        Some(_) => failure.with_kind(FailureKind::CodeRequired),
        None => FailureKind::CodeRequired
            .because("a one-time code is needed, and there is no terminal to ask at; name a code file"),
    }
}

/// Has `asker` put this process's prompts, in place of the terminal.
pub fn ask_through(asker: Asker) {
    ASKER.get_or_init(|| asker);
}

fn ask(prompt: &str) -> Result<SecretString> {
    if let Some(asker) = ASKER.get() {
        return asker(prompt);
    }
    let typed = rpassword::prompt_password(text::inert(prompt)).map_err(|error| {
        FailureKind::Usage.because(format!("cannot ask for a passphrase ({error}); name a passphrase file"))
    })?;
    Ok(Zeroizing::new(typed).as_str().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fresh_from(bytes: &[u8]) -> Result<String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(file.path(), bytes).unwrap();
        Ok(PassphraseSource::new(Some(file.path().into()))
            .new_passphrase("a test")?
            .expose_secret()
            .to_owned())
    }

    #[test]
    fn line_endings_and_marks_are_not_part_of_the_passphrase_but_spaces_are() {
        for saved in [" blue café horse ", " blue café horse \n", "\u{feff} blue café horse \r\nnote\r\n"]
        {
            assert_eq!(fresh_from(saved.as_bytes()).unwrap(), " blue café horse ");
        }
    }

    #[test]
    fn short_empty_and_oversized_passphrases_are_refused_without_being_shown() {
        let message = |bytes: &[u8]| fresh_from(bytes).unwrap_err().to_string();
        assert!(message(b"hunter2\n").contains("at least 12"));
        assert!(!message(b"hunter2\n").contains("hunter2"));
        assert!(message(b"\nblue cafe horse").contains("first line is empty"));
        assert!(message(&[b'a'; 5000]).contains("larger than 4096"));
    }
}
