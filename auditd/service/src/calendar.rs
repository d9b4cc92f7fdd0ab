//! Days and months in UTC, as numbers.

use jiff::civil::Date;
use jiff::tz::Offset;
use strongroom_common::Timestamp;

pub(crate) const DAY_MICROS: i64 = 24 * 3600 * 1_000_000;

/// Days since 1970.
pub(crate) fn day_of(time: Timestamp) -> i64 {
    day_at(time.micros())
}

pub(crate) fn day_at(micros: i64) -> i64 {
    micros.div_euclid(DAY_MICROS)
}

pub(crate) fn start_of(day: i64) -> Option<Timestamp> {
    Timestamp::from_micros(day.checked_mul(DAY_MICROS)?).ok()
}

pub(crate) fn date(day: i64) -> Date {
    let start = jiff::Timestamp::from_microsecond(day.saturating_mul(DAY_MICROS));
    start.map_or(Date::MAX, |start| Offset::UTC.to_datetime(start).date())
}

/// Months since the year 0.
pub(crate) fn month_of(day: i64) -> i64 {
    let date = date(day);
    i64::from(date.year()) * 12 + i64::from(date.month()) - 1
}

pub(crate) fn month_name(month: i64) -> String {
    format!("{:04}-{:02}", month.div_euclid(12), month.rem_euclid(12) + 1)
}
