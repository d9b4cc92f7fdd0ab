//! Prints where escrow stands, for super-admins and escrow users.

use std::path::Path;

use strongroom_api::escrow::{Ceremony, GroupStatus, Status};
use strongroom_common::Result;
use strongroom_escrow::{Stage, Transcript};
use strongroom_keys::{Signed, Site};
use strongroom_local::files::{self, Readers};
use strongroom_terminal::process::{say, say_json};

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
    let until = match ceremony.stage {
        Stage::Requested | Stage::Executed | Stage::Delivered => {
            format!(", and expires at {}", ceremony.expires)
        }
        _ => String::new(),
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
