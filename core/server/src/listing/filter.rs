//! One condition on one column, such as `team=lab`, `name=a*,b*` or `expires<30d`.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use strongroom_api::ColumnKind;
use strongroom_common::spelling::nearest;
use strongroom_common::{Context, FailureKind, Result, date, size};
use wildmatch::WildMatch;

use super::column::{Cell, Column, find};

const MAX_BYTES: usize = 1000;
/// Longer ones first, since `<` begins `<=`.
const OPERATORS: [&str; 7] = ["!=", "<=", ">=", "=", "<", ">", "~"];

pub(super) struct Filter<'t, 'a> {
    column: &'t Column<'a>,
    test: Test,
    negated: bool,
}

enum Test {
    IsEmpty,
    /// Holds if the text, or any name of a list, matches any pattern.
    Matches(Vec<(String, WildMatch)>),
    /// Holds if the cell lies before, within or after the range, as these say.
    Lies(&'static [Ordering], RangeInclusive<Cell<'static>>),
}

impl<'t, 'a> Filter<'t, 'a> {
    pub(super) fn parse(text: &str, columns: &'t [Column<'a>]) -> Result<Self> {
        let parse = || {
            let at = text.find(['!', '<', '>', '=', '~']).filter(|_| text.len() <= MAX_BYTES);
            let split = at.and_then(|at| {
                OPERATORS.iter().find_map(|&sign| Some((at, sign, text[at..].strip_prefix(sign)?)))
            });
            let (at, sign, value) = split.ok_or_else(|| {
                FailureKind::Invalid.because(format!(
                    "write a column, one of = != < <= > >= ~ and a value, like role=user, in up to {MAX_BYTES} bytes"
                ))
            })?;
            let column = find(columns, &text[..at])?;
            Ok(Self { test: Test::parse(column.kind, sign, value.trim())?, column, negated: sign == "!=" })
        };
        Result::<_>::context(parse(), || format!("cannot use the filter {text:.100}"))
    }

    pub(super) fn holds(&self, row: usize) -> bool {
        let cell = (self.column.cell)(row);
        let holds = match &self.test {
            Test::IsEmpty => matches!(&cell, Cell::Empty) || cell == Cell::Names(Vec::new()),
            Test::Matches(patterns) => {
                words(&cell).any(|word| patterns.iter().any(|(_, pattern)| pattern.matches(word)))
            }
            Test::Lies(_, _) if cell == Cell::Empty => false,
            Test::Lies(places, range) => places.contains(match &cell {
                cell if cell < range.start() => &Ordering::Less,
                cell if cell > range.end() => &Ordering::Greater,
                _ => &Ordering::Equal,
            }),
        };
        holds != self.negated
    }

    /// Says so if the filter names something that no row has, but that is nearly what one has.
    pub(super) fn misspelling(&self, rows: usize) -> Option<String> {
        let Test::Matches(patterns) = &self.test else { return None };
        let mut names = patterns.iter().map(|(name, _)| name).filter(|name| !name.contains(['*', '?']));
        let is_there = |name: &str| {
            (0..rows).any(|row| words(&(self.column.cell)(row)).any(|word| word.eq_ignore_ascii_case(name)))
        };
        let typed = names.find(|name| !is_there(name))?;
        let cells: Vec<_> = (0..rows).map(&self.column.cell).collect();
        let near = nearest(typed, cells.iter().flat_map(words).collect::<BTreeSet<_>>())?;
        Some(format!("no row has {typed} in {}; did you mean {near}?", self.column.name))
    }
}

fn words<'c>(cell: &'c Cell) -> impl Iterator<Item = &'c str> {
    let (text, names) = match cell {
        Cell::Text(text) => (Some(text.as_ref()), &[][..]),
        Cell::Names(names) => (None, &names[..]),
        _ => (None, &[][..]),
    };
    text.into_iter().chain(names.iter().copied())
}

impl Test {
    fn parse(kind: ColumnKind, sign: &str, value: &str) -> Result<Self> {
        use Ordering::{Equal, Greater, Less};
        let invalid = |why: &str| FailureKind::Invalid.because(why);
        let pattern = |text: &str| (text.trim().to_lowercase(), WildMatch::new_case_insensitive(text.trim()));
        let is_text = matches!(kind, ColumnKind::Text | ColumnKind::Names);
        let places: &[Ordering] = match sign {
            "=" | "!=" if value.is_empty() => return Ok(Self::IsEmpty),
            "=" | "!=" if is_text => return Ok(Self::Matches(value.split(',').map(pattern).collect())),
            "~" if is_text => return Ok(Self::Matches(vec![pattern(&format!("*{value}*"))])),
            "=" | "!=" => &[Equal],
            "<" => &[Less],
            "<=" => &[Less, Equal],
            ">" => &[Greater],
            ">=" => &[Greater, Equal],
            _ => return Err(invalid("~ looks only into text")),
        };
        let exactly = |cell: &dyn Fn() -> Cell<'static>| cell()..=cell();
        let number = |number| exactly(&|| Cell::Number(number));
        let range = match (kind, value.to_lowercase().as_str()) {
            (ColumnKind::Time, _) => date::parse_unambiguous(value)
                .map(|span| Cell::Time(*span.start())..=Cell::Time(*span.end()))?,
            (ColumnKind::Bytes, _) => number(size::parse(value)?),
            (ColumnKind::Count, _) => {
                number(value.parse().map_err(|_| invalid("that column holds whole numbers"))?)
            }
            (ColumnKind::YesNo, "yes" | "true") => exactly(&|| Cell::YesNo(true)),
            (ColumnKind::YesNo, "no" | "false") => exactly(&|| Cell::YesNo(false)),
            (ColumnKind::YesNo, _) => return Err(invalid("that column holds yes or no")),
            _ => return Err(invalid("text is compared with =, != or ~")),
        };
        Ok(Self::Lies(places, range))
    }
}
