//! What the super-admins' and the escrow users' programs have in common.

use std::path::Path;

use strongroom_api::escrow::{Ceremony, GroupStatus, Status};
use strongroom_common::files::{self, Readers};
use strongroom_common::process::{say, say_json};
use strongroom_common::{FailureKind, RandomId, Result};
use strongroom_escrow::{TokenClaim, Transcript};
use strongroom_keys::{Custody, PublicIdentity, Signed, Site};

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
    match status()?.ceremonies.iter().filter(is_meant).collect::<Vec<_>>()[..] {
        [only] => Ok(only.id),
        [] => Err(FailureKind::NotFound
            .because("there is no such order under way; `strongroom-ceremony status` lists them")),
        _ => Err(FailureKind::Usage
            .because("several orders are under way; name one from `strongroom-ceremony status`")),
    }
}

/// Prints where the groups and the ceremonies stand.
pub fn print_status(status: &Status, json: bool) -> Result<()> {
    if json {
        return say_json(status);
    }
    say(format_args!("Site key {}, roster {}.", status.generation, status.roster))?;
    status.hindrance.iter().try_for_each(|why| say(format_args!("Nothing can be escrowed: {why}.")))?;
    status.groups.iter().try_for_each(print_group)?;
    status.ceremonies.iter().try_for_each(print_ceremony)
}

/// Prints where one group stands.
pub fn print_group(group: &GroupStatus) -> Result<()> {
    let members: Vec<_> = group.members.iter().map(|member| member.as_str()).collect();
    say(format_args!(
        "Group {}: any {} of {}. Escrows: {}.",
        group.name,
        group.quorum,
        members.join(", "),
        group.escrows
    ))?;
    group.waits_for.iter().try_for_each(|whom| say(format_args!("  Its handover waits for {whom}.")))?;
    group.warning.iter().try_for_each(|warning| say(format_args!("  Warning: {warning}.")))
}

/// Prints where one order stands.
pub fn print_ceremony(ceremony: &Ceremony) -> Result<()> {
    let until = if ceremony.waits_for.is_empty() {
        String::new()
    } else {
        format!(", and expires at {}", ceremony.expires)
    };
    say(format_args!("Order {}, {}: {}{until}.", ceremony.id, ceremony.title, ceremony.stage))?;
    ceremony.waits_for.iter().try_for_each(|whom| say(format_args!("  It waits for {whom}.")))
}

/// Checks a transcript and prints it, or writes it to a new file.
pub fn put_transcript(signed: &Signed<Transcript>, site: &Site, out: Option<&Path>) -> Result<()> {
    let printed = Transcript::print(signed, site)?;
    let Some(out) = out else { return printed.lines().try_for_each(say) };
    files::create(out, printed.as_bytes(), Readers::Everyone)?;
    say(format_args!("Wrote {}. It holds no secret; `strongroom-ceremony verify` checks it.", out.display()))
}
