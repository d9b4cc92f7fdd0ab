//! Filters, sorts and cuts a table as a query asks.

use std::cmp::Ordering;

use strongroom_api::{self as api, Listing, ListingQuery};
use strongroom_common::{FailureKind, Result};

use super::column::{Cell, Column, find};
use super::filter::Filter;

/// The most filters, sort keys or columns in a query.
const MAX_ITEMS: usize = 32;
const MAX_ROWS: usize = 200_000;

/// The listing of a table that has `all` these columns, and so many `rows`.
pub(super) fn answer(all: &[Column], rows: usize, query: &ListingQuery) -> Result<Listing> {
    if [&query.filters, &query.sort, &query.columns].iter().any(|items| items.len() > MAX_ITEMS) {
        return Err(FailureKind::Invalid
            .because(format!("a listing takes at most {MAX_ITEMS} filters, sort keys or columns")));
    }
    let filters = query.filters.iter().map(|text| Filter::parse(text, all)).collect::<Result<Vec<_>>>()?;
    let columns = match query.columns.is_empty() {
        true => all.iter().filter(|column| column.brief || !query.brief).collect(),
        false => query.columns.iter().map(|name| find(all, name)).collect::<Result<Vec<_>>>()?,
    };
    let matching =
        sorted(all, (0..rows).filter(|&row| filters.iter().all(|filter| filter.holds(row))), &query.sort)?;
    let rest = matching.get(query.skip..).unwrap_or_default();
    let shown = &rest[..rest.len().min(query.limit.unwrap_or(usize::MAX))];
    if shown.len() > MAX_ROWS {
        return Err(
            FailureKind::Invalid.because(format!("more than {MAX_ROWS} rows match; add a filter or a limit"))
        );
    }
    Ok(Listing {
        columns: columns
            .iter()
            .map(|column| api::Column { name: column.name.to_owned(), kind: column.kind })
            .collect(),
        rows: shown
            .iter()
            .map(|&row| columns.iter().map(|column| (column.cell)(row).into()).collect())
            .collect(),
        total: matching.len(),
        hint: filters.iter().find_map(|filter| filter.misspelling(rows)),
    })
}

fn sorted(all: &[Column], rows: impl Iterator<Item = usize>, keys: &[String]) -> Result<Vec<usize>> {
    let key = |text: &String| Ok((find(all, text.trim_start_matches('-'))?, text.starts_with('-')));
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
