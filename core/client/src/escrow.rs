//! What the super-admins' and the escrow users' programs have in common.

use strongroom_api::escrow::{Ceremony, Status};
use strongroom_common::{FailureKind, RandomId, Result};
use strongroom_escrow::TokenClaim;
use strongroom_keys::{Custody, PublicIdentity};

/// Where keys are, as far as the evidence goes. An attestation that does not hold is refused.
pub fn custody_of(token: Option<&TokenClaim>, keys: &PublicIdentity) -> Result<Custody> {
    let Some(TokenClaim { serial, attestation }) = token else { return Ok(Custody::File) };
    let checked = attestation
        .as_ref()
        .map(|evidence| strongroom_token::check_attestation(evidence, keys, *serial))
        .transpose();
    Ok(Custody::Token { serial: *serial, attested: checked?.is_some() })
}

/// The order that `typed` is the id of, or the start of the id of. With nothing typed, the only one that `fits`.
pub fn choose_order(
    typed: Option<&str>,
    status: impl FnOnce() -> Result<Status>,
    fits: impl Fn(&Ceremony) -> bool,
) -> Result<RandomId> {
    if let Some(id) = typed.and_then(|typed| typed.parse().ok()) {
        return Ok(id);
    }
    let is_meant = |ceremony: &&Ceremony| {
        typed.map_or_else(
            || fits(ceremony),
            |start| ceremony.id.to_string().starts_with(&start.to_lowercase()),
        )
    };
    let ceremonies = status()?.ceremonies;
    match ceremonies.iter().filter(is_meant).collect::<Vec<_>>()[..] {
        [only] => Ok(only.id),
        [] => {
            let latest = ceremonies
                .last()
                .filter(|_| typed.is_none())
                .map(|Ceremony { id, title, stage, .. }| format!(" (the latest, {id}, {title}, is {stage})"));
            Err(FailureKind::NotFound.because(format!(
                "there is no such order under way{}; `strongroom-ceremony status` lists them",
                latest.unwrap_or_default()
            )))
        }
        _ => Err(FailureKind::Usage
            .because("several orders are under way; name one from `strongroom-ceremony status`")),
    }
}
