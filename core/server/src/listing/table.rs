//! Declares the columns of a listing, for any type of row.

use std::borrow::Cow;

use strongroom_api::{ColumnKind, Listing, ListingQuery};
use strongroom_common::{Result, Timestamp};

use super::column::{Cell, Column};
use super::query;

/// A [`Column`] before it has rows.
struct Field<'a, R> {
    name: &'static str,
    kind: ColumnKind,
    brief: bool,
    cell: Box<dyn Fn(&R) -> Cell<'a> + 'a>,
}

/// The columns of rows of type `R`.
pub(super) struct Table<'a, R>(Vec<Field<'a, R>>);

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
        self.0.push(Field {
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

    /// Rows are known by their numbers from here on, so that the rest is compiled once and not for each `R`.
    pub(super) fn list(&self, rows: impl Iterator<Item = R>, query: &ListingQuery) -> Result<Listing> {
        let rows: &[R] = &Vec::from_iter(rows);
        let columns = self.0.iter().map(|&Field { name, kind, brief, ref cell }| Column {
            name,
            kind,
            brief,
            cell: Box::new(move |row| cell(&rows[row])),
        });
        query::answer(&Vec::from_iter(columns), rows.len(), query)
    }
}
