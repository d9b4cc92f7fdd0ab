//! Which accounts a change is for: those named, those under a filter, or those on a roster.

use std::path::PathBuf;
use std::str::FromStr;

use strongroom_api::{Listed, ListingQuery};
use strongroom_common::{AccountName, Failure, FailureKind, Result};
use strongroom_policy::Change;

use crate::Admin;
use crate::plan::{Origin, Plan};
use crate::roster::{Field, Roster};

/// Items with commas, semicolons or spaces between them.
#[derive(Clone)]
pub(crate) struct List<T>(pub(crate) Vec<T>);

impl<T: FromStr<Err = Failure>> FromStr for List<T> {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self> {
        let items =
            text.split(|c: char| c.is_whitespace() || c == ',' || c == ';').filter(|item| !item.is_empty());
        items.map(str::parse).collect::<Result<_>>().map(Self)
    }
}

/// For a command that has another argument after the names.
#[derive(clap::Args)]
pub(crate) struct Who {
    /// The account, or several with commas between them
    #[arg(value_name = "NAME")]
    names: Option<List<AccountName>>,
    #[command(flatten)]
    bulk: Bulk,
}

/// For a command that ends with the names.
#[derive(clap::Args)]
pub(crate) struct Whom {
    /// The accounts
    #[arg(value_name = "NAME")]
    names: Vec<List<AccountName>>,
    #[command(flatten)]
    bulk: Bulk,
}

#[derive(clap::Args)]
struct Bulk {
    /// Instead of names: every account that `user list --where FILTER` shows; may be repeated
    #[arg(long = "where", value_name = "FILTER", conflicts_with_all = ["names", "roster"])]
    filters: Vec<String>,
    /// Instead of names: every account in the account column of this CSV file
    #[arg(long, value_name = "FILE", conflicts_with = "names")]
    roster: Option<PathBuf>,
}

impl From<Who> for Whom {
    fn from(Who { names, bulk }: Who) -> Self {
        Self { names: names.into_iter().collect(), bulk }
    }
}

impl Admin {
    pub(crate) fn for_each(
        &self,
        whom: impl Into<Whom>,
        change: impl Fn(AccountName) -> Change,
    ) -> Result<()> {
        self.several_for_each(whom, |account, _| vec![change(account)])
    }

    /// What is signed names each account, so a filter cannot come to mean others.
    /// `changes` also gets the fingerprint in a roster's row.
    pub(crate) fn several_for_each(
        &self,
        whom: impl Into<Whom>,
        changes: impl Fn(AccountName, Option<String>) -> Vec<Change>,
    ) -> Result<()> {
        let (Whom { names, bulk }, mut plan) = (whom.into(), Plan::default());
        if let Some(file) = bulk.roster {
            let mut seen = std::collections::HashSet::new();
            for (line, row) in Roster::read(&file)?.rows {
                let changes = row.and_then(|row| {
                    let account: AccountName = row.required(Field::Account)?;
                    Ok(if seen.insert(account.clone()) {
                        changes(account, row.fingerprint())
                    } else {
                        Vec::new()
                    })
                });
                plan.add(Origin::Line(line), changes);
            }
            return self.carry_out(plan);
        }
        let names = match bulk.filters.is_empty() {
            true => names.into_iter().flat_map(|List(names)| names).collect(),
            false => self.matching(bulk.filters)?,
        };
        if names.is_empty() {
            return Err(FailureKind::Usage.because("name an account, or pass --where or --roster"));
        }
        names
            .into_iter()
            .for_each(|account| plan.add(Origin::Name(account.to_string()), Ok(changes(account, None))));
        self.carry_out(plan)
    }

    fn matching(&self, filters: Vec<String>) -> Result<Vec<AccountName>> {
        let query = ListingQuery { filters, columns: vec!["name".to_owned()], ..ListingQuery::default() };
        let listing = self.client.list(Listed::Accounts, &query)?;
        // A slip after `!=` would select everyone.
        if let Some(hint) = listing.hint {
            return Err(FailureKind::Invalid.because(format!("nothing was changed: {hint}")));
        }
        if listing.rows.is_empty() {
            return Err(FailureKind::NotFound.because("no account within your reach matches"));
        }
        listing.rows.iter().flatten().map(|name| name.as_str().unwrap_or_default().parse()).collect()
    }
}
