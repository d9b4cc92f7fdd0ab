//! `strongroom-ceremony escrow release` and `finish`.

use strongroom_ceremony::{EscrowUser, Finished};
use strongroom_commands::escrow::print_ceremony;
use strongroom_common::{FailureKind, RandomId, Result};
use strongroom_escrow::wording;
use strongroom_keys::Purpose;
use strongroom_terminal::process::say;

use super::{record_to_check, words_to_check};
use crate::consent::{Consent, Vouching, show};

pub(super) fn release(user: &EscrowUser, order: Option<&str>, vouching: &Vouching) -> Result<()> {
    let mut release = user.prepare_release(order)?;
    let (id, recovery) = (release.order().id, release.recovery().clone());
    let mut lines = wording::order(release.order());
    lines.extend([words_to_check(&recovery.designated, release.designated_keys()), record_to_check(id)]);
    show("The site key has signed this order. About to release your share for it:", &lines)?;
    let vouched = vouching.ask(&recovery, |typed| release.hear(typed))?;
    release.approve(vouched)?;
    say(format_args!("Released your share to {}.", recovery.designated))?;
    say_what_is_next(user, id)
}

pub(super) fn finish(user: &EscrowUser, order: Option<&str>, consent: &Consent) -> Result<()> {
    let finish = user.prepare_finish(order)?;
    let (id, recovery) = (finish.order().id, finish.recovery().clone());
    let heading = "About to rebuild the key in memory and seal it to the receiving key, for this order. You are not shown it:";
    show(heading, &wording::order(finish.order()))?;
    consent.ask()?;
    if finish.approve()? == Finished::TooFewShares {
        say_what_is_next(user, id)?;
        return Err(FailureKind::Integrity
            .because("too few sound shares are left; once another member has stood in, run this again"));
    }
    say("Sealed the key to its receiver. The released shares are deleted.")?;
    if let Purpose::LawfulAccess { reader, .. } = &recovery.purpose {
        say(format_args!(
            "Next, {reader} runs `strongroom mount {}/home DIR --read-only`.",
            recovery.account
        ))?;
    }
    say_what_is_next(user, id)
}

fn say_what_is_next(user: &EscrowUser, order: RandomId) -> Result<()> {
    user.status()?.ceremonies.iter().filter(|ceremony| ceremony.id == order).try_for_each(print_ceremony)
}
