//! Changes that are made together or not at all.

use std::collections::{BTreeMap, BTreeSet};

use strongroom_api::{Refused, Report};
use strongroom_client::Client;
use strongroom_common::{AccountName, Failure, FailureKind, Result};
use strongroom_policy::Change;

use crate::{Admin, Origin, Outcome, Verdict};

/// A skipped row can spoil those that depend on it, so the rest is judged again, up to this often.
const MAX_ROUNDS: usize = 20;

/// Changes to the directory, before they are signed.
#[must_use = "nothing is done until it is approved"]
pub struct Plan {
    admin: Admin,
    draft: Draft,
}

impl Admin {
    /// Plans one change.
    pub fn prepare_change(&self, change: Change) -> Plan {
        self.prepare_changes(vec![change])
    }

    /// Plans several, which are refused as one.
    pub fn prepare_changes(&self, changes: Vec<Change>) -> Plan {
        let mut draft = Draft::default();
        draft.add(Origin::Single, Ok(changes));
        self.plan(draft)
    }

    pub(crate) fn plan(&self, draft: Draft) -> Plan {
        Plan { admin: self.clone(), draft }
    }
}

impl Plan {
    /// What would be signed, in order. Where bad rows are skipped, those that the service refuses drop out.
    pub fn changes(&self) -> &[(Origin, Change)] {
        &self.draft.changes
    }

    /// What is known to be wrong before the service has been asked.
    pub fn faults(&self) -> &BTreeMap<Origin, Failure> {
        &self.draft.faults
    }

    /// Accounts that are deactivated already, and keep the reason that they have.
    pub fn kept_reasons(&self) -> &[AccountName] {
        &self.draft.kept_reasons
    }

    /// Asks the main service what would change or be refused. Nothing changes.
    pub fn dry_run(&self) -> Result<Outcome> {
        self.draft.clone().submit(&self.admin.client, true)
    }

    /// A dry run for a preview. What it finds refused stays refused, so approving does no more than was shown.
    pub fn rehearse(&mut self) -> Result<Outcome> {
        self.draft.submit(&self.admin.client, true)
    }

    /// Signs the changes, and has the main service make them. A refusal is in the [`Outcome`], and is no error.
    pub fn approve(mut self) -> Result<Outcome> {
        self.draft.submit(&self.admin.client, false)
    }
}

/// The contents of a [`Plan`], which can be put together with no service.
#[derive(Clone, Default)]
pub(crate) struct Draft {
    changes: Vec<(Origin, Change)>,
    /// The first thing wrong with each origin. What follows from it would only be noise.
    pub(crate) faults: BTreeMap<Origin, Failure>,
    /// Those who are deactivated already, for another reason than the one given.
    kept_reasons: Vec<AccountName>,
    skips_bad_rows: bool,
}

impl Draft {
    pub(crate) fn new(skips_bad_rows: bool) -> Self {
        Self { skips_bad_rows, ..Self::default() }
    }

    pub(crate) fn add(&mut self, origin: Origin, changes: Result<Vec<Change>>) {
        match changes {
            Ok(changes) => self.changes.extend(changes.into_iter().map(|change| (origin.clone(), change))),
            Err(failure) => drop(self.faults.entry(origin).or_insert(failure)),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.changes.len()
    }

    /// Leaves out any deactivation of these accounts, which would only replace their reasons.
    pub(crate) fn keep_reasons_of(&mut self, deactivated: &BTreeSet<AccountName>) {
        self.changes.retain(|(_, change)| match change {
            Change::Deactivate { account, .. } if deactivated.contains(account) => {
                self.kept_reasons.push(account.clone());
                false
            }
            _ => true,
        });
    }

    /// Records that an account's reason is not replaced.
    pub(crate) fn note_kept_reason(&mut self, account: AccountName) {
        self.kept_reasons.push(account);
    }

    fn submit(&mut self, client: &Client, dry_run: bool) -> Result<Outcome> {
        let report = match self.skips_bad_rows {
            true => self.send_good_rows(client, dry_run),
            false => self.send_all(client, dry_run),
        }?;
        let origins = self.changes.iter().map(|(origin, _)| origin.clone()).collect();
        Ok(Outcome { verdict: self.verdict(&report), faults: self.faults.clone(), origins, report })
    }

    fn send_all(&mut self, client: &Client, dry_run: bool) -> Result<Report> {
        // With a fault known, the rest is still tried, so that one run lists every bad row.
        let report = self.send(client, dry_run || !self.faults.is_empty())?;
        self.note_refusals(&Vec::from_iter(&report.refusals));
        Ok(report)
    }

    /// An action with a refusal changes nothing, so the good rows are still applied together.
    /// The report has refusals only if the last round had.
    fn send_good_rows(&mut self, client: &Client, dry_run: bool) -> Result<Report> {
        let mut rounds = 0;
        loop {
            let report = self.send(client, dry_run)?;
            if report.refusals.is_empty() {
                return Ok(report);
            }
            self.skip(&report.refusals);
            rounds += 1;
            if rounds == MAX_ROUNDS {
                return Ok(report);
            }
        }
    }

    fn send(&self, client: &Client, dry_run: bool) -> Result<Report> {
        client.administer(self.changes.iter().map(|(_, change)| change.clone()).collect(), dry_run)
    }

    fn note_refusals(&mut self, refusals: &[&Refused]) {
        for refused in refusals {
            let origin =
                self.changes.get(refused.position).map_or(Origin::Line(0), |(origin, _)| origin.clone());
            self.add(origin, Err(refused.failure.clone()));
        }
    }

    /// Drops the rows that are refused, but for a deactivation that is itself allowed.
    fn skip(&mut self, refusals: &[Refused]) {
        // A row may lack room in a quota only because a row that is skipped anyway had taken it.
        let (conflicts, others): (Vec<_>, Vec<_>) =
            refusals.iter().partition(|refused| refused.failure.kind() == FailureKind::Conflict);
        let certain = if others.is_empty() { conflicts } else { others };
        self.note_refusals(&certain);
        let refused: BTreeSet<_> = certain.iter().map(|refused| refused.position).collect();
        let stays = |(position, (origin, change)): &(usize, (Origin, Change))| match change {
            Change::Deactivate { .. } => !refused.contains(position),
            _ => !self.faults.contains_key(origin),
        };
        self.changes = self.changes.drain(..).enumerate().filter(stays).map(|(_, kept)| kept).collect();
    }

    fn verdict(&self, report: &Report) -> Verdict {
        let Some((first, failure)) = self.faults.first_key_value() else { return Verdict::Accepted };
        let is_all = self.faults.len() == 1 && self.changes.iter().all(|(origin, _)| origin == first);
        match first {
            _ if self.skips_bad_rows && !report.refusals.is_empty() => Verdict::Unsettled,
            _ if self.skips_bad_rows && !report.effects.is_empty() => Verdict::BadRowsSkipped,
            Origin::Line(_) => Verdict::Faulty { could_skip: !self.skips_bad_rows },
            _ if is_all => Verdict::Refused(failure.clone()),
            _ => Verdict::Faulty { could_skip: false },
        }
    }
}
