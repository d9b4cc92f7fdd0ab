//! Finds the rows of one account that contradict each other. Neither is believed.

use std::collections::BTreeMap;

use strongroom_common::{AccountName, Failure, FailureKind};
use strongroom_policy::{Change, Role, State};

use super::Row;
use super::field::Field;
use super::person::fingerprint_digits;
use super::standing::Standings;

/// For each subject, such as "share of team lab", what each line says of it.
#[derive(Default)]
pub(super) struct Claims(BTreeMap<String, Vec<(u64, String)>>);

impl Claims {
    /// A cell that cannot be read counts too: `Terminated` beside `active` is a contradiction.
    pub(super) fn add_cells(&mut self, line: u64, row: &Row, standings: &Standings) {
        let (role, state) = (row.optional::<Role>(Field::Role), row.optional::<State>(Field::State));
        let role = role.map(|role| {
            role.or_else(|| Some(standings.profile(&row.optional(Field::Profile).ok()??)?.role))
                .map(Role::as_str)
        });
        let has_use_for_reason = !matches!(state, Ok(Some(state)) if state != State::Deactivated);
        let text = |field| row.cell(field).map(str::to_lowercase);
        let spelt = |field, read: Result<Option<&str>, Failure>| {
            read.map_or_else(|_| text(field), |name| name.map(str::to_owned))
        };
        for (field, value) in [
            (Field::Role, spelt(Field::Role, role)),
            (Field::State, spelt(Field::State, state.map(|state| state.map(State::as_str)))),
            (Field::Profile, text(Field::Profile)),
            (Field::Reason, text(Field::Reason).filter(|_| has_use_for_reason)),
            (Field::Fingerprint, row.cell(Field::Fingerprint).map(fingerprint_digits)),
        ] {
            value.into_iter().for_each(|value| self.add(field.name().to_owned(), line, value));
        }
    }

    /// For what several cells say together.
    pub(super) fn add_change(&mut self, line: u64, change: &Change) {
        match change {
            Change::SetShare { team, bytes, .. } => {
                self.add(format!("share of team {team}"), line, format!("{bytes:?}"));
            }
            Change::Certify { project, requirement, expires, .. } => {
                self.add(format!("expiry for {requirement} in {project}"), line, format!("{expires:?}"));
            }
            Change::ChangePermissions { grant, revoke, .. } => {
                for (permissions, field) in [(grant, Field::Grant), (revoke, Field::Revoke)] {
                    for permission in permissions.iter() {
                        self.add(format!("answer on {permission}"), line, field.name().to_owned());
                    }
                }
            }
            _ => {}
        }
    }

    fn add(&mut self, subject: String, line: u64, value: String) {
        self.0.entry(subject).or_default().push((line, value));
    }

    pub(super) fn agree_on(&self, field: Field) -> bool {
        self.0.get(field.name()).is_none_or(|said| first_to_differ(said).is_none())
    }

    /// Every line that another contradicts, with a failure that names the other.
    pub(super) fn contradictions(&self, account: &AccountName) -> BTreeMap<u64, Failure> {
        let mut found = BTreeMap::new();
        for (subject, said) in &self.0 {
            let Some(differing) = first_to_differ(said) else { continue };
            for (line, value) in said {
                let other = if *value == said[0].1 { differing } else { said[0].0 };
                found.entry(*line).or_insert_with(|| {
                    FailureKind::Invalid.because(format!("line {other} gives {account} another {subject}"))
                });
            }
        }
        found
    }
}

fn first_to_differ(said: &[(u64, String)]) -> Option<u64> {
    said.iter().find(|(_, value)| *value != said[0].1).map(|(line, _)| *line)
}
