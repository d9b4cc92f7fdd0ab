//! The plan for an import: what each account's rows ask for together, less what is so already.

use std::collections::BTreeMap;

use strongroom_api::MAX_CHANGES;
use strongroom_client::Client;
use strongroom_common::date::DateOrder;
use strongroom_common::{Failure, FailureKind, Result, text};
use strongroom_policy::{Change, State};

use super::Table;
use super::agreement::Claims;
use super::changes::RowReader;
use super::field::Field;
use super::person::Person;
use super::standing::Standings;
use crate::Origin;
use crate::plan::Draft;

impl Table {
    pub(crate) fn draft(self, client: &Client, order: Option<DateOrder>) -> Result<Draft> {
        if Field::all().filter(|&field| self.has(field)).count() == 1 {
            return Err(FailureKind::Invalid
                .because("the roster asks for nothing: it needs a column such as team, role or state"));
        }
        let standings = Standings::fetch(client, &self)?;
        self.draft_against(&standings, order)
    }

    pub(super) fn draft_against(self, standings: &Standings, order: Option<DateOrder>) -> Result<Draft> {
        let (people, mut draft) = self.into_people();
        for person in people {
            let (changes, faults) = person.asks_for(standings, order);
            changes.into_iter().for_each(|(line, change)| draft.add(Origin::Line(line), Ok(vec![change])));
            faults.into_iter().for_each(|(line, failure)| draft.add(Origin::Line(line), Err(failure)));
            if draft.len() > MAX_CHANGES {
                return Err(FailureKind::Invalid.because(format!(
                    "the roster asks for more than the limit of {MAX_CHANGES} changes at once; split it"
                )));
            }
            if person.has_another_reason(standings) {
                draft.note_kept_reason(person.account);
            }
        }
        Ok(draft)
    }
}

impl Person {
    /// The changes of its sound rows, and the first fault of each other row.
    fn asks_for(
        &self,
        standings: &Standings,
        order: Option<DateOrder>,
    ) -> (Vec<(u64, Change)>, BTreeMap<u64, Failure>) {
        let reader = RowReader::new(self, standings, order);
        let (mut changes, mut claims, mut unreadable) = (Vec::new(), Claims::default(), BTreeMap::new());
        for (line, row) in &self.rows {
            claims.add_cells(*line, row, standings);
            for part in reader.parts(row) {
                match part {
                    Ok(asked) => changes.extend(asked.into_iter().map(|change| (*line, change))),
                    Err(failure) => drop(unreadable.entry(*line).or_insert(failure)),
                }
            }
        }
        changes.iter().for_each(|(line, change)| claims.add_change(*line, change));
        let mut faults = unreadable;
        faults.extend(claims.contradictions(&self.account));

        let keep_sound = |changes: &mut Vec<(u64, Change)>, faults: &BTreeMap<u64, Failure>| {
            changes.retain(|(line, change)| match change {
                // A leaver must not stay in because their course has lapsed, or their team is unknown.
                Change::Deactivate { .. } => claims.agree_on(Field::State),
                _ => !faults.contains_key(line),
            });
        };
        keep_sound(&mut changes, &faults);
        changes.sort_by_key(|(_, change)| step(change));
        standings.keep_news(&self.account, &mut changes);
        faults.extend(
            changes.iter().filter_map(|(line, change)| Some((*line, self.held_from(change, standings)?))),
        );
        keep_sound(&mut changes, &faults);
        (changes, faults)
    }

    /// An old roster must not undo someone's removal from their last team.
    fn held_from(&self, change: &Change, standings: &Standings) -> Option<Failure> {
        let (account, now) = (&self.account, standings.of(&self.account)?);
        let lifts = matches!(
            change,
            Change::TeamMember { .. } | Change::SetRole { .. } | Change::ApplyProfile { .. }
        );
        (lifts && now.awaits_role && now.teams.is_empty()).then(|| {
            FailureKind::Denied.because(format!(
                "{account} was removed from its last team, and an import gives it no team, role or profile \
                 until an admin has set its role again; that is `strongroom-admin user role {account} ROLE`"
            ))
        })
    }

    fn has_another_reason(&self, standings: &Standings) -> bool {
        let kept = standings.of(&self.account).and_then(|now| now.reason.as_deref());
        let deactivates = self.cells(Field::State).any(|(_, state)| state.parse() == Ok(State::Deactivated));
        kept.filter(|_| deactivates).is_some_and(|kept| {
            let exported = text::spreadsheet_cell(kept);
            self.cells(Field::Reason).any(|(_, given)| given != kept && given != exported)
        })
    }
}

/// The order that the rules need, whatever that of the rows: a team before activation, a profile
/// before what is laid over it, a project before a certification.
fn step(change: &Change) -> u8 {
    match change {
        Change::TeamMember { .. } => 0,
        Change::ApplyProfile { .. } => 1,
        Change::SetRole { .. } => 2,
        Change::Admit { .. } | Change::Deactivate { .. } => 3,
        Change::Certify { .. } => 5,
        _ => 4,
    }
}
