//! Reads the main service's listings, and shows their cells.

use maud::{Markup, html};
use serde_json::Value;
use strongroom_api::{Column, ColumnKind, Listing, ListingQuery};
use strongroom_common::{Timestamp, size};
use strongroom_pages::widgets::{local_time, name, number};

/// A query for the rows that meet all these filters.
pub fn matching(filters: &[&str]) -> ListingQuery {
    ListingQuery {
        filters: filters.iter().map(|filter| (*filter).to_owned()).collect(),
        ..ListingQuery::default()
    }
}

/// Each row of `listing`.
pub fn rows(listing: &Listing) -> impl Iterator<Item = Row<'_>> {
    listing.rows.iter().map(|values| Row { columns: &listing.columns, values })
}

/// One row, whose cells are found by their columns' names. A cell that is missing counts as empty.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    columns: &'a [Column],
    values: &'a [Value],
}

impl<'a> Row<'a> {
    fn find(self, column: &str) -> Option<(&'a Column, &'a Value)> {
        self.columns.iter().zip(self.values).find(|(found, _)| found.name == column)
    }

    fn value(self, column: &str) -> &'a Value {
        self.find(column).map_or(&Value::Null, |(_, value)| value)
    }

    /// A cell of text.
    pub fn text(self, column: &str) -> &'a str {
        self.value(column).as_str().unwrap_or_default()
    }

    /// A count, or a number of bytes.
    pub fn number(self, column: &str) -> Option<u64> {
        self.value(column).as_u64()
    }

    /// A time.
    pub fn time(self, column: &str) -> Option<Timestamp> {
        self.text(column).parse().ok()
    }

    /// Whether a cell says yes.
    pub fn is(self, column: &str) -> bool {
        self.value(column) == &Value::Bool(true)
    }

    /// A list of names.
    pub fn names(self, column: &str) -> Vec<&'a str> {
        self.value(column).as_array().into_iter().flatten().filter_map(Value::as_str).collect()
    }

    /// A cell of any kind, for a page.
    pub fn show(self, column: &str) -> Markup {
        let Some((Column { kind, .. }, value)) = self.find(column) else { return html! {} };
        match (kind, self.number(column), self.time(column)) {
            (ColumnKind::Bytes, Some(bytes), _) => html! { (size::show(bytes)) },
            (ColumnKind::Time, _, Some(time)) => local_time(time),
            (ColumnKind::YesNo, ..) => html! { @if self.is(column) { "yes" } @else { "no" } },
            (_, Some(count), _) => html! { (number(count)) },
            _ if value.is_null() || value.as_array().is_some_and(Vec::is_empty) => html! {},
            (ColumnKind::Names, ..) => name(&self.names(column).join(", ")),
            _ => name(self.text(column)),
        }
    }

    /// The same, with `otherwise` in place of nothing.
    pub fn show_or(self, column: &str, otherwise: &str) -> Markup {
        Some(self.show(column)).filter(|shown| !shown.0.is_empty()).unwrap_or_else(|| html! { (otherwise) })
    }
}
