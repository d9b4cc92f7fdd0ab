//! Becoming an escrow member, or setting up another computer for one.

use maud::{Markup, html};
use strongroom_app::{Done, Request, Shown, Task, tokens};
use strongroom_ceremony::{Enrolling, EscrowUser, KeyPlace};
use strongroom_client::Invited;
use strongroom_common::Result;
use strongroom_keys::LockStrength;
use strongroom_pages::Form;
use strongroom_pages::widgets::words;

use crate::CeremonyApp;

pub(crate) fn invitation_field(app: &CeremonyApp, form: &Form) -> Markup {
    let field = form.file("Your site's invitation", "invitation");
    html! { @match &app.invitation {
        Some(invited) => (field.hint(&format!("Leave this empty to use the invitation to “{}”, which is on this computer.", invited.site.certificate().name))),
        None => (field.required()),
    } }
}

pub(crate) fn show(app: &CeremonyApp, request: &Request) -> Result<Shown> {
    let (form, title) = (request.form("enrol"), "Become an escrow member");
    let places =
        [("token", "On a YubiKey"), ("file", "In a file under a passphrase, if your site allows that")];
    let fields = html! {
        (invitation_field(app, &form))
        (form.text("Your name as an escrow member", "name").required().hint("It must differ from every account's name, such as jo-escrow."))
        (form.radios("Where are your keys to be?", "place", &places, "token"))
        (form.file("The backup of your keys, if you have one", "backup").hint("If you choose it, its keys are used and no new ones are made."))
        div.buttons { button.primary { "Continue" } }
    };
    let content = html! { section.card.step {
        h1 { (title) }
        p { "An escrow member holds one share of each researcher's key. It takes several members together to recover a key." }
        p { "If you are a member already and this computer is new, do the same with your own name, and your YubiKey or the backup of your keys." }
        (form.show("stack", &fields))
    } };
    Shown::page("Escrow", title, content)
}

pub(crate) fn enrol(app: &CeremonyApp, task: &Task) -> Result<Done> {
    let invited = match (task.sent.upload("invitation"), &app.invitation) {
        (Err(_), Some(at_hand)) => at_hand.clone(),
        (chosen, _) => chosen?.read(Invited::by_contents)?,
    };
    let profile = invited.profile(task.sent.parsed("name")?);
    let enrolling = if let Ok(backup) = task.sent.upload("backup") {
        Enrolling::restore(&app.home, profile, &backup.bytes, app.tasks.clone())?
    } else {
        let place = match task.sent.get("place") {
            "file" => KeyPlace::File(LockStrength::default()),
            _ => KeyPlace::Token(tokens::set_up(task, &app.tasks)?),
        };
        Enrolling::prepare(&app.home, profile, place, app.tasks.clone())?
    };
    let (name, identity) = (enrolling.enrolment().name.clone(), enrolling.enrolment().identity.clone());
    let (holder, key_file) =
        (enrolling.site().certificate().holder.clone(), enrolling.key_file().map(std::fs::read).transpose()?);
    let enrolment = enrolling.approve()?.to_json().into_bytes();
    let content = html! {
        p { "This computer is set up for " strong { (name) } ". If you are a member already, that is all. Otherwise:" }
        ol {
            li { "Give this file to a super-admin. It holds no secret." (task.offer(&format!("enrolment-{name}.json"), enrolment, "Save the enrolment")) }
            li { "Tell " strong { (holder) } ", who keeps the site key, these words, in person or by phone." (words(&identity.words())) }
            @if let Some(key) = key_file {
                li { "Keep this backup of your keys somewhere else. Without it and your passphrase, your shares are lost." (task.offer(&format!("escrow-key-{name}.age"), key, "Save the backup")) }
            }
        }
        p { "Once the site key has signed you into a group, " a href="./" { "your page" } " shows what waits for you." }
    };
    Ok(Done::Last("You have enrolled".into(), content))
}

/// The keeper of the site key phones for the words before their owner is in a group, and so can log in.
pub(crate) fn words_page(app: &CeremonyApp, request: &Request) -> Result<Shown> {
    let (form, names, title) = (request.form("words"), EscrowUser::names_in(&app.home), "Your twelve words");
    let fields = html! {
        (form.choice("Who are you?", "name", names.iter().map(|name| (name, name)), ""))
        div.buttons { button.primary { "Show my words" } }
    };
    Shown::page("Escrow", title, html! { section.card.step { h1 { (title) } (form.show("stack", &fields)) } })
}

pub(crate) fn show_words(app: &CeremonyApp, task: &Task) -> Result<Done> {
    let user = EscrowUser::open(&app.home, task.sent.optional("name")?.as_ref(), app.tasks.clone())?;
    let content = html! {
        p { "Tell " strong { (user.site_key_holder()) } ", who keeps the site key, these words, in person or by phone. They are no secret." }
        (words(&user.identity().words()))
        p { a href="./" { "Back" } }
    };
    Ok(Done::Last(format!("The words of {}", user.name()), content))
}
