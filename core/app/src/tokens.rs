//! Finding YubiKeys as they are plugged in, and setting one up.

use std::fmt::Display;
use std::sync::Arc;

use maud::{Markup, html};
use secrecy::SecretString;
use strongroom_common::dialogue::Secret;
use strongroom_common::{Dialogue, Failure, FailureKind, Reason, Result};
use strongroom_pages::{Form, Table};
use strongroom_token::{Condition, Needs, Setup, Slots, survey};

use crate::{Step, Task, Tasks, remedy};

/// For only looking at a token, again and again.
struct Silence;

impl Dialogue for Silence {
    fn secret(&self, _: Secret<'_>) -> Result<SecretString> {
        Err(Reason::Cancelled.because("nothing is asked for here"))
    }

    fn notice(&self, _: &dyn Display) {}
}

fn condition(serial: u32) -> Result<Condition> {
    Condition::of(serial, Arc::new(Silence))
}

/// Has the user set a new PIN with the PUK. It fails with `cause` if no YubiKey that is plugged in allows that.
pub(crate) fn unblock(task: &Task, cause: Failure) -> Result<()> {
    let silence: Arc<dyn Dialogue> = Arc::new(Silence);
    let [serial] = strongroom_token::blocked(&silence)?[..] else { return Err(cause) };
    let fields = |form: &Form| {
        html! {
            p { "It has had too many wrong PINs, but its keys are safe. Set a new PIN with the PUK that you wrote down when you set it up." }
            (form.secret("PUK", "puk", "off").first())
            (form.secret("New PIN", "secret", "off"))
            (form.secret("The same again", "again", "off"))
        }
    };
    task.ask_afresh(Step::new(&format!("YubiKey {serial} is blocked"), "Unblock it"), fields, |answer| {
        if answer.get("secret") != answer.get("again") {
            return Err(FailureKind::Invalid.because("the two PINs differ; type all three again"));
        }
        strongroom_token::unblock(
            serial,
            answer.get("puk").into(),
            answer.get("secret").into(),
            silence.clone(),
        )
    })
}

/// The YubiKeys that are plugged in. The page keeps it up to date.
pub fn plugged_in() -> Markup {
    let row = |Condition { serial, pin_tries, slots, .. }| {
        let state = match slots {
            Slots::SetUp(_) => "ready",
            Slots::Empty => "not set up",
            Slots::Unfinished => "half set up",
            Slots::Foreign => "used by another program",
        };
        let tries = match pin_tries {
            None => "PIN entered".to_owned(),
            Some(0) => "none: the PIN is blocked".to_owned(),
            Some(tries) => tries.to_string(),
        };
        [html! { (serial) }, html! { (state) }, html! { (tries) }]
    };
    let found = survey().and_then(|(serials, obstacle)| {
        Ok((serials.into_iter().map(condition).collect::<Result<Vec<_>>>()?, obstacle))
    });
    html! { div #tokens data-live="2" {
        @match found {
            Ok((all, obstacle)) => {
                (Table::of(&["Serial number", "State", "PIN tries left"]).rows(all.into_iter().map(row)).or_else("Plug in a YubiKey, and it appears here."))
                @if let Some(failure) = obstacle { (remedy::problem(&failure)) }
            },
            Err(failure) => (remedy::problem(&failure)),
        }
    } }
}

/// Waits for a YubiKey, sets it up if it is new, and returns its serial number.
pub fn set_up(task: &Task, tasks: &Arc<Tasks>) -> Result<u32> {
    let serials = task.wait_for("Plug in your YubiKey.", || {
        let (serials, obstacle) = survey()?;
        if serials.is_empty() { obstacle.map_or(Ok(None), Err) } else { Ok(Some(serials)) }
    })?;
    let serial = match serials[..] {
        [only] => only,
        _ => task.ask(
            Step::new("Which YubiKey?", "Continue"),
            |form| {
                form.choice(
                    "The serial number that is printed on it",
                    "serial",
                    serials.iter().map(|serial| (serial.to_string(), serial.to_string())),
                    "",
                )
            },
            |answer| answer.get("serial").parse().map_err(|_| FailureKind::Invalid.because("choose one")),
        )?,
    };
    let is_foreign = matches!(condition(serial)?.slots, Slots::Foreign);
    if is_foreign {
        let warning = html! { p.warning { "Another program keeps keys where Strongroom's would go. Going on destroys them for good." } };
        task.confirm(&format!("YubiKey {serial} is in use"), &warning, "Destroy those keys")?;
    }
    task.retrying(|| {
        let setup = Setup::prepare(serial, is_foreign, tasks.clone())?;
        let Needs::Keys(steps) = setup.needs() else { return Ok(serial) };
        let content = html! { ul { @for step in steps { li { (step) } } } };
        task.confirm(&format!("Set up YubiKey {serial}"), &content, "Set it up")?;
        setup.approve().map(|()| serial)
    })
}
