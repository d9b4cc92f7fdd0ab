//! The issuer's page. Nothing here uses a network.

use maud::html;
use strongroom_app::{Done, Request, Shown, Step, Task, no_such_page};
use strongroom_ceremony::{Issuer, SiteKeyDetails, SitePublicKey, TokenKeys};
use strongroom_common::{Result, text};
use strongroom_keys::{LockStrength, SiteBundle, SiteCertificate};
use strongroom_local::versioned::Format;
use strongroom_pages::widgets::name;
use strongroom_pages::{Fields, Form};

use crate::key_place::{ISSUER, hand_out};
use crate::{CeremonyApp, vouching};

pub(crate) fn show(app: &CeremonyApp, request: &Request) -> Result<Shown> {
    let button = |form, label| request.form(form).button(label);
    let public_key = ISSUER
        .file(&app.home)
        .ok()
        .and_then(|file| std::fs::read_to_string(file.with_added_extension("pub")).ok());
    let content = html! {
        h1 { "Issuer" }
        section.card {
            p { "Everyone at the site trusts the issuer's key, and it certifies the site key. It is needed only to found a site, and to replace a site key." }
            @if ISSUER.is_known(&app.home) {
                (ISSUER.describe(&app.home))
                @if let Some(key) = public_key { p { "Its public key is " code { (name(key.trim())) } } }
                div.buttons { (request.form("certify").main_button("Certify a site key")) (button("passphrase", "Change the passphrase")) (button("existing", "The key has moved")) }
            } @else {
                div.buttons { (request.form("create").main_button("Make the issuer's key")) (button("existing", "Use a key that you have")) }
            }
        }
    };
    Shown::page("Issuer", "Issuer", content)
}

pub(crate) fn act(app: &CeremonyApp, task: &Task) -> Result<Done> {
    let issuer =
        || Ok::<_, strongroom_common::Failure>(Issuer::at(ISSUER.file(&app.home)?, app.tasks.clone()));
    match task.sent.get(Form::NAME_FIELD) {
        "create" => {
            let made = task.ask(
                Step::new("Make the issuer's key", "Continue"),
                |form| ISSUER.folder_field(&app.home, form),
                |answer| {
                    ISSUER.create(&app.home, answer, |file| {
                        Issuer::at(file, app.tasks.clone()).create(LockStrength::default())
                    })
                },
            )?;
            let next = "This is its public key, for the services' operators and the keeper of the site key. Back up the key's own file too.";
            hand_out(
                task,
                "The issuer's key is made",
                ("issuer.key.pub", std::fs::read(made.public_file)?),
                next,
            )
        }
        "existing" => ISSUER.choose_existing(&app.home, task),
        "passphrase" => issuer()?.change_passphrase(LockStrength::default()).and_then(|()| {
            task.back("The passphrase has changed. Earlier backups still open with the old one.")
        }),
        "certify" => {
            let fields = |form: &Form| {
                html! {
                    (form.file("The site key's public file, from its keeper", "key").required())
                    (form.text("The keeper's name, as an account name", "holder").required())
                    (form.text("What people call the site", "name"))
                    (form.file("Only to replace a site key: the site's present site.json", "replaces"))
                }
            };
            let issuer = issuer()?;
            task.ask(Step::new("Certify a site key", "Continue"), fields, |answer| {
                certify(&issuer, task, answer)
            })
        }
        _ => Err(no_such_page()),
    }
}

fn certify(issuer: &Issuer, task: &Task, answer: &Fields) -> Result<Done> {
    let key = answer.upload("key")?.read(|bytes| match text::decode(bytes)?.trim() {
        token if token.starts_with('{') => Ok(SitePublicKey::OnToken(TokenKeys::from_json(bytes)?.into())),
        key => key.parse().map(SitePublicKey::InFile),
    })?;
    let replaces = answer.upload("replaces").ok().map(|file| file.read(SiteBundle::from_json)).transpose()?;
    let details =
        SiteKeyDetails { name: answer.optional("name")?, replaces, key, holder: answer.parsed("holder")? };
    let certification = issuer.prepare_certificate(details)?;
    let SiteCertificate { name: site, key, custody, holder, .. } = certification.certificate().clone();
    let content = html! {
        @match certification.replaces() {
            Some(old) => p.warning { "This replaces the site key of “" (name(&old.name)) "” that " (old.holder) " holds, which then signs nothing new." },
            None => p { "This founds a new site, “" (name(&site)) "”." },
        }
        p { (holder) " keeps the key " (custody) ". Ask them to read it out, in person or by phone:" }
        p { code { (key) } }
    };
    vouching::attest(
        task,
        &format!("Phone {holder}"),
        &content,
        &[&format!("{holder} has read me this key")],
        "Sign",
    )?;
    let certificate = certification.approve()?.to_json().into_bytes();
    hand_out(
        task,
        "The site key is certified",
        ("site.cert", certificate),
        &format!("Give it to {holder}, who adds it on the site key's page."),
    )
}
