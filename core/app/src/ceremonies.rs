//! The one picture of a ceremony that everyone in it sees, in whichever app.

use maud::{Markup, html};
use strongroom_api::escrow::{Awaited, Ceremony, GrantedAccess, GroupStatus, RecoveryProgress, Turn};
use strongroom_common::{AccountName, Result, Timestamp, text};
use strongroom_escrow::{CertifiedTranscript, Stage, Transcript};
use strongroom_keys::{Signed, Statement};
use strongroom_pages::widgets::{capital, local_time, name};
use strongroom_pages::{Table, Upload};

use crate::{Download, remedy};

const STAGES: [&str; 4] = ["Sign the order", "Release shares", "Rebuild the key", "Finish"];
/// How the service's line about a waiting period starts.
const WAITING_PERIOD: &str = "its waiting period";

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
        Awaited::Pass if who.len() == 1 => format!("{all} to pass their shares on"),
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
    // The picture gives the end of a waiting period already, in the reader's own time.
    let others = in_words.iter().filter(|line| !line.starts_with(WAITING_PERIOD));
    let lines = turn.and_then(awaited).map_or_else(|| others.map(plain).collect(), |line| vec![line]);
    html! { @for line in lines { p { strong { "Waiting for " (name(&line)) "." } } } }
}

/// Whether it can still take effect.
pub fn is_under_way(ceremony: &Ceremony) -> bool {
    matches!(ceremony.stage, Stage::Requested | Stage::Executed | Stage::Delivered)
}

/// Whether it is a lawful access under which someone may read now.
pub fn gives_access(ceremony: &Ceremony) -> bool {
    ceremony.stage == Stage::Completed
        && ceremony.recovery.as_ref().is_some_and(|recovery| {
            // An older service does not say when the access ends.
            !recovery.is_of_lost_key
                && recovery.access.as_ref().is_none_or(|access| access.until > Timestamp::now())
        })
}

/// An order's title as a heading. In the apps, a roster is only ever a file of accounts.
pub fn heading(title: &str) -> String {
    title.strip_prefix("roster ").map_or_else(|| capital(title), |rest| format!("Version {rest}"))
}

/// How far an order has come, and whom it waits for.
pub fn picture(ceremony: &Ceremony) -> Markup {
    let Ceremony { id, title, stage, expires, requested_by, waits_for, turn, recovery } = ceremony;
    let (state, class) = match stage {
        Stage::Completed if gives_access(ceremony) => ("in force", "medium"),
        Stage::Completed => ("finished", "good"),
        Stage::Cancelled => ("cancelled", ""),
        Stage::Expired => ("expired", ""),
        _ => ("under way", "medium"),
    };
    html! {
        h2 { span.badge.(class) { (state) } (name(&heading(title))) }
        p.quiet { "Order " code { (format!("{:.8}", id.to_string())) } @if let Some(admin) = requested_by { ", asked for by " (admin) } @if is_under_way(ceremony) { ". It expires on " (local_time(*expires)) } }
        @if let Some(RecoveryProgress { account, access: Some(GrantedAccess { reader, until }), .. }) = recovery {
            @if gives_access(ceremony) { p { strong { (reader) " may read all of " (account) "'s vaults until " (local_time(*until)) "." } } }
            @else if is_under_way(ceremony) { p { "It would let " (reader) " read all of " (account) "'s vaults until " (local_time(*until)) "." } }
            @else if *stage == Stage::Completed { p { (reader) "'s access ended on " (local_time(*until)) "." } }
        }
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
        @if stage != Stage::Requested { div.quorums { @for group in groups { div {
            h3 { "Group " (group.name) " " @match group.lacking {
                0 => span.badge.good { "has its quorum" },
                more => span.badge.medium { "needs " (more) " more" },
            } }
            @if !group.released.is_empty() { p { "Released: " (listed(&group.released, "and")) } }
            @if group.lacking > 0 { p { "Awaited: " (listed(&group.awaited, "or")) } }
        } } } }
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

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use strongroom_api::escrow::GroupProgress;
    use strongroom_common::RandomId;

    use super::*;

    const DAY: Duration = Duration::from_hours(24);

    fn account(name: &str) -> AccountName {
        name.parse().unwrap()
    }

    fn recovery(stage: Stage, opens: Option<Timestamp>, access: Option<GrantedAccess>) -> Ceremony {
        let group = GroupProgress {
            name: "a".parse().unwrap(),
            lacking: 1,
            released: Vec::new(),
            awaited: vec![account("eve")],
        };
        Ceremony {
            id: RandomId::generate(),
            title: "recovery".to_owned(),
            stage,
            expires: Timestamp::now().plus(DAY),
            requested_by: None,
            waits_for: Vec::from_iter(opens.map(|opens| format!("its waiting period to end, at {opens}"))),
            turn: None,
            recovery: Some(RecoveryProgress {
                account: account("ada"),
                is_of_lost_key: access.is_none(),
                opens,
                groups: vec![group],
                access,
            }),
        }
    }

    #[test]
    fn a_lawful_access_is_in_force_until_its_last_day() {
        let shown = |until| {
            picture(&recovery(Stage::Completed, None, Some(GrantedAccess { reader: account("bob"), until })))
                .0
        };
        let (present, past) = (shown(Timestamp::now().plus(DAY)), shown(Timestamp::now().minus(DAY)));
        assert!(present.contains("in force") && present.contains("bob may read"), "{present}");
        assert!(past.contains("finished") && past.contains("access ended on"), "{past}");
    }

    #[test]
    fn the_end_of_a_waiting_period_is_given_once() {
        let shown = picture(&recovery(Stage::Executed, Some(Timestamp::now().plus(DAY)), None)).0;
        assert!(
            shown.contains("No share can be released before") && !shown.contains("Waiting for"),
            "{shown}"
        );
    }

    #[test]
    fn no_member_is_awaited_before_the_order_is_in_effect() {
        let awaits = |stage| picture(&recovery(stage, None, None)).0.contains("Awaited: eve");
        assert_eq!([awaits(Stage::Requested), awaits(Stage::Executed)], [false, true]);
    }

    #[test]
    fn one_member_is_not_spoken_of_as_several() {
        let turn = Turn { who: vec![account("eve")], step: Awaited::Pass };
        assert_eq!(awaited(&turn).unwrap(), "eve to pass their shares on");
    }

    #[test]
    fn the_groups_are_not_called_a_roster() {
        assert_eq!(heading("roster 2 of the escrow groups"), "Version 2 of the escrow groups");
    }
}
