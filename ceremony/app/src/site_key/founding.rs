//! What the site key does once, to found a site.

use std::time::Duration;

use maud::html;
use strongroom_app::{Done, Step, Task, ceremonies};
use strongroom_common::{AccountName, Result, text};
use strongroom_keys::{PublicIdentity, PublicKey, Service, SiteBundle};
use strongroom_local::versioned::Format;
use strongroom_pages::{Fields, Form};

use super::{certificate, signer};
use crate::key_place::hand_out;
use crate::{CeremonyApp, vouching};

const FIRST_ORDER_LIFE: Duration = Duration::from_hours(72);

fn check_fingerprint(task: &Task, whom: &str, identity: &PublicIdentity) -> Result<()> {
    let content = html! { p { "Ask " (whom) " to read out the fingerprint, in person or by phone. It must be:" } p { code { (identity.fingerprint()) } } };
    vouching::attest(task, "Check the fingerprint", &content, &["They have read me this fingerprint"], "Sign")
}

fn issuer(answer: &Fields) -> Result<PublicKey> {
    answer.upload("issuer")?.read(|bytes| text::decode(bytes)?.trim().parse())
}

pub(super) fn certify_service(app: &CeremonyApp, task: &Task) -> Result<Done> {
    let services = [("main", "The main service"), ("audit", "The audit service")];
    let fields = |form: &Form| html! { (form.radios("Which service?", "service", &services, "main")) (form.file("Its public.json, from its operator", "keys").required()) };
    task.ask(Step::new("Certify a service", "Continue"), fields, |answer| {
        let service = if answer.get("service") == "audit" { Service::Audit } else { Service::Main };
        let unsigned = signer(app)?
            .prepare_service_certificate(service, answer.upload("keys")?.read(PublicIdentity::from_json)?)?;
        check_fingerprint(task, &format!("the operator of {service}"), &unsigned.statement().identity)?;
        let signed = unsigned.approve()?.to_json().into_bytes();
        hand_out(
            task,
            "The service is certified",
            (&format!("{}.cert", service.name()), signed),
            "Once you have both services' certificates, bundle them.",
        )
    })
}

pub(super) fn bundle(app: &CeremonyApp, task: &Task) -> Result<Done> {
    let fields = |form: &Form| {
        html! {
            (form.file("The issuer's public key", "issuer").required())
            (form.file("The main service's certificate", "main").required())
            (form.file("The audit service's certificate", "audit").required())
            (form.file("Only if the site key was replaced: the present site.json", "replaces"))
        }
    };
    let site = task.ask(Step::new("Bundle the certificates", "Bundle them"), fields, |answer| {
        let (main, audit) =
            (ceremonies::signed(answer.upload("main")?)?, ceremonies::signed(answer.upload("audit")?)?);
        let replaces =
            answer.upload("replaces").ok().map(|file| file.read(SiteBundle::from_json)).transpose()?;
        strongroom_ceremony::bundle(&issuer(answer)?, certificate(app)?, main, audit, replaces)
    })?;
    hand_out(
        task,
        "The certificates are bundled",
        ("site.json", site.bundle().to_json()),
        "Give it to both services' operators, and make the invitation from it.",
    )
}

pub(super) fn invitation(task: &Task) -> Result<Done> {
    let hint = "This is a host and a port or, for users on the service's own host, its socket.";
    let fields = |form: &Form| {
        html! {
            (form.file("The issuer's public key", "issuer").required())
            (form.file("The site.json", "site").required())
            (form.text("Where users reach the main service", "main").holding(strongroom_api::DEFAULT_SOCKET).required().hint(hint))
            (form.text("Where they reach the audit service", "audit").holding(strongroom_audit_protocol::DEFAULT_SOCKET).required())
        }
    };
    let invitation = task.ask(Step::new("Make the invitation", "Make it"), fields, |answer| {
        let site = answer.upload("site")?.read(SiteBundle::from_json)?.verify(&issuer(answer)?)?;
        Ok(strongroom_ceremony::invitation(&site, answer.parsed("main")?, answer.parsed("audit")?))
    })?;
    hand_out(
        task,
        "The invitation is made",
        ("invitation.json", invitation.to_json()),
        "Hand it out yourself, since whoever can change it chooses whom its reader trusts.",
    )
}

pub(super) fn first_super_admin(app: &CeremonyApp, task: &Task) -> Result<Done> {
    let fields = |form: &Form| html! { (form.text("Their account name", "account").required().first()) (form.file("Their public keys", "keys").required()) };
    task.ask(Step::new("Appoint the first super-admin", "Continue"), fields, |answer| {
        let (account, identity): (AccountName, _) =
            (answer.parsed("account")?, answer.upload("keys")?.read(PublicIdentity::from_json)?);
        let unsigned =
            signer(app)?.prepare_first_super_admin(account.clone(), identity.clone(), FIRST_ORDER_LIFE)?;
        check_fingerprint(task, account.as_str(), &identity)?;
        let signed = unsigned.approve()?.to_json().into_bytes();
        hand_out(
            task,
            "The order is signed",
            ("first-super-admin.json", signed),
            &format!("Give it to {account}, who puts it into effect in the admin app within three days."),
        )
    })
}
