//! Reports as lines of text, for auditors and super-admins alike. Whoever prints them makes them inert.

use strongroom_common::size;

use super::{Activity, Count, Estimate, Month, Summary};

impl Summary {
    /// Its tables, with an empty line before each.
    pub fn lines(&self) -> Vec<String> {
        let total: u64 = self.actions.iter().map(Count::total).sum();
        let period = format!("From {} to {}, in UTC: {total} records.", self.first_day, self.last_day);
        let actions = table(
            format!("{:<28}{:>12}{:>9}{:>9}", "Action", "Done", "Refused", "Failed"),
            &self.actions,
            |Count { of, ok, denied, failed }| format!("{of:<28}{ok:>12}{denied:>9}{failed:>9}"),
        );
        let growth = table(
            format!(
                "{:<28}{:>12}{:>9}{:>9}{:>12}",
                "Since installation", "Records", "Accounts", "Vaults", "Files made"
            ),
            &self.growth,
            |Month { month, records, accounts, vaults, files }| {
                format!("{month:<28}{records:>12}{accounts:>9}{vaults:>9}{files:>12}")
            },
        );
        let heading = match self.forecast.is_empty() {
            true => "There is no forecast until the log has three whole months.",
            false => "A forecast, not a measurement: the records to expect if the trend holds.",
        };
        let forecast = table(heading.to_owned(), &self.forecast, |Estimate { month, records }| {
            format!("{month:<28}{records:>12}")
        });
        [vec![period], actions, growth, forecast].concat()
    }
}

impl Activity {
    /// An empty line, and then a table of `rows` whose first column is headed `title`.
    pub fn lines(title: &str, rows: &[Self]) -> Vec<String> {
        let heading = format!(
            "{title:<28}{:>12}{:>9}{:>9}{:>9}{:>12}",
            "Records", "Opens", "Changes", "Refused", "Fetched"
        );
        table(heading, rows, |Self { name, records, opens, changes, denied, fetched }| {
            format!("{name:<28}{records:>12}{opens:>9}{changes:>9}{denied:>9}{:>12}", size::show(*fetched))
        })
    }
}

fn table<T>(heading: String, rows: &[T], line: impl Fn(&T) -> String) -> Vec<String> {
    [String::new(), heading].into_iter().chain(rows.iter().map(line)).collect()
}
