//! `strongroom-ceremony escrow pass`, `deal`, `accept` and `drill`.

use std::sync::Arc;

use strongroom_ceremony::{EscrowUser, ShareTask, ShareWork, Tally};
use strongroom_commands::escrow::print_group;
use strongroom_common::{FailureKind, GroupName, Result};
use strongroom_terminal::passphrase::PassphraseSource;
use strongroom_terminal::process::say;

use super::progress::WithBar;
use super::{Who, record_to_check, words_to_check};
use crate::consent::{Consent, show};

/// The commands that only prove shares give nothing away, and so have no `consent` to ask for.
pub(super) fn run(
    who: &Who,
    passphrase: &PassphraseSource,
    task: ShareTask,
    consent: Option<Consent>,
) -> Result<()> {
    let dialogue = Arc::new(WithBar::new(passphrase));
    let user = who.open(dialogue.clone())?;
    let work = user.prepare_share_work(task)?;
    match consent {
        Some(consent) if work.gives_shares_away() => {
            show_handover(task, &work).and_then(|()| consent.ask())?
        }
        Some(_) => {}
        None => say(format_args!(
            "Opening {} of your shares, to check each against its commitment. Nothing is rebuilt or released.",
            work.escrows()
        ))?,
    }
    let group = work.group().0.clone();
    let tally = work.approve();
    dialogue.clear();
    conclude(&user, &group, task, tally?)
}

fn show_handover(task: ShareTask, work: &ShareWork) -> Result<()> {
    let ((name, group), escrows) = (work.group(), work.escrows());
    let (heading, mut lines) = if task == ShareTask::Pass {
        let members: Vec<_> = group.members.keys().map(|member| member.as_str()).collect();
        let lines = vec![
            format!(
                "By roster {}, which the site key has signed, group {name} is now any {} of {}.",
                work.roster().serial,
                group.quorum,
                members.join(", ")
            ),
            format!(
                "Your shares of {escrows} escrows go to {}, who then knows this group's key for each.",
                group.dealer
            ),
            "Those keys open nothing without the other groups'.".to_owned(),
        ];
        ("About to pass your shares on:", lines)
    } else {
        let lines = vec![
            format!(
                "Group {name}'s keys for {escrows} escrows are rebuilt in memory, and split for its members as they are now."
            ),
            "None is shown or written. The old shares stay until every member has accepted the new ones."
                .to_owned(),
        ];
        ("About to deal:", lines)
    };
    lines.extend(work.recipients().map(|(member, keys)| words_to_check(member, keys)));
    lines.push(record_to_check(work.roster().mark().order));
    show(heading, &lines)
}

fn conclude(
    user: &EscrowUser,
    own: &GroupName,
    task: ShareTask,
    Tally { done, failed }: Tally,
) -> Result<()> {
    let what = match task {
        ShareTask::Pass => "Shares passed on",
        ShareTask::Deal => "Keys split afresh",
        ShareTask::Accept => "New shares proved",
        ShareTask::Drill => "Shares proved",
    };
    say(format_args!("{what}: {done}."))?;
    for group in user.status()?.groups.iter().filter(|group| group.name == *own) {
        print_group(group)?;
        if group.waits_for.is_empty() && failed == 0 {
            say("No handover waits for anyone.")?;
        }
    }
    match failed {
        0 => Ok(()),
        _ => Err(FailureKind::Integrity.because(format!(
            "{failed} could not be done, as named above. Another member can stand in for a bad share, and a super-admin can ask its user to escrow afresh"
        ))),
    }
}
