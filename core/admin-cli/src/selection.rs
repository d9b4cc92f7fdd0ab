//! The arguments that say which accounts a change is for: names, a filter or a roster.

use std::path::{Path, PathBuf};

use strongroom_admin::{List, Mapping, Roster, Selection};
use strongroom_common::{AccountName, FailureKind, Result};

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
    #[command(flatten)]
    options: RosterOptions,
}

/// How a roster is read and applied.
#[derive(clap::Args, Default, PartialEq)]
pub(crate) struct RosterOptions {
    /// A TOML file that says what the roster's own titles and values mean
    #[arg(long, value_name = "FILE")]
    map: Option<PathBuf>,
    /// The line that has the roster's header, where that is in doubt
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    header_line: Option<u64>,
    /// Apply the roster's good rows, and list the rest
    #[arg(long)]
    skip_bad_rows: bool,
}

impl RosterOptions {
    pub(crate) fn load(&self, file: &Path) -> Result<Roster> {
        let mapping = self.map.as_deref().map(Mapping::load).transpose()?.unwrap_or_default();
        let mut roster = Roster::load(file)?;
        roster.mapping = mapping;
        roster.header_line = self.header_line;
        roster.skip_bad_rows = self.skip_bad_rows;
        Ok(roster)
    }
}

impl Whom {
    pub(crate) fn selection(self) -> Result<Selection> {
        let Self { names, bulk: Bulk { filters, roster, options } } = self;
        match roster {
            Some(file) => options.load(&file).map(Selection::Roster),
            None if options != RosterOptions::default() => {
                Err(FailureKind::Usage.because("--map, --header-line and --skip-bad-rows go with --roster"))
            }
            None if filters.is_empty() => {
                Ok(Selection::Named(names.into_iter().flat_map(|List(names)| names).collect()))
            }
            None => Ok(Selection::Matching(filters)),
        }
    }
}

impl From<Who> for Whom {
    fn from(Who { names, bulk }: Who) -> Self {
        Self { names: names.into_iter().collect(), bulk }
    }
}
