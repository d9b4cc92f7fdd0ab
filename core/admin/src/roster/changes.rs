//! The changes that one row asks for. An empty cell asks for nothing.

use std::collections::HashMap;

use strongroom_common::date::{self, DateOrder};
use strongroom_common::{AccountName, FailureKind, ProjectName, Result, TeamName, Timestamp};
use strongroom_policy::{Change, Permission, Permissions, State};

use super::field::Field;
use super::person::Person;
use super::standing::{Standing, Standings};
use super::{Row, amount};
use crate::List;

type Changes = Result<Vec<Change>>;

/// Reads the rows of one account.
pub(super) struct RowReader<'a> {
    account: &'a AccountName,
    standings: &'a Standings,
    now: Option<&'a Standing>,
    /// Any one of its rows may give these for all.
    fingerprint: Result<Option<String>>,
    reason: Option<&'a str>,
    /// Each is read once, or `90d` in two rows could be a second apart.
    dates: HashMap<&'a str, Result<Timestamp>>,
}

impl<'a> RowReader<'a> {
    pub(super) fn new(person: &'a Person, standings: &'a Standings, order: Option<DateOrder>) -> Self {
        let now = standings.of(&person.account);
        let date = |(_, cell)| (cell, date::parse_cell(cell, order).map(|day| *day.end()));
        Self {
            account: &person.account,
            standings,
            now,
            fingerprint: person.fingerprint(now.is_some_and(|now| now.state.is_active())),
            reason: person.cells(Field::Reason).next().map(|(_, reason)| reason),
            dates: person.cells(Field::Expires).map(date).collect(),
        }
    }

    /// Each part is read by itself, so that one bad cell hides no contradiction in another.
    pub(super) fn parts(&self, row: &Row) -> [Changes; 8] {
        let account = || self.account.clone();
        let cell = |field| row.cell(field).unwrap_or_default();
        let teams = self.standings.teams.read::<TeamName>(Field::Team, cell(Field::Team), |name| {
            self.now.is_some_and(|now| now.teams.iter().any(|held| held.as_str() == name))
        });
        let projects =
            self.standings.projects.read::<ProjectName>(Field::Project, cell(Field::Project), |name| {
                self.now.is_some_and(|now| now.projects.iter().any(|held| held.as_str() == name))
            });
        let (share, certifications) = (self.share(row, &teams), self.certifications(row, &projects));
        [
            each(teams, |team| Change::TeamMember { team, account: account(), member: true }),
            each(row.optional(Field::Profile), |profile| Change::ApplyProfile {
                account: account(),
                profile,
            }),
            each(row.optional(Field::Role), |role| Change::SetRole { account: account(), role }),
            self.state(row),
            self.permissions(row),
            share,
            each(projects, |project| Change::ProjectMember { project, account: account(), member: true }),
            certifications,
        ]
    }

    fn state(&self, row: &Row) -> Changes {
        let (account, now) = (self.account.clone(), self.now.map(|now| now.state));
        let wanted = row.optional::<State>(Field::State)?;
        match (wanted, now) {
            (Some(State::Deactivated), Some(State::Deactivated)) => Ok(Vec::new()),
            (Some(State::Deactivated), _) => {
                let missing =
                    "its reason is empty; a deactivation needs one, in the row or among a mapping's defaults";
                let reason = self.reason.ok_or_else(|| FailureKind::Invalid.because(missing))?.parse()?;
                Ok(vec![Change::Deactivate { account, reason }])
            }
            (Some(state), _) if state.is_active() => {
                let admit =
                    Change::Admit { account: account.clone(), fingerprint: self.fingerprint.clone()? };
                let escrow =
                    (state == State::ActiveEscrow).then_some(Change::RequestEscrow { account, wanted: true });
                Ok(std::iter::once(admit).chain(escrow).collect())
            }
            (Some(_), Some(now)) if now != State::New => {
                Err(FailureKind::Invalid.because(format!("{account} is {now}, and cannot be made new again")))
            }
            _ => match self.now.zip(row.cell(Field::Fingerprint)) {
                Some((now, given)) if !now.has_fingerprint(given) => Err(FailureKind::Denied
                    .because(format!("{account} is registered with other keys than that fingerprint's"))),
                _ => Ok(Vec::new()),
            },
        }
    }

    fn permissions(&self, row: &Row) -> Changes {
        let named = |field| {
            row.optional::<List<Permission>>(field)
                .map(|list| list.map_or_else(Permissions::default, |list| list.0.into()))
        };
        let (grant, revoke) = (named(Field::Grant)?, named(Field::Revoke)?);
        if let Some(both) = grant.iter().find(|&permission| revoke.contains(permission)) {
            return Err(FailureKind::Invalid.because(format!("it both grants and revokes {both}")));
        }
        let change = Change::ChangePermissions { account: self.account.clone(), grant, revoke };
        Ok(Vec::from_iter((grant != revoke).then_some(change)))
    }

    fn share(&self, row: &Row, teams: &Result<Vec<TeamName>>) -> Changes {
        let Some(cell) = row.cell(Field::Share) else { return Ok(Vec::new()) };
        let team = only(teams, "a share needs one team")?;
        // An export has bytes with no unit, even where they are so few that one would seem forgotten.
        let exported = self.standings.share(self.account, &team).filter(|bytes| bytes.to_string() == cell);
        let bytes = Some(exported.map_or_else(|| amount::parse(cell), Ok)?);
        Ok(vec![Change::SetShare { team, account: self.account.clone(), bytes }])
    }

    fn certifications(&self, row: &Row, projects: &Result<Vec<ProjectName>>) -> Changes {
        let expires = row.cell(Field::Expires).map(|cell| self.dates[cell].clone()).transpose()?;
        let cell = row.cell(Field::Requirement).unwrap_or_default();
        let requirements = self.standings.requirements.read(Field::Requirement, cell, |_| false)?;
        if expires.is_some() == requirements.is_empty() {
            return Err(FailureKind::Invalid
                .because("a certification needs both its requirement and when it expires"));
        }
        let certify = |requirement| {
            let project = only(projects, "a certification needs one project")?;
            Ok(Change::Certify { project, account: self.account.clone(), requirement, expires })
        };
        requirements.into_iter().map(certify).collect()
    }
}

fn each<I: IntoIterator>(items: Result<I>, change: impl Fn(I::Item) -> Change) -> Changes {
    Ok(items?.into_iter().map(change).collect())
}

fn only<T: Clone>(items: &Result<Vec<T>>, otherwise: &str) -> Result<T> {
    match items.as_deref().map_err(Clone::clone)? {
        [one] => Ok(one.clone()),
        _ => Err(FailureKind::Invalid.because(format!("{otherwise} in its row"))),
    }
}
