//! What the site key signs for VMs: their hosts, and their images.

use maud::html;
use strongroom_app::{Done, Step, Task};
use strongroom_common::{FailureKind, Hash, Result};
use strongroom_keys::PublicIdentity;
use strongroom_local::versioned::Format;
use strongroom_pages::{Fields, Form};

use super::signer;
use crate::key_place::{absolute, hand_out};
use crate::{CeremonyApp, vouching};

pub(super) fn certify_host(app: &CeremonyApp, task: &Task) -> Result<Done> {
    let fields = |form: &Form| {
        html! {
            (form.text("The host's name", "name").example("vm1").required().first())
            (form.file("Its public.json, from its operator", "keys").required())
        }
    };
    task.ask(Step::new("Certify a VM host", "Continue"), fields, |answer| {
        let identity = answer.upload("keys")?.read(PublicIdentity::from_json)?;
        let unsigned = signer(app)?.prepare_host_certificate(answer.parsed("name")?, identity)?;
        let host = unsigned.statement().clone();
        let content = html! {
            p.warning { "A VM host is given the keys of the vaults that its VMs use. Whoever is root on it can read those vaults." }
            p { "Ask the operator of " strong { (host.name) } " to read out the fingerprint, in person or by phone. It must be:" }
            p { code { (host.identity.fingerprint()) } }
        };
        vouching::attest(task, "Check the fingerprint", &content, &["They have read me this fingerprint"], "Sign")?;
        let file = (&*format!("host-{}.cert", host.name), unsigned.approve()?.to_json().into_bytes());
        hand_out(task, "The host is certified", file, "Give it to the host's operator, and to an admin, who adds the host.")
    })
}

pub(super) fn sign_image(app: &CeremonyApp, task: &Task) -> Result<Done> {
    let fields = |form: &Form| {
        html! {
            (form.text("The image's name", "name").example("base").required().first())
            (form.text("Its hash, from whoever built it", "hash"))
            (form.text("Or its file on this computer, with its folders", "file").example("/media/you/stick/base.image"))
        }
    };
    task.ask(Step::new("Sign an image", "Continue"), fields, |answer| {
        let unsigned = signer(app)?.prepare_image_certificate(answer.parsed("name")?, hash(answer)?)?;
        let image = unsigned.statement().clone();
        let content = html! {
            p.warning { "The programs in an image read every vault that is attached to a VM that boots it." }
            p { "Ask whoever built " strong { (image.name) } " to read out its hash, in person or by phone. It must be:" }
            p { code { (image.hash) } }
        };
        vouching::attest(task, "Check the hash", &content, &["They have read me this hash"], "Sign")?;
        let file = (&*format!("image-{}.cert", image.name), unsigned.approve()?.to_json().into_bytes());
        hand_out(task, "The image is signed", file, "Give it to an admin, who publishes the image.")
    })
}

/// An image is too large to be uploaded, so its file is named.
fn hash(answer: &Fields) -> Result<Hash> {
    match (answer.optional("hash")?, answer.has("file")) {
        (Some(hash), false) => Ok(hash),
        (None, true) => Hash::of_file(&absolute(answer.get("file"))?),
        _ => Err(FailureKind::Invalid.because("give either the hash or the file")),
    }
}
