//! Joining a site, and adding a second computer.

use std::path::PathBuf;

use maud::{Markup, html};
use strongroom_app::{Done, Request, Shown, Step, Task, remedy, tokens};
use strongroom_client::Invited;
use strongroom_common::{FailureKind, Result};
use strongroom_keys::LockStrength;
use strongroom_local::files::{self, Readers};
use strongroom_pages::Form;
use strongroom_pages::widgets::{name, words};

use crate::ResearcherApp;

pub(crate) fn welcome(_: &ResearcherApp, _: &Request) -> Result<Shown> {
    let ways = [
        ("join", "I am new here", "You need the invitation file from your site's administrator.", "Join"),
        (
            "add-computer",
            "I use Strongroom on another computer",
            "You need the invitation, the backup of your identity, and its passphrase.",
            "Add this computer",
        ),
        (
            "recover",
            "I have lost my computer or my passphrase",
            "If your key is in escrow, your site can recover it with you.",
            "Recover my key",
        ),
    ];
    let content = html! {
        h1 { "Welcome to Strongroom" }
        p.lead { "Strongroom keeps your research data in vaults, which only you and the colleagues you choose can open." }
        div.tiles { @for (page, title, needs, button) in ways {
            section.card { h2 { (title) } p { (needs) } div.buttons { a.button.primary[page == "join"] href=(page) { (button) } } }
        } }
    };
    Shown::page("Start", "Welcome", content)
}

pub(crate) fn invitation_field(app: &ResearcherApp, form: &Form) -> Markup {
    let field = form.file("Your site's invitation", "invitation");
    html! { @match &app.desktop.invitation {
        Some(invited) => (field.hint(&format!("Leave this empty to use the invitation to “{}”, which is on this computer.", invited.site.certificate().name))),
        None => (field.required().hint("Take it only from someone you trust, since it decides which site you join.")),
    } }
}

pub(crate) fn invitation(app: &ResearcherApp, task: &Task) -> Result<Invited> {
    match (task.sent.upload("invitation"), &app.desktop.invitation) {
        (Err(_), Some(at_hand)) => Ok(at_hand.clone()),
        (chosen, _) => chosen?.read(Invited::by_contents),
    }
}

pub(crate) fn join_page(app: &ResearcherApp, request: &Request) -> Result<Shown> {
    let form = request.form("join");
    let ways = [("passphrase", "A passphrase"), ("token", "A YubiKey and its PIN")];
    let fields = html! {
        (invitation_field(app, &form))
        (form.text("The account name that you want", "name").holding(request.query.get("name")).required().purpose("username")
            .hint("Use your institution's user name, if you have one."))
        (form.radios("What will unlock your vaults?", "lock", &ways, "passphrase"))
        div.buttons { button.primary { "Continue" } }
    };
    Shown::page(
        "Start",
        "Join",
        html! { section.card.step { h1 { "Join your site" } (form.show("stack", &fields)) } },
    )
}

pub(crate) fn join(app: &ResearcherApp, task: &Task) -> Result<Done> {
    let wants_token = task.sent.get("lock") == "token";
    let registration =
        app.researcher.prepare_registration(task.sent.parsed("name")?, invitation(app, task)?)?;
    let profile = registration.profile().clone();
    let plan = html! {
        p { "This computer now makes your " em { "identity" } ": the private keys that open your vaults. They never leave it, except as your backup." }
        @if wants_token { p { "First you choose a passphrase. It protects that backup, which you need if the YubiKey is lost." } }
        @else { p { "First you choose the passphrase that protects them." } }
    };
    task.confirm(
        &format!("Join “{}” as {}", profile.site.certificate().name, profile.account),
        &plan,
        "Continue",
    )?;
    let registered = registration.approve(LockStrength::default())?;
    app.note_waiting(!registered.standing.state.is_active());
    note_backup_is_owed(app)?;
    save_backup(app, task)?;
    if wants_token {
        let serial = tokens::set_up(task, &app.tasks)?;
        task.retrying(|| app.researcher.lock_to_token(serial, app.tasks.clone(), || task.forget_notices()))?;
    }
    Ok(Done::Go("waiting".into(), String::new()))
}

/// A step that the user passes only by saying that the backup is saved.
pub(crate) fn save_backup(app: &ResearcherApp, task: &Task) -> Result<()> {
    let file = format!("strongroom-identity-{}.age", app.researcher.home().profile()?.account);
    let backup = task.retrying(|| app.researcher.identity_backup(LockStrength::default()))?;
    let button = task.offer(&file, backup, "Save the backup");
    let fields = |form: &Form| {
        html! {
            p { "If this computer is lost, this file and its passphrase open your vaults. Keep it on something else, such as a USB stick in a drawer. You also need it to add a second computer." }
            (button)
            (form.tick("I have saved it somewhere safe", "saved", "yes", false))
        }
    };
    task.ask(Step::new("Back up your identity", "Continue"), fields, |answer| match answer.has("saved") {
        true => Ok(()),
        false => Err(FailureKind::Invalid.because("save the backup first, and tick the box")),
    })?;
    files::remove(&owed_backup(app))
}

/// An empty file, which is there from the making of an identity until its backup is saved.
fn owed_backup(app: &ResearcherApp) -> PathBuf {
    app.researcher.home().path().join("backup-owed")
}

pub(crate) fn note_backup_is_owed(app: &ResearcherApp) -> Result<()> {
    files::replace(&owed_backup(app), b"", Readers::Owner)
}

pub(crate) fn backup_reminder(app: &ResearcherApp, request: &Request) -> Markup {
    html! { @if owed_backup(app).exists() { div.warning {
        p { "You have no backup of your identity yet. Without one, losing this computer can lose your vaults." }
        (request.form("backup").button("Save a backup"))
    } } }
}

pub(crate) fn make_up_for_backup(app: &ResearcherApp, task: &Task) -> Result<Done> {
    save_backup(app, task).and_then(|()| task.back(""))
}

pub(crate) fn add_computer_page(app: &ResearcherApp, request: &Request) -> Result<Shown> {
    let form = request.form("add-computer");
    let fields = html! {
        (invitation_field(app, &form))
        (form.text("Your account name", "name").required().purpose("username"))
        (form.file("The backup of your identity", "identity").required().hint("On your other computer, you can save one under Account."))
        div.buttons { button.primary { "Continue" } }
    };
    let title = "Add this computer";
    Shown::page("Start", title, html! { section.card.step { h1 { (title) } (form.show("stack", &fields)) } })
}

pub(crate) fn add_computer(app: &ResearcherApp, task: &Task) -> Result<Done> {
    let registration =
        app.researcher.prepare_registration(task.sent.parsed("name")?, invitation(app, task)?)?;
    let registered = registration.approve_with_backup(&task.sent.upload("identity")?.bytes)?;
    app.note_waiting(!registered.standing.state.is_active());
    Ok(Done::Go("./".into(), "This computer is set up. Both computers can use your vaults at once.".into()))
}

pub(crate) fn waiting(app: &ResearcherApp, request: &Request) -> Result<Shown> {
    let status = app.researcher.status()?;
    let waits = app.researcher.awaits_activation();
    waits.iter().for_each(|waits| app.note_waiting(*waits));
    let content = match (waits, status.identity) {
        (Ok(false), _) => html! {
            h1 { "Your account is active" }
            p { "An administrator has let you in." }
            div.buttons { a.button.primary href="./" { "Open my vaults" } }
        },
        (waits, identity) => html! {
            h1 { "Tell an administrator these words" }
            p { "Say them in person or by phone. They are no secret. They show that the account " strong { (status.profile.account) } " at " (name(&status.profile.site.certificate().name)) " is yours." }
            @if let Some(identity) = identity { (words(&identity.words())) p.quiet { "As a fingerprint: " code { (identity.fingerprint()) } } }
            div #waiting data-live="5" role="status" { @match waits {
                Err(failure) => (remedy::problem(&failure)),
                _ => p.warning { "Your account is not active yet. This page changes when it is. You can also close it, and come back later." },
            } }
        },
    };
    Shown::page(
        "Start",
        "Your account",
        html! { section.card.step { (content) (backup_reminder(app, request)) } },
    )
}
