//! What is here for whom, the YubiKeys that are plugged in, and the check of a transcript.

use maud::html;
use strongroom_app::{Done, Request, Shown, Task, ceremonies, tokens};
use strongroom_ceremony::read_transcript;
use strongroom_common::Result;
use strongroom_escrow::{Transcript, wording};

use crate::{CeremonyApp, enrolment};

pub(crate) fn show(app: &CeremonyApp, _: &Request) -> Result<Shown> {
    let as_member = (
        "./",
        "I am an escrow member",
        "See what waits for you, release your share in a recovery, or do a drill.",
        "Go on",
    );
    let others = [
        (
            "enrol",
            "I have been asked to be an escrow member",
            "You need your site's invitation file, and a YubiKey.",
            "Enrol",
        ),
        (
            "site-key",
            "I keep the site key",
            "Sign a super-admin's request. This needs no network.",
            "Open the site key's page",
        ),
        ("issuer", "I am the issuer", "Certify a site key. This needs no network.", "Open the issuer's page"),
        (
            "transcript",
            "I have a transcript to check",
            "See whether the record of a ceremony is genuine.",
            "Check a transcript",
        ),
    ];
    let content = html! {
        h1 { "What are you here for?" }
        div.tiles { @for (page, title, what, button) in app.has_escrow_users().then_some(as_member).into_iter().chain(others) {
            section.card { h2 { (title) } p { (what) } div.buttons { a.button href=(page) { (button) } } }
        } }
    };
    Shown::page("Start", "Start", content)
}

pub(crate) fn tokens(_: &CeremonyApp, request: &Request) -> Result<Shown> {
    let content = html! {
        h1 { "YubiKeys" }
        section.card { (tokens::plugged_in()) div.buttons { (request.form("set-up").button("Set up a YubiKey")) } }
    };
    Shown::page("YubiKeys", "YubiKeys", content)
}

pub(crate) fn set_up_token(app: &CeremonyApp, task: &Task) -> Result<Done> {
    let serial = tokens::set_up(task, &app.tasks)?;
    task.back(format!("YubiKey {serial} is ready. Its keys have no copy, so keep it safe."))
}

pub(crate) fn transcript_page(app: &CeremonyApp, request: &Request) -> Result<Shown> {
    let (form, title) = (request.form("check"), "Check a transcript");
    let fields = html! {
        (form.file("The transcript", "transcript").required())
        (enrolment::invitation_field(app, &form))
        div.buttons { button.primary { "Check it" } }
    };
    Shown::page("Start", title, html! { section.card.step { h1 { (title) } (form.show("stack", &fields)) } })
}

pub(crate) fn check_transcript(app: &CeremonyApp, task: &Task) -> Result<Done> {
    let site = match (task.sent.upload("invitation"), &app.invitation) {
        (Err(_), Some(at_hand)) => at_hand.site.clone(),
        (chosen, _) => chosen?.read(strongroom_client::Invited::site_in)?,
    };
    let Transcript { order, signed, stage, .. } =
        task.sent.upload("transcript")?.read(|printed| read_transcript(printed, &site))?;
    let content = html! {
        p.news { "The site's main service has signed this transcript, and not a letter of it has changed. The order was then " (stage) "." }
        p { @if signed.is_some() { "The site key has signed this order:" } @else { "The site key's signature of this order is not in it:" } }
        (ceremonies::lines(&wording::order(&order)))
        p { a href="start" { "Back to the start" } }
    };
    Ok(Done::Last("The transcript is genuine".into(), content))
}
