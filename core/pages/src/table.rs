//! Tables that become a list of cards on a phone.

use maud::{Markup, Render, html};

struct Column {
    label: String,
    head: Markup,
    is_number: bool,
    /// `ascending` or `descending`, if the rows are in its order.
    order: Option<&'static str>,
}

/// A table with a row of titles.
#[derive(Default)]
#[must_use]
pub struct Table {
    columns: Vec<Column>,
    rows: Vec<Vec<Markup>>,
}

impl Table {
    /// One with these columns.
    pub fn of(labels: &[&str]) -> Self {
        labels.iter().fold(Self::default(), |table, label| table.column(label))
    }

    /// Adds a column of text.
    pub fn column(mut self, label: &str) -> Self {
        self.columns.push(Column {
            label: label.to_owned(),
            head: html! { (label) },
            is_number: false,
            order: None,
        });
        self
    }

    /// Adds columns of numbers.
    pub fn numbers(self, labels: &[&str]) -> Self {
        labels.iter().fold(self, |table, label| table.column(label).change_last(|last| last.is_number = true))
    }

    /// Adds a column of buttons or of boxes to tick. Only a screen reader gives its `label`.
    pub fn controls(self, label: &str) -> Self {
        self.column("").change_last(|last| last.head = html! { span.unseen { (label) } })
    }

    /// Makes the last column's title a link that sorts by it. `is_reversed` is set if the rows are in its order now.
    pub fn sorted_at(self, address: &str, is_reversed: Option<bool>) -> Self {
        self.change_last(|last| {
            last.head = html! { a href=(address) { (last.label) } };
            last.order = is_reversed.map(|is_reversed| if is_reversed { "descending" } else { "ascending" });
        })
    }

    fn change_last(mut self, change: impl FnOnce(&mut Column)) -> Self {
        self.columns.last_mut().map(change);
        self
    }

    /// Adds rows, each with a cell for every column.
    pub fn rows<R: IntoIterator<Item = Markup>>(mut self, rows: impl IntoIterator<Item = R>) -> Self {
        self.rows.extend(rows.into_iter().map(Vec::from_iter));
        self
    }

    /// The table or, if it has no rows, a sentence that says what to do about that.
    pub fn or_else(&self, empty: &str) -> Markup {
        html! { @if self.rows.is_empty() { p.empty { (empty) } } @else { (self) } }
    }
}

impl Render for Table {
    fn render(&self) -> Markup {
        html! {
            table.stacks {
                thead { tr { @for column in &self.columns { th.number[column.is_number] scope="col" aria-sort=[column.order] { (column.head) } } } }
                tbody { @for row in &self.rows { tr { @for (column, cell) in self.columns.iter().zip(row) {
                    td.number[column.is_number].controls[column.label.is_empty()] data-label=(column.label) { (cell) }
                } } } }
            }
        }
    }
}
