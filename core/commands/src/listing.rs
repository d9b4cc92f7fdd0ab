//! Prints a listing for a person, a program or a spreadsheet.

use serde::{Serialize, Serializer};
use serde_json::Value;
use strongroom_api::{Column, ColumnKind, Listed, Listing, ListingQuery};
use strongroom_client::Client;
use strongroom_common::{FailureKind, Result, size, text};
use strongroom_terminal::process::{note, say, say_json};

/// A longer cell pushes the rest of its own row aside, and no other.
const MAX_COLUMN_WIDTH: usize = 48;

/// The options of every listing.
#[derive(Debug, Default, clap::Args)]
pub struct ListOptions {
    /// Only rows where this holds, such as role=user, name=a*,b*, reason~left or expires<30d; may be repeated
    #[arg(long = "where", value_name = "FILTER")]
    filters: Vec<String>,
    /// Sort by these columns; -COLUMN reverses one
    #[arg(long, value_name = "COLUMNS", value_delimiter = ',', allow_hyphen_values = true)]
    sort: Vec<String>,
    /// Print these columns; --json and --csv otherwise have all
    #[arg(long, value_name = "COLUMNS", value_delimiter = ',')]
    columns: Vec<String>,
    /// Print at most this many rows
    #[arg(long, value_name = "COUNT")]
    limit: Option<usize>,
    /// Print CSV
    #[arg(long)]
    csv: bool,
}

/// Prints the one row of a listing, a line to each column.
pub fn show(client: &Client, listed: Listed, about: Option<String>, json: bool) -> Result<()> {
    let Listing { columns, rows, .. } =
        client.list(listed, &ListingQuery { about, ..ListingQuery::default() })?;
    let width = columns.iter().map(|column| column.name.len() + 1).max().unwrap_or(0);
    let line = |(column, value): (&Column, _)| {
        say(format_args!("{:width$} {}", format!("{}:", column.name), readable(column, value)))
    };
    rows.iter().try_for_each(|row| {
        if json { say_json(&Object(&columns, row)) } else { columns.iter().zip(row).try_for_each(line) }
    })
}

impl ListOptions {
    /// Prints a listing; with `json`, as one object a line.
    pub fn print(self, client: &Client, listed: Listed, about: Option<String>, json: bool) -> Result<()> {
        self.print_from(json, |query| client.list(listed, &ListingQuery { about, ..query }))
    }

    /// Prints the listing that `fetch` gets.
    pub fn print_from(self, json: bool, fetch: impl FnOnce(ListingQuery) -> Result<Listing>) -> Result<()> {
        let Self { filters, sort, columns, limit, csv } = self;
        if json && csv {
            return Err(FailureKind::Usage.because("choose either --json or --csv"));
        }
        let listing = fetch(ListingQuery {
            about: None,
            filters,
            sort,
            columns,
            brief: !json && !csv,
            skip: 0,
            limit,
        })?;
        match (json, csv) {
            (true, _) => listing.rows.iter().try_for_each(|row| say_json(&Object(&listing.columns, row))),
            (_, true) => print_csv(&listing),
            _ => print_table(&listing),
        }?;
        if listing.rows.len() < listing.total {
            note(format_args!("{} of {} rows are shown.", listing.rows.len(), listing.total));
        }
        listing.hint.into_iter().for_each(|hint| note(format_args!("Note: {hint}")));
        Ok(())
    }
}

struct Object<'a>(&'a [Column], &'a [Value]);

impl Serialize for Object<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|column| &column.name).zip(self.1))
    }
}

fn plain(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::Bool(yes) => if *yes { "yes" } else { "no" }.to_owned(),
        Value::String(words) => text::inert(words).into_owned(),
        Value::Array(names) => names.iter().map(plain).collect::<Vec<_>>().join(" "),
        other => other.to_string(),
    }
}

fn readable(column: &Column, value: &Value) -> String {
    let bytes = value.as_u64().filter(|_| column.kind == ColumnKind::Bytes);
    Some(bytes.map_or_else(|| plain(value), size::show))
        .filter(|text| !text.is_empty())
        .unwrap_or_else(|| "-".to_owned())
}

fn print_table(Listing { columns, rows, .. }: &Listing) -> Result<()> {
    let header = columns.iter().map(|column| column.name.to_uppercase()).collect();
    let cells =
        |row: &Vec<Value>| columns.iter().zip(row).map(|(column, value)| readable(column, value)).collect();
    let lines: Vec<Vec<String>> = std::iter::once(header).chain(rows.iter().map(cells)).collect();
    let width = |index: usize| lines.iter().filter_map(|line| Some(line.get(index)?.chars().count())).max();
    let widths: Vec<_> =
        (0..columns.len()).map(|index| width(index).unwrap_or(0).min(MAX_COLUMN_WIDTH)).collect();
    lines.iter().try_for_each(|line| {
        say(line
            .iter()
            .zip(&widths)
            .map(|(cell, &width)| format!("{cell:width$}  "))
            .collect::<String>()
            .trim_end())
    })
}

fn print_csv(listing: &Listing) -> Result<()> {
    // No cell holds a line break: they are escaped.
    String::from_utf8_lossy(&to_csv(listing)?).lines().try_for_each(say)
}

/// A listing as CSV, under a row of its columns' names.
pub fn to_csv(Listing { columns, rows, .. }: &Listing) -> Result<Vec<u8>> {
    let header = columns.iter().map(|column| column.name.clone()).collect();
    rows_to_csv(std::iter::once(header).chain(rows.iter().map(|row| row.iter().map(plain).collect())))
}

/// Rows as CSV, of which a spreadsheet runs no cell.
pub fn rows_to_csv(rows: impl Iterator<Item = Vec<String>>) -> Result<Vec<u8>> {
    let mut writer = csv::WriterBuilder::new().flexible(true).from_writer(Vec::new());
    for row in rows {
        writer
            .write_record(row.iter().map(|cell| text::spreadsheet_cell(cell)))
            .map_err(std::io::Error::from)?;
    }
    Ok(writer.into_inner().map_err(csv::IntoInnerError::into_error)?)
}
