//! The one picture of a ceremony that everyone in it sees, in whichever app.

use maud::{Markup, html};
use strongroom_api::escrow::{Awaited, Ceremony, GroupStatus, RecoveryProgress, Turn};
use strongroom_common::{AccountName, Result, Timestamp, text};
use strongroom_escrow::{CertifiedTranscript, Stage, Transcript};
use strongroom_keys::{Signed, Statement};
use strongroom_pages::widgets::{capital, local_time, name};
use strongroom_pages::{Table, Upload};

use crate::{Download, remedy};

const STAGES: [&str; 4] = ["Sign the order", "Release shares", "Rebuild the key", "Finish"];

/// Such as "ada, bob and eve".
pub fn listed(names: &[AccountName], last_joint: &str) -> String {
    match Vec::from_iter(names.iter().map(AccountName::as_str)).split_last() {
        Some((last, others)) if !others.is_empty() => format!("{} {last_joint} {last}", others.join(", ")),
        only => only.map_or("nobody", |(last, _)| last).to_owned(),
    }
}

fn awaited(Turn { who, step }: &Turn) -> Option<String> {
    let all = listed(who, "and");
    Some(match step {
        Awaited::Signature => format!(
            "{all} to sign the order with the site key, and then for a super-admin to put it into effect"
        ),
        Awaited::Release => "more members to release their shares".to_owned(),
        Awaited::Finish => format!("{all} to rebuild the key"),
        Awaited::Claim => format!("{all} to finish the recovery on their own computer"),
        Awaited::Pass => format!("enough of {all} to pass their shares on"),
        Awaited::Deal => format!("{all} to split the group's keys afresh"),
        Awaited::Accept => format!("{all} to accept their new shares"),
        _ => return None,
    })
}

fn waiting(turn: Option<&Turn>, in_words: &[String]) -> Markup {
    // The service's own words can end by naming a command.
    let plain = |line: &String| {
        remedy::without_commands(line.split_once(" with `").map_or(line.as_str(), |(before, _)| before))
    };
    let lines =
        turn.and_then(awaited).map_or_else(|| in_words.iter().map(plain).collect(), |line| vec![line]);
    html! { @for line in lines { p { strong { "Waiting for " (name(&line)) "." } } } }
}

/// Whether it can still take effect.
pub fn is_under_way(ceremony: &Ceremony) -> bool {
    matches!(ceremony.stage, Stage::Requested | Stage::Executed | Stage::Delivered)
}

/// How far an order has come, and whom it waits for.
pub fn picture(ceremony: &Ceremony) -> Markup {
    let Ceremony { id, title, stage, expires, requested_by, waits_for, turn, recovery } = ceremony;
    let (state, class) = match stage {
        Stage::Completed => ("finished", "good"),
        Stage::Cancelled => ("cancelled", ""),
        Stage::Expired => ("expired", ""),
        _ => ("under way", "medium"),
    };
    html! {
        h2 { span.badge.(class) { (state) } (name(&capital(title))) }
        p.quiet { "Order " code { (format!("{:.8}", id.to_string())) } @if let Some(admin) = requested_by { ", asked for by " (admin) } @if is_under_way(ceremony) { ". It expires on " (local_time(*expires)) } }
        @if let Some(recovery) = recovery.as_ref().filter(|_| is_under_way(ceremony)) { (progress(*stage, recovery)) }
        (waiting(turn.as_ref(), waits_for))
    }
}

fn progress(stage: Stage, RecoveryProgress { opens, groups, .. }: &RecoveryProgress) -> Markup {
    let reached = match stage {
        Stage::Requested => 0,
        Stage::Executed if groups.iter().any(|group| group.lacking > 0) => 1,
        Stage::Executed => 2,
        _ => 3,
    };
    html! {
        ol.stages aria-label="Steps" { @for (place, step) in STAGES.iter().enumerate() {
            li.done[place < reached] aria-current=[(place == reached).then_some("step")] { (step) @if place < reached { " ✓" } }
        } }
        @if let Some(opens) = opens.filter(|opens| *opens > Timestamp::now()) { p { "No share can be released before " (local_time(opens)) "." } }
        div.quorums { @for group in groups { div {
            h3 { "Group " (group.name) " " @match group.lacking {
                0 => span.badge.good { "has its quorum" },
                more => span.badge.medium { "needs " (more) " more" },
            } }
            @if !group.released.is_empty() { p { "Released: " (listed(&group.released, "and")) } }
            @if group.lacking > 0 { p { "Awaited: " (listed(&group.awaited, "or")) } }
        } } }
    }
}

/// The escrow groups, with their warnings and handovers.
pub fn groups(all: &[GroupStatus]) -> Markup {
    let row = |group: &GroupStatus| {
        let state = html! {
            (waiting(group.turn.as_ref(), &group.waits_for))
            @if let Some(warning) = &group.warning { p { (name(&capital(warning))) "." } }
            @if group.waits_for.is_empty() && group.warning.is_none() { span.badge.good { "sound" } }
        };
        [
            html! { (group.name) },
            html! { "any " (group.quorum) " of " (listed(&group.members, "and")) },
            state,
            html! { (group.escrows) },
        ]
    };
    Table::of(&["Group", "It takes", "State"])
        .numbers(&["Keys in escrow"])
        .rows(all.iter().map(row))
        .or_else("There are no escrow groups yet, so no key can be recovered.")
}

/// An order's lines, as the site key signs them.
pub fn lines(all: &[String]) -> Markup {
    html! { ul { @for line in all { li { (name(line.trim())) } } } }
}

/// A transcript, as the file that can be checked later.
pub fn transcript_file(transcript: &CertifiedTranscript, order: &str) -> Result<Download> {
    let printed = Transcript::print(transcript.envelope(), transcript.site())?;
    Ok(Download::of(format!("transcript-{order:.8}.txt"), printed.into_bytes()))
}

/// Reads a signed file that someone has passed on. Its signature is not checked here.
pub fn signed<T: Statement>(file: &Upload) -> Result<Signed<T>> {
    file.read(|bytes| {
        let signed = Signed::<T>::from_json(text::decode(bytes)?.as_bytes())?;
        signed.unverified().map(|_| signed)
    })
}
