//! The user's words, passphrase, second factor and colleagues' keys.

use maud::{PreEscaped, html};
use strongroom_api::Listed;
use strongroom_app::listing::rows;
use strongroom_app::{Done, Download, Request, Shown, Step, Task, no_such_page, tokens};
use strongroom_common::{AccountName, FailureKind, Result, Timestamp, Token};
use strongroom_keys::LockStrength;
use strongroom_pages::widgets::{facts, local_time, name, words};
use strongroom_pages::{Form, Table};
use strongroom_researcher::PinnedColleague;

use crate::{ResearcherApp, first_run};

pub(crate) fn show(app: &ResearcherApp, request: &Request) -> Result<Shown> {
    if request.query.has("keys") {
        return Ok(Shown::Download(Download::of(
            "public.json",
            std::fs::read(app.researcher.home().public_keys_file())?,
        )));
    }
    let (status, listed) = (app.researcher.status()?, app.list_own(Listed::Accounts, "name")?);
    let own = rows(&listed).next().ok_or_else(no_such_page)?;
    let certifications = app.list_own(Listed::Certifications, "name")?;
    let certifications = rows(&certifications)
        .map(|held| ["project", "requirement", "expires"].map(|column| held.show(column)));
    let colleagues =
        app.researcher.colleagues()?.into_iter().filter(|known| known.account != status.profile.account);
    let colleagues = colleagues.map(|PinnedColleague { account, identity, pinned }| {
        [
            html! { (account) },
            html! { (identity.words()) },
            local_time(pinned),
            request.form("forget").with("account", &account).button(&format!("Forget {account}'s key")),
        ]
    });
    let button = |form, label| request.form(form).button(label);
    let content = html! {
        h1 { "Account" }
        section.card {
            (facts(&[
                ("Name", own.show("name")), ("Site", name(&status.profile.site.certificate().name)), ("Role", own.show("role")),
                ("Teams", own.show_or("teams", "none")), ("Projects", own.show_or("projects", "none")),
            ]))
            @if let Some(identity) = &status.identity {
                h2 { "Your twelve words" }
                p { "A colleague asks for these before sharing with you. They are no secret." }
                (words(&identity.words()))
                p.quiet { "As a fingerprint: " code { (identity.fingerprint()) } " · " a href="account?keys=1" download { "Save my public keys" } }
            }
        }
        div.tiles {
            section.card {
                h2 { "Unlocking" }
                @if app.researcher.home().is_locked_to_token() {
                    p { "Your YubiKey and its PIN unlock your vaults on this computer." }
                    div.buttons { (button("passphrase", "Use a passphrase")) (button("token", "Use another YubiKey")) }
                } @else {
                    p { "Your passphrase unlocks your vaults on this computer." }
                    div.buttons { (button("passphrase", "Change the passphrase")) (button("token", "Use a YubiKey")) }
                }
            }
            section.card {
                h2 { "Second factor" }
                @if own.is("totp") {
                    p { span.badge.good { "on" } "Logging in also takes a code from your authenticator." }
                    div.buttons { (button("second-factor", "Use another authenticator")) (button("remove-second-factor", "Turn it off")) }
                } @else {
                    p { span.badge { "off" } "With a second factor, a stolen key and passphrase are not enough to log in." }
                    div.buttons { (button("second-factor", "Set up a second factor")) }
                }
            }
            section.card {
                h2 { "Backup and other computers" }
                p { "To use a second computer, save a backup here. Then open Strongroom there, and choose Add this computer." }
                div.buttons { (button("backup", "Save a backup")) }
            }
        }
        section.card { h2 { "Certifications" } (Table::of(&["Project", "Requirement", "Runs out"]).rows(certifications).or_else("You have none. A project's manager records them.")) }
        section.card {
            h2 { "Colleagues" }
            (Table::of(&["Colleague", "Their words", "Known since"]).controls("Forget").rows(colleagues).or_else("A colleague's key appears here when you first share with them."))
        }
    };
    Shown::page("Account", "Account", content)
}

pub(crate) fn act(app: &ResearcherApp, task: &Task) -> Result<Done> {
    let researcher = &app.researcher;
    match task.sent.get(Form::NAME_FIELD) {
        "passphrase" => {
            researcher.change_passphrase(&*app.tasks, LockStrength::default(), || ())?;
            task.back(
                "Your passphrase has changed on this computer. Earlier backups still open with the old one.",
            )
        }
        "token" => {
            first_run::save_backup(app, task)?;
            let serial = tokens::set_up(task, &app.tasks)?;
            task.retrying(|| researcher.lock_to_token(serial, app.tasks.clone(), || task.forget_notices()))?;
            task.back(format!("YubiKey {serial} now unlocks your vaults on this computer."))
        }
        "backup" => first_run::make_up_for_backup(app, task),
        "second-factor" => {
            enrol_second_factor(app, task)?;
            task.back(
                "Logging in now takes a code. If you lose the authenticator, an administrator can reset it.",
            )
        }
        "remove-second-factor" => {
            researcher.remove_second_factor().and_then(|()| task.back("Your second factor is off."))
        }
        "forget" => {
            let account: AccountName = task.sent.parsed("account")?;
            let warning = html! { p { "Do this only if " (account) " has told you that the words here are not theirs. You check their words again when you next share with them." } };
            task.confirm(&format!("Forget {account}'s key?"), &warning, "Forget it")?;
            researcher
                .forget_colleague(&account)
                .and_then(|()| task.back(format!("{account}'s key is forgotten.")))
        }
        _ => Err(no_such_page()),
    }
}

pub(crate) fn enrol_second_factor(app: &ResearcherApp, task: &Task) -> Result<()> {
    let factor = app.researcher.prepare_second_factor()?;
    let picture = factor.secret().picture("Strongroom", factor.account())?;
    let fields = |form: &Form| {
        html! {
            p { "Scan this with an authenticator app on your phone, or type the key into it. Show it to nobody." }
            div.qr role="img" aria-label="QR code of the key" { (PreEscaped(&picture)) }
            p { code #key { (factor.secret().expose()) } }
            (form.text("The code that the app shows now", "code").purpose("one-time-code").required().first())
        }
    };
    let code = task.ask(Step::new("Set up a second factor", "Turn it on"), fields, |answer| {
        let code = Token::presented(&answer.get("code").replace(' ', ""));
        let step = factor.secret().step_of(code.expose(), Timestamp::now())?;
        step.map(|_| code).ok_or_else(|| {
            FailureKind::Invalid.because("that is not the code for this key; check the phone's clock")
        })
    })?;
    factor.approve(code)
}
