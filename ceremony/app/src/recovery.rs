//! An escrow member's two parts in a recovery.

use maud::html;
use strongroom_app::{Done, Task, ceremonies};
use strongroom_ceremony::{EscrowUser, Finished};
use strongroom_common::{FailureKind, Result};
use strongroom_escrow::wording;
use strongroom_pages::widgets::{capital, name};

use crate::vouching;

pub(crate) fn release(user: &EscrowUser, task: &Task) -> Result<Done> {
    let mut release = user.prepare_release(Some(task.sent.get("order")))?;
    let (order, recovery) = (release.order().clone(), release.recovery().clone());
    let is_designated = recovery.designated == *user.name();
    let overview = html! {
        p { "A super-admin has asked for this, and " strong { (user.site_key_holder()) } " has signed it with the site key. The reason given is “" (name(recovery.reason.as_str())) "”." }
        p { "You are asked to release your share, which is useless by itself. First you make these checks, one at a time. You can stop at any of them." }
        ol {
            li { "Phone an auditor, to check that the order is on record." }
            @if !is_designated { li { "Phone " (recovery.designated) ", the member who collects the shares." } }
            li { "Speak to the person who receives the key, and type their twelve words." }
        }
    };
    task.confirm(&capital(&wording::title(&order)), &overview, "Start the checks")?;
    vouching::check_with_auditor(task, order.id, &wording::order(&order))?;
    if !is_designated {
        vouching::check_member(task, &recovery.designated, release.designated_keys())?;
    }
    let vouched = vouching::hear_receiver(task, &recovery, "Release my share", |typed| release.hear(typed))?;
    release.approve(vouched)?;
    task.back(match is_designated {
        true => "Your share is released. Once every group has its quorum, you rebuild the key here.".to_owned(),
        false => format!("Your share is released, and your part is done. {} rebuilds the key once every group has its quorum.", recovery.designated),
    })
}

pub(crate) fn finish(user: &EscrowUser, task: &Task) -> Result<Done> {
    let finish = user.prepare_finish(Some(task.sent.get("order")))?;
    let content = html! {
        p { "Every group has released enough shares to you. The key is rebuilt in this computer's memory, and sealed so that only its receiver can open it. You are not shown it." }
        (ceremonies::lines(&wording::order(finish.order())))
    };
    task.confirm("Rebuild the key", &content, "Rebuild and seal it")?;
    match finish.approve()? {
        Finished::Delivered => task.back("The key is sealed to its receiver, and the released shares are deleted. Tell the receiver that it is their turn."),
        Finished::TooFewShares => Err(FailureKind::Integrity.because("too few of the shares are sound; try again once another member has stood in")),
    }
}
