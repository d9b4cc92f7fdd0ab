//! Reports as tables for a terminal, for auditors and super-admins alike.

use strongroom_common::process::say;
use strongroom_common::{Result, size};

use super::{Activity, Count, Estimate, Month, Summary};

impl Summary {
    /// Prints it for a terminal.
    pub fn print(&self) -> Result<()> {
        let total: u64 = self.actions.iter().map(Count::total).sum();
        say(format_args!("From {} to {}, in UTC: {total} records.", self.first_day, self.last_day))?;
        heading(format_args!("{:<28}{:>12}{:>9}{:>9}", "Action", "Done", "Refused", "Failed"))?;
        for Count { of, ok, denied, failed } in &self.actions {
            say(format_args!("{of:<28}{ok:>12}{denied:>9}{failed:>9}"))?;
        }
        heading(format_args!(
            "{:<28}{:>12}{:>9}{:>9}{:>12}",
            "Since installation", "Records", "Accounts", "Vaults", "Files made"
        ))?;
        for Month { month, records, accounts, vaults, files } in &self.growth {
            say(format_args!("{month:<28}{records:>12}{accounts:>9}{vaults:>9}{files:>12}"))?;
        }
        if self.forecast.is_empty() {
            return heading("There is no forecast until the log has three whole months.");
        }
        heading("A forecast, not a measurement: the records to expect if the trend holds.")?;
        self.forecast
            .iter()
            .try_for_each(|Estimate { month, records }| say(format_args!("{month:<28}{records:>12}")))
    }
}

impl Activity {
    /// Prints a table for a terminal.
    pub fn print_all(title: &str, rows: &[Self]) -> Result<()> {
        heading(format_args!(
            "{title:<28}{:>12}{:>9}{:>9}{:>9}{:>12}",
            "Records", "Opens", "Changes", "Refused", "Fetched"
        ))?;
        rows.iter().try_for_each(|Self { name, records, opens, changes, denied, fetched }| {
            say(format_args!(
                "{name:<28}{records:>12}{opens:>9}{changes:>9}{denied:>9}{:>12}",
                size::show(*fetched)
            ))
        })
    }
}

fn heading(line: impl std::fmt::Display) -> Result<()> {
    say("").and_then(|()| say(line))
}
