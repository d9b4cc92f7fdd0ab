//! A listing's columns and cells.

use std::borrow::Cow;

use serde_json::Value;
use strongroom_api::ColumnKind;
use strongroom_common::spelling::nearest;
use strongroom_common::{FailureKind, Result, Timestamp};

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

pub(super) struct Column<'a> {
    pub(super) name: &'static str,
    pub(super) kind: ColumnKind,
    /// Whether a terminal's table has it unasked.
    pub(super) brief: bool,
    /// Given a row's number.
    pub(super) cell: Box<dyn Fn(usize) -> Cell<'a> + 'a>,
}

/// The column that `name` means, in the singular or the plural.
pub(super) fn find<'c, 'a>(columns: &'c [Column<'a>], name: &str) -> Result<&'c Column<'a>> {
    let typed = format!("{:.40}", name.trim()).to_lowercase().replace(['-', ' '], "_");
    let means = |column: &&Column| column.name.trim_end_matches('s') == typed.trim_end_matches('s');
    columns.iter().find(means).ok_or_else(|| {
        let all: Vec<_> = columns.iter().map(|column| column.name).collect();
        let advice = nearest(&typed, &all)
            .map_or_else(|| format!("there are {}", all.join(", ")), |near| format!("did you mean {near}?"));
        FailureKind::Invalid.because(format!("there is no column {typed}; {advice}"))
    })
}
