//! Asks for a passphrase, a PIN or a one-time code, when a library wants one.

use maud::{Markup, html};
use secrecy::SecretString;
use strongroom_common::dialogue::{Authenticator, MIN_PASSPHRASE_CHARACTERS, PIN_BYTES, Secret};
use strongroom_common::{FailureKind, Result};
use strongroom_pages::{Fields, Form};

use super::{Step, Task, Wanted};

fn is_new(wanted: Secret) -> bool {
    matches!(wanted, Secret::NewPassphrase { .. } | Secret::NewPin { .. } | Secret::NewPuk { .. })
}

fn fields(wanted: Secret, form: &Form) -> Markup {
    let (label, purpose) = match wanted {
        Secret::Passphrase { .. } => ("Passphrase", "current-password"),
        Secret::NewPassphrase { .. } => ("New passphrase", "new-password"),
        Secret::Pin { .. } => ("PIN", "off"),
        Secret::NewPin { .. } => ("New PIN", "off"),
        Secret::NewPuk { .. } => ("New PUK", "off"),
        Secret::Code(_) => {
            return html! { (form.text("Code", "secret").purpose("one-time-code").required().first()) };
        }
    };
    html! {
        @match wanted {
            Secret::NewPassphrase { .. } => p { "Choose at least " (MIN_PASSPHRASE_CHARACTERS) " characters. Several unrelated words work well. Nobody can reset it for you." },
            Secret::NewPuk { .. } => p { "The PUK unblocks the YubiKey after too many wrong PINs. Write it down, and keep it apart from the YubiKey." },
            Secret::Pin { tries: Some(tries), .. } => p.warning[tries < 3] { "Tries left before the YubiKey blocks itself: " strong { (tries) } },
            _ => {},
        }
        (form.secret(label, "secret", purpose).first())
        @if is_new(wanted) { (form.secret("The same again", "again", purpose)) }
    }
}

fn accept(wanted: Secret, answer: &Fields) -> Result<SecretString> {
    let typed = answer.get("secret");
    if is_new(wanted) && typed != answer.get("again") {
        return Err(FailureKind::Invalid.because("the two differ; type both again"));
    }
    if matches!(wanted, Secret::Pin { .. }) && !PIN_BYTES.contains(&typed.len()) {
        return Err(FailureKind::Invalid.because(
            "a PIN has 6 to 8 characters, so no try was used; touch the YubiKey only when you are asked to",
        ));
    }
    let typed = match wanted {
        // Authenticators show a space in the middle.
        Secret::Code(_) => typed.replace(' ', "").into(),
        _ => SecretString::from(typed),
    };
    wanted.check(&typed).map(|()| typed)
}

impl Task {
    /// `from_file` is tried once, as the command line would, before anyone is asked.
    pub(super) fn secret(
        &self,
        wanted: Secret,
        from_file: impl FnOnce() -> Option<SecretString>,
    ) -> Result<SecretString> {
        let (mut problem, known) = {
            let mut state = self.state.lock();
            state.secrets_taken += 1;
            (
                state.wrong_secret.take(),
                state.passphrase.take_if(|_| matches!(wanted, Secret::Passphrase { .. })),
            )
        };
        if let Some(known) = known.or_else(|| problem.is_none().then(from_file).flatten()) {
            return Ok(known);
        }
        let kind =
            if wanted == Secret::Code(Authenticator::Present) { Wanted::LoginCode } else { Wanted::Secret };
        let title = wanted.prompt();
        loop {
            let step = Step::new(&title, "Continue");
            let answer =
                self.await_answer(&step, &|form| fields(wanted, form), None, problem.as_ref(), kind)?;
            match accept(wanted, &answer) {
                Ok(typed) => {
                    // Work that has just chosen a passphrase need not ask for it back.
                    self.state.lock().passphrase =
                        matches!(wanted, Secret::NewPassphrase { .. }).then(|| typed.clone());
                    return Ok(typed);
                }
                Err(failure) => problem = Some(failure),
            }
        }
    }
}
