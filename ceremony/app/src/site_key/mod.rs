//! The site key's page. Nothing here uses a network: requests come, and orders go, as files.

mod founding;
mod vms;

use maud::html;
use strongroom_app::{Done, Request, Shown, Step, Task, ceremonies, no_such_page, tokens};
use strongroom_ceremony::{GroupsOrder, Requested, RequestedOrder, SiteKey, SiteSigner, TokenKeys};
use strongroom_common::{FailureKind, Result, text};
use strongroom_escrow::wording;
use strongroom_keys::{LockStrength, Order, PublicKey, Signed, SiteCertificate};
use strongroom_local::files::{self, Readers};
use strongroom_local::versioned::Format;
use strongroom_pages::Form;
use strongroom_pages::widgets::{name, words};

use crate::key_place::{SITE, hand_out};
use crate::{CeremonyApp, vouching};

const CERTIFICATE: &str = "site.cert";

fn certificate(app: &CeremonyApp) -> Result<Signed<SiteCertificate>> {
    Signed::load(&app.home.path().join(CERTIFICATE))
}

fn key(app: &CeremonyApp) -> Result<SiteKey> {
    Ok(SiteKey::at(SITE.file(&app.home)?, app.tasks.clone()))
}

fn signer(app: &CeremonyApp) -> Result<SiteSigner> {
    key(app)?.certified_by(&certificate(app)?)
}

/// `None` while the key's drive is not plugged in.
fn public_key(app: &CeremonyApp) -> Option<PublicKey> {
    let file = SITE.file(&app.home).ok()?;
    match TokenKeys::load(&file) {
        Ok(keys) => Some(keys.identity.signing_key),
        Err(_) => std::fs::read_to_string(file.with_added_extension("pub")).ok()?.trim().parse().ok(),
    }
}

pub(crate) fn show(app: &CeremonyApp, request: &Request) -> Result<Shown> {
    let (button, sign) = (|form, label| request.form(form).button(label), request.form("sign"));
    let certificate = files::optional(certificate(app))?.map(|signed| signed.unverified()).transpose()?;
    let is_on_token = SITE.file(&app.home).is_ok_and(|file| TokenKeys::load(&file).is_ok());
    let content = html! {
        h1 { span.kind { "Site key" } (name(certificate.as_ref().map_or("Not certified yet", |certificate| &certificate.name))) }
        @if certificate.is_some() && SITE.is_known(&app.home) {
            section.card {
                h2 { "Sign a request" }
                p { "A super-admin gives you a request as a file. You are shown what it asks, and whom to phone, before anything is signed. This computer needs no network." }
                (sign.show("ask", &html! { (sign.file("The request", "request").required()) button.primary { "Read the request" } }))
            }
            section.card {
                h2 { "Virtual machines" }
                p { "An admin can add a VM host, or publish an image, only once you have signed for it." }
                div.buttons { (button("host", "Certify a VM host")) (button("image", "Sign an image")) }
            }
            section.card {
                h2 { "Founding the site" }
                p { "These are needed once, and again after the issuer has replaced the site key." }
                div.buttons {
                    (button("service", "Certify a service")) (button("bundle", "Bundle the certificates"))
                    (button("invitation", "Make the invitation")) (button("first-super-admin", "Appoint the first super-admin"))
                }
            }
        }
        section.card {
            h2 { "The key" }
            @if SITE.is_known(&app.home) {
                (SITE.describe(&app.home))
                @if let Some(key) = public_key(app) { p { "Its public key is " code { (key) } } }
                @if certificate.is_none() { p.warning { "The issuer must certify it. Add the certificate when they have given it to you." } }
                div.buttons { (button("certificate", "Add the issuer's certificate")) @if !is_on_token { (button("passphrase", "Change the passphrase")) } (button("existing", "The key has moved")) }
            } @else {
                p { "The site key signs every order: who the escrow members are, and each recovery. Its keeper has no other role at the site." }
                div.buttons { (request.form("create").main_button("Make the site key")) (button("existing", "Use a key that you have")) }
            }
        }
    };
    Shown::page("Site key", "Site key", content)
}

pub(crate) fn act(app: &CeremonyApp, task: &Task) -> Result<Done> {
    match task.sent.get(Form::NAME_FIELD) {
        "sign" => sign(app, task),
        "create" => create(app, task),
        "existing" => SITE.choose_existing(&app.home, task),
        "passphrase" => key(app)?.change_passphrase(LockStrength::default()).and_then(|()| {
            task.back("The passphrase has changed. Earlier backups still open with the old one.")
        }),
        "certificate" => {
            task.ask(
                Step::new("Add the issuer's certificate", "Add it"),
                |form| html! { (form.file("The certificate", "certificate").required()) },
                |answer| {
                    let signed: Signed<SiteCertificate> = ceremonies::signed(answer.upload("certificate")?)?;
                    let certified = signed.unverified()?.key;
                    if public_key(app).is_some_and(|own| own != certified) {
                        return Err(FailureKind::Invalid.because(
                            "that certifies another key than yours; ask the issuer for your own certificate",
                        ));
                    }
                    files::replace(
                        &app.home.path().join(CERTIFICATE),
                        signed.to_json().as_bytes(),
                        Readers::Everyone,
                    )
                },
            )?;
            task.back("The certificate is added.")
        }
        "host" => vms::certify_host(app, task),
        "image" => vms::sign_image(app, task),
        "service" => founding::certify_service(app, task),
        "bundle" => founding::bundle(app, task),
        "invitation" => founding::invitation(task),
        "first-super-admin" => founding::first_super_admin(app, task),
        _ => Err(no_such_page()),
    }
}

fn create(app: &CeremonyApp, task: &Task) -> Result<Done> {
    let places = [
        ("token", "On a YubiKey, with a file that only names it"),
        ("file", "In a file, under a passphrase"),
    ];
    let fields = |form: &Form| html! { (form.radios("Where is the key to be?", "place", &places, "token")) (SITE.folder_field(&app.home, form)) };
    let public = task.ask(Step::new("Make the site key", "Continue"), fields, |answer| {
        SITE.create(&app.home, answer, |file| {
            match (SiteKey::at(file, app.tasks.clone()), answer.get("place")) {
                (key, "file") => Ok(std::fs::read(key.create(LockStrength::default())?.public_file)?),
                (key, _) => Ok(key.create_on_token(tokens::set_up(task, &app.tasks)?)?.to_json()),
            }
        })
    })?;
    hand_out(
        task,
        "The site key is made",
        ("site.key.pub", public),
        "Give it to the issuer, who phones you to check it and then certifies it.",
    )
}

fn sign(app: &CeremonyApp, task: &Task) -> Result<Done> {
    let signer = signer(app)?;
    let Requested { requester, order } =
        signer.prepare_order(&ceremonies::signed(task.sent.upload("request")?)?)?;
    let read = |order: &Order, more: &[String], next: &str| {
        let content = html! {
            p { strong { (requester) } " asks for this order, at the site “" (name(&signer.certificate().name)) "”." }
            (ceremonies::lines(&[&wording::order(order), more].concat()))
            p { (next) }
        };
        task.confirm(&ceremonies::heading(&wording::title(order)), &content, "Continue").map(|()| order.id)
    };
    let (id, signed) = match order {
        RequestedOrder::Recovery(mut unsigned) => {
            let id = read(
                unsigned.order(),
                &[],
                "Next you speak to the person who receives the key. After your signature, escrow members of every group must agree too.",
            )?;
            let vouched =
                vouching::hear_receiver(task, &unsigned.recovery().clone(), "Sign the order", |typed| {
                    unsigned.hear(typed)
                })?;
            (id, unsigned.approve(vouched)?)
        }
        RequestedOrder::Groups(unsigned) => {
            let id = read(
                unsigned.order(),
                &wording::changes(unsigned.known(), unsigned.roster()),
                "Next you check the words of everyone who joins.",
            )?;
            check_newcomers(task, &unsigned)?;
            (id, unsigned.approve()?)
        }
    };
    let file = format!("order-{:.8}.json", id.to_string());
    hand_out(
        task,
        "The order is signed",
        (&file, signed.to_json().into_bytes()),
        &format!("Give it to {}, who puts it into effect.", text::inert(requester.as_str())),
    )
}

fn check_newcomers(task: &Task, order: &GroupsOrder) -> Result<()> {
    for (group, member, joining) in order.newcomers() {
        let content = html! {
            p { strong { (member) } " joins group " (group) ". Ask them for their twelve words, in person or by phone. They must be these:" }
            (words(&joining.identity.words()))
            @if order.unproved().contains(member) { p.warning { "No enrolment shows that they hold these keys, or where." } }
        };
        vouching::attest(
            task,
            &format!("Phone {member}"),
            &content,
            &[&format!("{member} has told me these words")],
            "Continue",
        )?;
    }
    task.confirm("Sign the order", &html! { p { "You have checked everyone who joins." } }, "Sign the order")
}
