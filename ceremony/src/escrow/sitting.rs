//! An escrow user at work, with a roster that their own tool has checked.

use indicatif::{ProgressBar, ProgressStyle};
use strongroom_api::escrow::{Contribution, Status, Task, Work, WorkQuery};
use strongroom_api::routes;
use strongroom_common::process::note;
use strongroom_common::{AccountName, FailureKind, GroupName, RandomId, Result};
use strongroom_escrow::{CertifiedRoster, Fault, Findings, Held, Officer};
use strongroom_keys::{Signed, Site};

use super::Connection;

pub(super) struct Sitting {
    connection: Connection,
    pub(super) site: Site,
    pub(super) roster: CertifiedRoster,
    pub(super) group: GroupName,
}

/// Has the service record that this tool refused what it offered.
fn object<T>(connection: &Connection, checked: Result<T>) -> Result<T> {
    if let Err(failure) = &checked
        && matches!(failure.kind(), FailureKind::Integrity | FailureKind::Denied)
        && let Ok(why) = format!("{:.400}", failure.to_string()).parse()
        && let Err(failure) = connection.post::<()>(routes::CONTRIBUTIONS, &Contribution::Objection(why))
    {
        note(format_args!("That could not be recorded: {failure}"));
    }
    checked
}

/// Words show whose a key is, and not that they should get anything. An order that the auditors have cannot stay hidden.
pub(super) fn record_to_check(order: RandomId) -> String {
    format!("Check with an auditor that order {order} is on record as executed, and says the same.")
}

impl Sitting {
    pub(super) fn open(connection: Connection) -> Result<Self> {
        let offered = connection.get(routes::CERTIFICATES)?;
        let (site, roster) =
            object(&connection, connection.home.follow_roster(&connection.profile.site, &offered))?;
        let (group, own) = roster.member(&connection.profile.account)?;
        if own.identity != connection.keys.public_identity() {
            let failure =
                FailureKind::Integrity.because("the roster has other keys than yours under your name");
            return object(&connection, Err(failure));
        }
        let group = group.clone();
        Ok(Self { connection, site, roster, group })
    }

    pub(super) fn officer(&self) -> Officer<'_> {
        Officer {
            site: self.site.id(),
            roster: &self.roster,
            name: &self.connection.profile.account,
            keys: &*self.connection.keys,
        }
    }

    /// A line for whoever seals something to `member`. It is what shows up a false roster that the site key has signed.
    pub(super) fn words_to_check(&self, member: &AccountName) -> Result<String> {
        let words = self.roster.member(member)?.1.identity.words();
        Ok(format!("Check with {member} that these are their words: {words}"))
    }

    pub(super) fn checked<T>(&self, checked: Result<T>) -> Result<T> {
        object(&self.connection, checked)
    }

    pub(super) fn status(&self) -> Result<Status> {
        self.connection.get(routes::ESCROW_STATUS)
    }

    pub(super) fn work(&self, task: Task, after: Option<RandomId>) -> Result<Work> {
        self.connection.post(routes::WORK, &WorkQuery { task, after })
    }

    pub(super) fn hand_in(&self, contribution: &Contribution) -> Result<()> {
        self.connection.post(routes::CONTRIBUTIONS, contribution)
    }

    /// Names each bad share to the member, and hands in what they found.
    pub(super) fn report(
        &self,
        order: Option<RandomId>,
        sound: Vec<RandomId>,
        faults: Vec<Fault>,
    ) -> Result<()> {
        if sound.is_empty() && faults.is_empty() {
            return Ok(());
        }
        faults.iter().for_each(|fault| note(format_args!("Bad share: {fault}.")));
        let findings = Findings { order, sound, faults, nonce: RandomId::generate() };
        self.hand_in(&Contribution::Findings(Signed::sign(
            &findings,
            self.site.id(),
            &*self.connection.keys,
        )?))
    }

    /// Works through a task a page at a time, each of which `take` hands in, so that a sitting which
    /// breaks off loses little. `take` returns how many it could not do. Returns how many were done, and not.
    pub(super) fn go_through(
        &self,
        task: Task,
        mut work: Work,
        mut take: impl FnMut(Vec<Held>) -> Result<usize>,
    ) -> Result<(usize, usize)> {
        let style = ProgressStyle::with_template("{wide_bar} {pos} of {len} escrows, {eta} left");
        let bar =
            ProgressBar::new(work.left).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
        let (mut seen, mut failed) = (0, 0);
        while !work.holdings.is_empty() {
            let count = work.holdings.len();
            // One escrow that is false must not hold up the rest.
            let verify = |holding: strongroom_escrow::Holding| {
                self.checked(holding.verify(&self.site))
                    .inspect_err(|failure| note(format_args!("Skipped: {failure}.")))
                    .ok()
            };
            let page: Vec<_> = work.holdings.into_iter().filter_map(verify).collect();
            failed += count - page.len() + take(page)?;
            seen += count;
            bar.inc(count as u64);
            work = self.work(task, work.last)?;
        }
        bar.finish_and_clear();
        Ok((seen - failed, failed))
    }
}
