//! The steps in which a keyholder checks something by phone.

use maud::{Markup, html};
use strongroom_app::{Step, Task, ceremonies};
use strongroom_ceremony::{Heard, Slip, Vouched};
use strongroom_common::{AccountName, FailureKind, RandomId, Result};
use strongroom_keys::{PublicIdentity, Purpose, Recovery};
use strongroom_pages::Form;
use strongroom_pages::widgets::words;

/// A step that is passed only by ticking each of `claims`.
pub(crate) fn attest(
    task: &Task,
    title: &str,
    content: &Markup,
    claims: &[&str],
    button: &str,
) -> Result<()> {
    let fields = |form: &Form| html! { (content) @for claim in claims { (form.tick(claim, "checked", claim, false)) } };
    task.ask(Step::new(title, button), fields, |answer| {
        match answer.all("checked").eq(claims.iter().copied()) {
            true => Ok(()),
            false => Err(FailureKind::Invalid
                .because("tick each box once you have made its check. If anything differs, choose Cancel")),
        }
    })
}

/// Words show whose a key is, and not that they should get anything. An order that the auditors have cannot stay hidden.
///
/// Nor does a signature show that an order is in effect, and the main service's word is not taken for that.
pub(crate) fn check_with_auditor(task: &Task, order: RandomId, lines: &[String]) -> Result<()> {
    let content = html! {
        p { "Phone an auditor, on a number that you know. Ask them to look up order " strong { code { (format!("{:.8}", order.to_string())) } } " and to read it out. What they read must agree with all of this:" }
        (ceremonies::lines(lines))
        p { "Then ask whether the order has been " strong { "executed" } ", and whether it has been " strong { "cancelled" } " since." }
    };
    let claims =
        ["The auditor's record says the same", "The auditor sees it as executed, and not as cancelled"];
    attest(task, "Phone an auditor", &content, &claims, "Continue")
}

pub(crate) fn check_member(task: &Task, member: &AccountName, keys: &PublicIdentity) -> Result<()> {
    let content = html! { p { "Shares will be sealed to " strong { (member) } ". Ask them for their twelve words, in person or by phone. They must be these:" } (words(&keys.words())) };
    attest(
        task,
        &format!("Phone {member}"),
        &content,
        &[&format!("{member} has told me these words")],
        "Continue",
    )
}

/// The words are typed and never shown, so that they cannot be agreed to unheard.
pub(crate) fn hear_receiver(
    task: &Task,
    recovery: &Recovery,
    button: &str,
    mut hear: impl FnMut(&str) -> Result<Heard>,
) -> Result<Vouched> {
    let whose = match &recovery.purpose {
        Purpose::LostKey => &recovery.account,
        Purpose::LawfulAccess { reader, .. } => reader,
    };
    let fields = |form: &Form| {
        html! {
            p { "Speak to " strong { (whose) } " face to face, or phone a number that you know to be theirs. Make sure that it is them, and that they want this. Then type the twelve words that they tell you." }
            p.warning { "Never take the words from an e-mail, a message or an administrator. Whoever they come from gets the key." }
            (form.text("The twelve words", "words").several().required().first().hint("The first four letters of each will do."))
        }
    };
    // Words that are another key's end the whole task. A slip only asks again.
    task.ask(Step::new(&format!("Hear the words from {whose}"), button), fields, |answer| {
        match hear(answer.get("words")) {
            Ok(Heard::Right(vouched)) => Ok(Ok(vouched)),
            Ok(Heard::Slip(Slip::WrongCount(count))) => {
                Err(FailureKind::Invalid.because(format!("that is {count} words, not twelve")))
            }
            Ok(Heard::Slip(Slip::Misheard(places) | Slip::StillWanted(places))) => {
                let places = Vec::from_iter(places.iter().map(|place| format!("word {place}"))).join(" and ");
                Err(FailureKind::Invalid.because(format!("that is nearly right; hear {places} again")))
            }
            Err(failure) => Ok(Err(failure)),
        }
    })?
}
