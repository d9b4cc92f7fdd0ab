//! Getting a lost key back from escrow.

use maud::html;
use strongroom_api::escrow::Awaited;
use strongroom_app::{Done, Download, Face, Request, Shown, Task, ceremonies, remedy};
use strongroom_common::Result;
use strongroom_keys::LockStrength;
use strongroom_pages::widgets::words;

use crate::{ResearcherApp, first_run};

pub(crate) fn start_page(app: &ResearcherApp, request: &Request) -> Result<Shown> {
    let (form, profile) = (request.form("recover"), app.researcher.home().registered_profile()?);
    let fields = html! {
        @if profile.is_none() {
            (first_run::invitation_field(app, &form))
            (form.text("Your account name", "name").required().purpose("username"))
        }
        div.buttons { button.primary { "Start a recovery" } a href="./" { "Back" } }
    };
    let content = html! { section.card.step {
        h1 { "Recover your key" }
        p { "If you still have the backup of your identity and its passphrase, you need no recovery: use them on " a href="add-computer" { "Add this computer" } "." }
        p { "Otherwise, a recovery goes like this. It involves several people, and can take days." }
        ol {
            li { "You choose a new passphrase here, and get a file and twelve words." }
            li { "You give the file to a super-admin of your site." }
            li { "The keeper of the site key, and several escrow members, each hear the twelve words from you." }
            li { "You finish here, and have your vaults back." }
        }
        (form.show("stack", &fields))
        @if app.researcher.home().identity_file().exists() { p.quiet { a href="recovery" { "My recovery broke off at its last step" } } }
    } };
    Shown::page("Start", "Recover your key", content)
}

pub(crate) fn start(app: &ResearcherApp, task: &Task) -> Result<Done> {
    let invitation = || first_run::invitation(app, task);
    app.researcher.start_recovery(task.sent.optional("name")?, invitation, LockStrength::default())?;
    // The next page says who knows whether the key is in escrow.
    task.forget_notices();
    Ok(Done::Go("recovery".into(), String::new()))
}

pub(crate) fn progress(app: &ResearcherApp, request: &Request) -> Result<Shown> {
    let Some(started) = app.researcher.recovery_under_way() else { return unfinished(request) };
    let account = app.researcher.home().profile()?.account;
    if request.query.has("file") {
        return Ok(Shown::Download(Download::of(
            format!("receiving-key-{account}.json"),
            std::fs::read(started.public_file)?,
        )));
    }
    let (finish, progress) = (request.form("finish"), app.researcher.recovery_progress());
    let under_way =
        progress.as_ref().ok().and_then(Option::as_ref).filter(|ceremony| ceremonies::is_under_way(ceremony));
    let is_own_turn =
        under_way.and_then(|ceremony| ceremony.turn.as_ref()).is_some_and(|turn| turn.step == Awaited::Claim);
    let content = html! {
        h1 { "Your recovery" }
        div #progress data-live="5" {
            section.card { @match &progress {
                Ok(Some(ceremony)) => {
                    (ceremonies::picture(ceremony))
                    @if is_own_turn { div.buttons { (finish.main_button("Finish the recovery")) } }
                    @else if under_way.is_none() { p { "If you still need a recovery, ask a super-admin for a new order. The same file and words will do." } }
                },
                Ok(None) => {
                    h2 { "Nobody has asked for an order yet" }
                    p { "Give the file below to a super-admin. They can tell you whether your key is in escrow, without which there is no recovery. This page then shows each step." }
                    details { summary { "I have tried to finish, and it broke off" } (finish.button("Finish it again")) }
                },
                Err(failure) => (remedy::problem(failure)),
            } }
            @if under_way.is_none() { section.card {
                h2 { "Give this file to a super-admin" }
                p { "It holds no secret, so e-mail will do. Once the order is in effect, your old key opens nothing at the site." }
                div.buttons { a.button.primary href="recovery?file=1" download { "Save the file" } }
            } }
            @if !is_own_turn { section.card {
                h2 { "Say these words to everyone who asks" }
                p { "The keeper of the site key and each escrow member must hear them from you, in person or by phone. They are no secret." }
                (words(&started.identity.words()))
            } }
        }
    };
    Shown::page("Start", "Your recovery", content)
}

/// Finishing puts the new identity in place first, so what fails after that finds no recovery under way.
fn unfinished(request: &Request) -> Result<Shown> {
    let title = "No recovery waits for anyone";
    let content = html! { section.card.step {
        h1 { (title) }
        p { "If yours broke off at its last step, some vaults may not open yet. Finishing it again does only what is left." }
        div.buttons { (request.form("finish").button("Finish it again")) a href="./" { "To my vaults" } }
    } };
    Shown::page("Start", title, content)
}

pub(crate) fn finish(app: &ResearcherApp, task: &Task) -> Result<Done> {
    app.tasks.forget_others();
    app.lock();
    let finished = app.researcher.prepare_recovery()?.approve()?;
    first_run::note_backup_is_owed(app)?;
    for (group, failure) in &finished.left_out {
        app.warn(&failure.with_message(format!(
            "{group} cannot be opened yet, and is tried again whenever you open it: {failure}"
        )));
    }
    if finished.is_rolled_back {
        app.tasks.warn("One of your vaults is older than this computer has seen it. Ask the site's operator whether a backup was restored.".into());
    }
    first_run::save_backup(app, task)?;
    Ok(Done::Go("./".into(), "Your vaults are yours again, under your new passphrase.".into()))
}
