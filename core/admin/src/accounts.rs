//! Plans for several accounts at once.

use std::collections::BTreeSet;

use strongroom_api::{Listed, Listing, ListingQuery};
use strongroom_common::date::DateOrder;
use strongroom_common::{AccountName, FailureKind, Remark, Result, TeamName};
use strongroom_policy::{Change, State};

use crate::plan::Draft;
use crate::roster::{Person, Table, Uses};
use crate::{Admin, Origin, Plan, Roster};

/// Which accounts a change is for. What is signed names each, so a filter cannot come to mean others.
pub enum Selection {
    /// These.
    Named(Vec<AccountName>),
    /// These, which were ticked together in a list and not looked at one by one.
    Ticked(Vec<AccountName>),
    /// Those for which all of these filters of the accounts' listing hold. There must be at least one filter.
    Matching(Vec<String>),
    /// Those in a roster's account column.
    Roster(Roster),
}

impl Selection {
    /// Whether each account was picked by itself, and so is not there by oversight.
    fn is_by_name(&self) -> bool {
        matches!(self, Self::Named(_))
    }
}

/// How accounts are activated.
#[derive(Clone, Debug, Default)]
pub struct Activation {
    /// A team to add them to first.
    pub team: Option<TeamName>,
    /// The fingerprint that the account must have. Without it, a roster's column of them is used.
    pub fingerprint: Option<String>,
    /// Whether a filter or a roster also lets in those who are deactivated. Naming them always does.
    pub reactivate: bool,
}

impl Admin {
    /// Plans one change for each of the selected accounts.
    pub fn prepare_for_each(&self, whom: &Selection, change: impl Fn(AccountName) -> Change) -> Result<Plan> {
        Ok(self.plan(self.draft_for(whom, Uses::Accounts, |account, _| Ok(vec![change(account)]))?))
    }

    /// Plans these changes, each of which is for its account.
    pub fn prepare_for_accounts(&self, changes: Vec<(AccountName, Change)>) -> Plan {
        let mut draft = Draft::default();
        changes
            .into_iter()
            .for_each(|(account, change)| draft.add(Origin::Account(account), Ok(vec![change])));
        self.plan(draft)
    }

    /// Plans to let the selected accounts be used.
    pub fn prepare_activation(&self, whom: &Selection, activation: &Activation) -> Result<Plan> {
        let Activation { team, fingerprint, reactivate } = activation;
        let active = match whom {
            Selection::Roster(_) => self.accounts_in(&[State::Active, State::ActiveEscrow])?,
            _ => BTreeSet::new(),
        };
        let changes = |account: AccountName, listed: Option<&Person>| {
            let fingerprint = match (fingerprint, listed) {
                (None, Some(person)) => person.fingerprint(active.contains(&account))?,
                _ => fingerprint.clone(),
            };
            let join =
                team.clone().map(|team| Change::TeamMember { team, account: account.clone(), member: true });
            let activate = match *reactivate || whom.is_by_name() {
                true => Change::Activate { account, fingerprint },
                false => Change::Admit { account, fingerprint },
            };
            Ok(join.into_iter().chain([activate]).collect())
        };
        Ok(self.plan(self.draft_for(whom, Uses::AccountsAndFingerprints, changes)?))
    }

    /// Plans to shut the selected accounts out. Only naming an account replaces the reason that it has.
    pub fn prepare_deactivation(&self, whom: &Selection, reason: &Remark) -> Result<Plan> {
        let mut draft = self.draft_for(whom, Uses::Accounts, |account, _| {
            Ok(vec![Change::Deactivate { account, reason: reason.clone() }])
        })?;
        // "Laptop stolen" must not be lost under "course is over".
        if !whom.is_by_name() {
            draft.keep_reasons_of(&self.accounts_in(&[State::Deactivated])?);
        }
        Ok(self.plan(draft))
    }

    /// Plans what a roster's columns ask for, less what is so already. It never reactivates an account.
    pub fn prepare_import(&self, roster: &Roster, date_order: Option<DateOrder>) -> Result<Plan> {
        Ok(self.plan(self.read(roster, Uses::Everything)?.draft(&self.client, date_order)?))
    }

    fn read(&self, roster: &Roster, uses: Uses) -> Result<Table> {
        roster.read(uses, &**self.client.dialogue())
    }

    /// `changes` also gets the account's rows, if it is from a roster.
    fn draft_for(
        &self,
        whom: &Selection,
        uses: Uses,
        changes: impl Fn(AccountName, Option<&Person>) -> Result<Vec<Change>>,
    ) -> Result<Draft> {
        let names = match whom {
            Selection::Roster(roster) => {
                let (people, mut draft) = self.read(roster, uses)?.into_people();
                for person in people {
                    draft.add(
                        Origin::Line(person.first_line()),
                        changes(person.account.clone(), Some(&person)),
                    );
                }
                return Ok(draft);
            }
            Selection::Named(names) | Selection::Ticked(names) if !names.is_empty() => names.clone(),
            Selection::Matching(filters) if !filters.is_empty() => self.matching(filters.clone())?,
            _ => return Err(FailureKind::Usage.because("name an account, or pass --where or --roster")),
        };
        let mut draft = Draft::default();
        names.into_iter().for_each(|name| draft.add(Origin::Account(name.clone()), changes(name, None)));
        Ok(draft)
    }

    /// The accounts in sight whose state is one of these.
    fn accounts_in(&self, states: &[State]) -> Result<BTreeSet<AccountName>> {
        let states: Vec<_> = states.iter().map(|state| state.as_str()).collect();
        names_in(&self.list_names(vec![format!("state={}", states.join(","))])?).collect()
    }

    fn matching(&self, filters: Vec<String>) -> Result<Vec<AccountName>> {
        let listing = self.list_names(filters)?;
        // A slip after `!=` would select everyone.
        if let Some(hint) = listing.hint {
            return Err(FailureKind::Invalid.because(format!("nothing was changed: {hint}")));
        }
        if listing.rows.is_empty() {
            return Err(FailureKind::NotFound.because("no account within your reach matches"));
        }
        names_in(&listing).collect()
    }

    fn list_names(&self, filters: Vec<String>) -> Result<Listing> {
        let query = ListingQuery { filters, columns: vec!["name".to_owned()], ..ListingQuery::default() };
        self.list(Listed::Accounts, &query)
    }
}

fn names_in(listing: &Listing) -> impl Iterator<Item = Result<AccountName>> {
    listing.rows.iter().flatten().map(|name| name.as_str().unwrap_or_default().parse())
}
