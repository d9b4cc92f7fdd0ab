//! The changes that a roster's rows ask for. An empty cell asks for nothing.

use std::collections::HashMap;

use strongroom_client::Client;
use strongroom_common::date::{self, DateOrder};
use strongroom_common::{AccountName, Failure, FailureKind, ProjectName, Result, TeamName, size};
use strongroom_policy::{Change, Permissions, State};

use super::standing::Standings;
use super::{Field, Roster, Row};
use crate::plan::{Origin, Plan};
use crate::selection::List;

/// An account may have several rows, which must agree on these.
const ONE_EACH: [Field; 3] = [Field::Role, Field::Profile, Field::State];

impl Roster {
    pub(crate) fn plan(self, client: &Client, order: Option<DateOrder>) -> Result<Plan> {
        if self.header.fields.iter().flatten().count() == 1 {
            return Err(FailureKind::Invalid
                .because("the roster asks for nothing: it needs a column such as team, role or state"));
        }
        let (mut plan, mut said) = (Plan::default(), HashMap::new());
        let standings = Standings::fetch(client, self.header.is_export())?;
        for (line, row) in self.rows {
            let changes = row.and_then(|row| {
                let account: AccountName = row.required(Field::Account)?;
                for (field, cell) in row.0.iter().filter(|(field, _)| ONE_EACH.contains(field)) {
                    let (first, earlier) =
                        said.entry((account.clone(), field.name())).or_insert((line, cell.clone()));
                    if !earlier.eq_ignore_ascii_case(cell) {
                        return Err(FailureKind::Invalid
                            .because(format!("line {first} gives {account} another {}", field.name())));
                    }
                }
                standings.check_state(&account, row.optional(Field::State)?)?;
                let mut changes = row.changes(&account, order)?;
                changes.retain(|change| !standings.have(&account, change));
                Ok(changes)
            });
            plan.add(Origin::Line(line), changes);
        }
        Ok(plan)
    }
}

impl Row {
    /// In the order that the rules need: a team before activation, a project before a certification.
    pub(super) fn changes(&self, name: &AccountName, order: Option<DateOrder>) -> Result<Vec<Change>> {
        let account = || name.clone();
        let (teams, projects) =
            (self.list::<TeamName>(Field::Team)?, self.list::<ProjectName>(Field::Project)?);
        let mut changes: Vec<_> = teams
            .iter()
            .map(|team| Change::TeamMember { team: team.clone(), account: account(), member: true })
            .collect();
        changes.extend(
            self.optional(Field::Profile)?
                .map(|profile| Change::ApplyProfile { account: account(), profile }),
        );
        changes.extend(self.optional(Field::Role)?.map(|role| Change::SetRole { account: account(), role }));
        changes.extend(match self.optional(Field::State)? {
            Some(State::Deactivated) => {
                Some(Change::Deactivate { account: account(), reason: self.required(Field::Reason)? })
            }
            Some(state) if state.is_active() => {
                Some(Change::Activate { account: account(), fingerprint: self.fingerprint() })
            }
            _ => None,
        });
        if self.optional(Field::State)? == Some(State::ActiveEscrow) {
            changes.push(Change::RequestEscrow { account: account(), wanted: true });
        }
        let (grant, revoke) = (self.list(Field::Grant)?.into(), self.list(Field::Revoke)?.into());
        if [grant, revoke] != [Permissions::default(); 2] {
            changes.push(Change::ChangePermissions { account: account(), grant, revoke });
        }
        if let Some(bytes) = self.read(Field::Share, size::parse)? {
            changes.push(Change::SetShare {
                team: only(&teams, "a share needs one team")?,
                account: account(),
                bytes: Some(bytes),
            });
        }
        changes.extend(projects.iter().map(|project| Change::ProjectMember {
            project: project.clone(),
            account: account(),
            member: true,
        }));

        let expires = self.read(Field::Expires, |text| date::parse_cell(text, order))?.map(|day| *day.end());
        let requirements = self.list(Field::Requirement)?;
        if expires.is_some() == requirements.is_empty() {
            return Err(FailureKind::Invalid
                .because("a certification needs both its requirement and when it expires"));
        }
        for requirement in requirements {
            let project = only(&projects, "a certification needs one project")?;
            changes.push(Change::Certify { project, account: account(), requirement, expires });
        }
        Ok(changes)
    }

    fn list<T: std::str::FromStr<Err = Failure>>(&self, field: Field) -> Result<Vec<T>> {
        Ok(self.optional(field)?.map_or_else(Vec::new, |List(items)| items))
    }
}

fn only<T: Clone>(items: &[T], otherwise: &str) -> Result<T> {
    match items {
        [one] => Ok(one.clone()),
        _ => Err(FailureKind::Invalid.because(format!("{otherwise} in its row"))),
    }
}
