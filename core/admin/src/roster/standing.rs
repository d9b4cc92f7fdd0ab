//! What is so already, and need not be asked for: the importer may have no right to.

use std::collections::HashMap;

use serde::Deserialize;
use strongroom_api::{Listed, ListingQuery};
use strongroom_client::Client;
use strongroom_common::{AccountName, FailureKind, ProjectName, Result, TeamName, text};
use strongroom_policy::{Change, Role, State};

/// In the order of [`Standing`]'s fields.
const COLUMNS: [&str; 7] = ["name", "role", "state", "reason", "fingerprint", "teams", "projects"];

#[derive(Deserialize)]
struct Standing {
    name: AccountName,
    role: Role,
    state: State,
    reason: Option<String>,
    fingerprint: String,
    teams: Vec<TeamName>,
    projects: Vec<ProjectName>,
}

pub(super) struct Standings {
    seen: HashMap<AccountName, Standing>,
    /// Setting a role to what it is has an effect, which the rows of an export do not mean.
    from_export: bool,
}

impl Standings {
    pub(super) fn fetch(client: &Client, from_export: bool) -> Result<Self> {
        let query = ListingQuery { columns: COLUMNS.map(str::to_owned).into(), ..ListingQuery::default() };
        let read = |row: Vec<_>| {
            let standing: Standing = serde_json::from_value(row.into()).map_err(std::io::Error::from)?;
            Ok((standing.name.clone(), standing))
        };
        let seen =
            client.list(Listed::Accounts, &query)?.rows.into_iter().map(read).collect::<Result<_>>()?;
        Ok(Self { seen, from_export })
    }

    pub(super) fn check_state(&self, account: &AccountName, wanted: Option<State>) -> Result<()> {
        match self.seen.get(account) {
            Some(now) if wanted == Some(State::New) && now.state != State::New => Err(FailureKind::Invalid
                .because(format!("{account} is {}, and cannot be made new again", now.state))),
            _ => Ok(()),
        }
    }

    pub(super) fn have(&self, account: &AccountName, change: &Change) -> bool {
        self.seen.get(account).is_some_and(|now| match change {
            Change::TeamMember { team, member: true, .. } => now.teams.contains(team),
            Change::ProjectMember { project, member: true, .. } => now.projects.contains(project),
            Change::SetRole { role, .. } => self.from_export && now.role == *role,
            Change::RequestEscrow { wanted: true, .. } => now.state == State::ActiveEscrow,
            Change::Activate { fingerprint, .. } => {
                now.state.is_active() && fingerprint.as_ref().is_none_or(|given| *given == now.fingerprint)
            }
            Change::Deactivate { reason, .. } => now
                .reason
                .as_deref()
                .is_some_and(|was| [was, &text::spreadsheet_cell(was)].contains(&reason.as_str())),
            _ => false,
        })
    }
}
