//! An escrow user's two parts in a recovery.

use std::collections::BTreeMap;

use strongroom_api::escrow::{Contribution, Task};
use strongroom_client::escrow::{choose_order, print_ceremony};
use strongroom_common::process::say;
use strongroom_common::{FailureKind, RandomId, Result, Timestamp};
use strongroom_escrow::{CertifiedRecovery, Held, Stage, wording};
use strongroom_keys::{Purpose, Signed};

use super::Sitting;
use super::sitting::record_to_check;
use crate::consent::{Consent, Vouching, show};

impl Sitting {
    pub(super) fn release(&self, order: Option<&str>, vouching: &Vouching) -> Result<()> {
        let (recovery, holdings) = self.case(order, Task::Release)?;
        let none = || {
            FailureKind::NotFound.because(format!(
                "you hold no share of {}'s escrow; others of your group do",
                recovery.account
            ))
        };
        let held = holdings.first().ok_or_else(none)?;
        show(
            "The site key has signed this order. About to release your share for it:",
            &[
                wording::order(recovery.order()),
                vec![self.words_to_check(&recovery.designated)?, record_to_check(recovery.id())],
            ]
            .concat(),
        )?;
        match vouching.ask(&recovery) {
            Err(failure) if failure.kind() == FailureKind::Denied => self.checked(Err(failure)),
            other => other,
        }?;
        match self.checked(self.officer().release(held, &recovery))? {
            Ok(release) => self.hand_in(&Contribution::Releases(vec![release]))?,
            Err(fault) => {
                self.report(None, Vec::new(), vec![fault])?;
                return Err(FailureKind::Integrity
                    .because("your share was not released; another member of your group can stand in"));
            }
        }
        say(format_args!("Released your share to {}.", recovery.designated))?;
        self.say_what_is_next(recovery.id())
    }

    pub(super) fn finish(&self, order: Option<&str>, consent: &Consent) -> Result<()> {
        let ((recovery, holdings), officer) = (self.case(order, Task::Finish)?, self.officer());
        let heading = "About to rebuild the key in memory and seal it to the receiving key, for this order. You are not shown it:";
        show(heading, &wording::order(recovery.order())).and_then(|()| consent.ask())?;
        let (mut keys, mut faults) = (BTreeMap::new(), Vec::new());
        for held in &holdings {
            keys.extend(
                self.checked(officer.rebuild(held, &recovery, &mut faults))?
                    .map(|key| (held.deal.group.clone(), key)),
            );
        }
        self.report(Some(recovery.id()), Vec::new(), faults)?;
        let Some(Held { escrow, .. }) = holdings.first().filter(|_| keys.len() == holdings.len()) else {
            self.say_what_is_next(recovery.id())?;
            return Err(FailureKind::Integrity
                .because("too few sound shares are left; once another member has stood in, run this again"));
        };
        let delivery = self.checked(recovery.deliver(escrow, &keys))?;
        self.hand_in(&Contribution::Delivery(Signed::sign(&delivery, officer.site, officer.keys)?))?;
        say("Sealed the key to its receiver. The released shares are deleted.")?;
        if let Purpose::LawfulAccess { reader, .. } = &recovery.purpose {
            say(format_args!(
                "Next, {reader} runs `strongroom mount {}/home DIR --read-only`.",
                recovery.account
            ))?;
        }
        self.say_what_is_next(recovery.id())
    }

    /// The order and its deals, each checked here.
    fn case(
        &self,
        typed: Option<&str>,
        task: fn(RandomId) -> Task,
    ) -> Result<(CertifiedRecovery, Vec<Held>)> {
        let id = choose_order(typed, || self.status(), |ceremony| ceremony.stage == Stage::Executed)?;
        let work = self.work(task(id), None)?;
        let check = || {
            let recovery = work
                .order
                .map(|signed| CertifiedRecovery::verify(&signed, &self.site, Timestamp::now()))
                .transpose()?;
            let recovery = recovery.filter(|recovery| recovery.id() == id);
            let recovery = recovery.ok_or_else(|| {
                FailureKind::Integrity.because("the service offers another order than the one asked for")
            })?;
            Ok((
                recovery,
                work.holdings.into_iter().map(|holding| holding.verify(&self.site)).collect::<Result<_>>()?,
            ))
        };
        self.checked(check())
    }

    fn say_what_is_next(&self, order: RandomId) -> Result<()> {
        self.status()?.ceremonies.iter().filter(|ceremony| ceremony.id == order).try_for_each(print_ceremony)
    }
}
