//! The certificates that come with an enrolment.

use strongroom_keys::Attestation;
use strongroom_token::check_attestation;
use strongroom_transport::tls;

use crate::Target;
use crate::sample::SAMPLE;

/// The first signs itself, so it passes for a token's, and its own signatures are then checked too.
fn issuers() -> Vec<Vec<u8>> {
    let file = concat!(env!("CARGO_MANIFEST_DIR"), "/../../core/token/yubico/piv-issuers.pem");
    tls::certificates(file.as_ref()).unwrap().iter().map(|der| der.to_vec()).collect()
}

/// No input may pass, since Yubico has attested no key of ours. One that is well formed counts as sound.
pub(crate) const ATTESTATION: Target = Target {
    name: "attestation",
    seeds: issuers,
    run: |input| {
        let refusals = [input, &issuers()[0]].map(|token| {
            let evidence =
                Attestation { token: token.into(), signing: input.into(), decryption: input.into() };
            check_attestation(&evidence, &SAMPLE.owner.public(), 1).unwrap_err().to_string()
        });
        !refusals.concat().contains("malformed")
    },
};
