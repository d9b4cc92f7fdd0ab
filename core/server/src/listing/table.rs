//! Columns and cells, and the making of a listing from them.

use std::borrow::Cow;
use std::cmp::Ordering;

use serde_json::Value;
use strongroom_api::{self as api, ColumnKind, Listing, ListingQuery};
use strongroom_common::spelling::nearest;
use strongroom_common::{FailureKind, Result, Timestamp};

use super::filter::Filter;

/// The most filters, sort keys or columns in a query.
const MAX_TERMS: usize = 32;
const MAX_ROWS: usize = 200_000;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Cell<'a> {
    Empty,
    Text(Cow<'a, str>),
    Names(Vec<&'a str>),
    Number(u64),
    Time(Timestamp),
    YesNo(bool),
}

impl From<Cell<'_>> for Value {
    fn from(cell: Cell) -> Self {
        match cell {
            Cell::Empty => Self::Null,
            Cell::Text(text) => text.into(),
            Cell::Names(names) => names.into(),
            Cell::Number(number) => number.into(),
            Cell::Time(time) => time.to_string().into(),
            Cell::YesNo(yes) => yes.into(),
        }
    }
}

pub(super) struct Column<'a, R> {
    pub(super) name: &'static str,
    pub(super) kind: ColumnKind,
    /// Whether a terminal's table has it unasked.
    brief: bool,
    pub(super) cell: Box<dyn Fn(&R) -> Cell<'a> + 'a>,
}

/// The columns of rows of type `R`.
pub(super) struct Table<'a, R>(Vec<Column<'a, R>>);

impl<'a, R> Table<'a, R> {
    pub(super) fn of(_rows: &impl Iterator<Item = R>) -> Self {
        Self(Vec::new())
    }

    fn column(
        mut self,
        name: &'static str,
        kind: ColumnKind,
        cell: impl Fn(&R) -> Option<Cell<'a>> + 'a,
    ) -> Self {
        self.0.push(Column {
            name,
            kind,
            brief: true,
            cell: Box::new(move |row| cell(row).unwrap_or(Cell::Empty)),
        });
        self
    }

    pub(super) fn text(self, name: &'static str, cell: impl Fn(&R) -> &'a str + 'a) -> Self {
        self.optional_text(name, move |row| Some(cell(row)))
    }

    pub(super) fn optional_text<T: Into<Cow<'a, str>>>(
        self,
        name: &'static str,
        cell: impl Fn(&R) -> Option<T> + 'a,
    ) -> Self {
        self.column(name, ColumnKind::Text, move |row| cell(row).map(|text| Cell::Text(text.into())))
    }

    pub(super) fn names(self, name: &'static str, cell: impl Fn(&R) -> Vec<&'a str> + 'a) -> Self {
        self.column(name, ColumnKind::Names, move |row| Some(Cell::Names(cell(row))))
    }

    pub(super) fn count(self, name: &'static str, cell: impl Fn(&R) -> u64 + 'a) -> Self {
        self.column(name, ColumnKind::Count, move |row| Some(Cell::Number(cell(row))))
    }

    pub(super) fn bytes(self, name: &'static str, cell: impl Fn(&R) -> Option<u64> + 'a) -> Self {
        self.column(name, ColumnKind::Bytes, move |row| cell(row).map(Cell::Number))
    }

    pub(super) fn time(self, name: &'static str, cell: impl Fn(&R) -> Option<Timestamp> + 'a) -> Self {
        self.column(name, ColumnKind::Time, move |row| cell(row).map(Cell::Time))
    }

    pub(super) fn yes_no(self, name: &'static str, cell: impl Fn(&R) -> bool + 'a) -> Self {
        self.column(name, ColumnKind::YesNo, move |row| Some(Cell::YesNo(cell(row))))
    }

    /// Keeps the last column out of a terminal's table unless it is asked for.
    pub(super) fn wide(mut self) -> Self {
        self.0.last_mut().into_iter().for_each(|column| column.brief = false);
        self
    }

    /// The column that `name` means, in the singular or the plural.
    pub(super) fn find(&self, name: &str) -> Result<&Column<'a, R>> {
        let typed = format!("{:.40}", name.trim()).to_lowercase().replace(['-', ' '], "_");
        let means = |column: &&Column<R>| column.name.trim_end_matches('s') == typed.trim_end_matches('s');
        self.0.iter().find(means).ok_or_else(|| {
            let all: Vec<_> = self.0.iter().map(|column| column.name).collect();
            let advice = nearest(&typed, &all).map_or_else(
                || format!("there are {}", all.join(", ")),
                |near| format!("did you mean {near}?"),
            );
            FailureKind::Invalid.because(format!("there is no column {typed}; {advice}"))
        })
    }

    pub(super) fn list(&self, rows: impl Iterator<Item = R>, query: &ListingQuery) -> Result<Listing> {
        if [&query.filters, &query.sort, &query.columns].iter().any(|terms| terms.len() > MAX_TERMS) {
            return Err(FailureKind::Invalid
                .because(format!("a listing takes at most {MAX_TERMS} filters, sort keys or columns")));
        }
        let filters =
            query.filters.iter().map(|text| Filter::parse(text, self)).collect::<Result<Vec<_>>>()?;
        let columns = match query.columns.is_empty() {
            true => self.0.iter().filter(|column| column.brief || !query.brief).collect(),
            false => query.columns.iter().map(|name| self.find(name)).collect::<Result<Vec<_>>>()?,
        };
        let all: Vec<R> = rows.collect();
        let matching = self
            .sorted(all.iter().filter(|row| filters.iter().all(|filter| filter.holds(row))), &query.sort)?;
        let shown = &matching[..matching.len().min(query.limit.unwrap_or(usize::MAX))];
        if shown.len() > MAX_ROWS {
            return Err(FailureKind::Invalid
                .because(format!("more than {MAX_ROWS} rows match; add a filter or a limit")));
        }
        Ok(Listing {
            columns: columns
                .iter()
                .map(|column| api::Column { name: column.name.to_owned(), kind: column.kind })
                .collect(),
            rows: shown
                .iter()
                .map(|row| columns.iter().map(|column| (column.cell)(row).into()).collect())
                .collect(),
            total: matching.len(),
            hint: filters.iter().find_map(|filter| filter.slip(&all)),
        })
    }

    fn sorted<'r>(&self, rows: impl Iterator<Item = &'r R>, keys: &[String]) -> Result<Vec<&'r R>> {
        let key = |text: &String| Ok((self.find(text.trim_start_matches('-'))?, text.starts_with('-')));
        let keys = keys.iter().map(key).collect::<Result<Vec<_>>>()?;
        let cells = |row| keys.iter().map(|(column, _)| (column.cell)(row)).collect::<Vec<_>>();
        let mut keyed: Vec<_> = rows.map(|row| (cells(row), row)).collect();
        keyed.sort_by(|(one, _), (other, _)| {
            let order = |((one, other), &(_, reversed)): ((&Cell, &Cell), _)| {
                if reversed { other.cmp(one) } else { one.cmp(other) }
            };
            one.iter().zip(other).zip(&keys).map(order).find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
        });
        Ok(keyed.into_iter().map(|(_, row)| row).collect())
    }
}
