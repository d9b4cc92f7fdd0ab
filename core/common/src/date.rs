//! Dates as people and spreadsheets write them. All are in UTC.

use std::ops::RangeInclusive;
use std::time::Duration;

use jiff::civil::{Date, Time};

use crate::{FailureKind, Result, Timestamp, parse_span};

/// Spellings that leave no doubt, once commas are gone and months are cut to three letters.
/// Dots between numbers always mean that the day comes first.
const PLAIN: [&str; 12] = [
    "%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d.%m.%y", "%d %b %Y", "%d %b %y", "%d-%b-%Y",
    "%d-%b-%y", "%b %d %Y", "%Y-%b-%d", "%d/%b/%Y",
];
const DAY_FIRST: [&str; 4] = ["%d/%m/%Y", "%d/%m/%y", "%d-%m-%Y", "%d-%m-%y"];
const MONTH_FIRST: [&str; 4] = ["%m/%d/%Y", "%m/%d/%y", "%m-%d-%Y", "%m-%d-%y"];
const TIMES: [&str; 4] = ["%H:%M", "%H:%M:%S%.f", "%I:%M%P", "%I:%M:%S%P"];
const MAX_BYTES: usize = 64;

/// How to read a date such as 03/04/2031.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum DateOrder {
    /// 3 April
    DayFirst,
    /// 4 March
    MonthFirst,
}

/// The first and last second of what `text` names: a day, an RFC 3339 instant, or a length of
/// time from now such as `90d` or `-7d`. A time of day after a date makes it that instant.
/// The command must have a `--date-order`.
pub fn parse(text: &str, order: Option<DateOrder>) -> Result<RangeInclusive<Timestamp>> {
    parse_or_advise(text, order, ", or pass --date-order")
}

/// The same for a spreadsheet's cell, where midnight is only how a day is saved.
pub fn parse_cell(text: &str, order: Option<DateOrder>) -> Result<RangeInclusive<Timestamp>> {
    let range = parse(text, order)?;
    let is_a_day = text.contains(':') && time_of_day(text.trim()) == Some(Time::midnight());
    Ok(if is_a_day { whole_day(*range.start()) } else { range })
}

/// Like [`parse`], for a command that has no `--date-order`.
pub fn parse_unambiguous(text: &str) -> Result<RangeInclusive<Timestamp>> {
    parse_or_advise(text, None, "")
}

fn parse_or_advise(text: &str, order: Option<DateOrder>, advice: &str) -> Result<RangeInclusive<Timestamp>> {
    let text = text.trim();
    let relative = match text.strip_prefix('-') {
        Some(span) => parse_span(span).map(|span| Timestamp::now().minus(span)),
        None => parse_span(text).map(|span| Timestamp::now().plus(span)),
    };
    if let Ok(instant) = relative.or_else(|_| text.parse()) {
        return Ok(instant..=instant);
    }
    let (day, time) = (day(text, order, advice)?, time_of_day(text).ok_or_else(|| unreadable(text))?);
    let start: Timestamp = format!("{day}T{time:.0}Z").parse().map_err(|_| unreadable(text))?;
    Ok(if text.contains(':') { start..=start } else { whole_day(start) })
}

fn whole_day(start: Timestamp) -> RangeInclusive<Timestamp> {
    start..=start.plus(Duration::from_secs(24 * 60 * 60 - 1))
}

/// Midnight if it has none.
fn time_of_day(text: &str) -> Option<Time> {
    let Some(colon) = text.find(':') else { return Some(Time::midnight()) };
    let start = text[..colon].trim_end_matches(|c: char| c.is_ascii_digit()).len();
    let typed = text[start..].to_lowercase().replace("utc", "").replace(' ', "");
    TIMES.iter().find_map(|format| Time::strptime(format, &typed).ok())
}

fn day(text: &str, order: Option<DateOrder>, advice: &str) -> Result<Date> {
    let tidy = if text.len() <= MAX_BYTES { tidied(text) } else { String::new() };
    // `%Y` would take the 14 of 14-03-31 for a year.
    let read = |formats: &[&str]| {
        formats
            .iter()
            .find_map(|format| Date::strptime(format, &tidy).ok().filter(|date| date.year() >= 1900))
    };
    let compact = || tidy.parse().ok().filter(|_| tidy.len() == 8);
    if let Some(date) = read(&PLAIN).or_else(compact) {
        return Ok(date);
    }
    match (read(&DAY_FIRST), read(&MONTH_FIRST), order) {
        (date, _, Some(DateOrder::DayFirst)) | (_, date, Some(DateOrder::MonthFirst)) => date,
        (Some(one), Some(other), None) if one != other => {
            return Err(FailureKind::Invalid.because(format!(
                "the date {text} is ambiguous: it may be {one} or {other}; write it like that{advice}"
            )));
        }
        (one, other, None) => one.or(other),
    }
    .ok_or_else(|| unreadable(text))
}

fn tidied(text: &str) -> String {
    let text = text.to_lowercase().replace(',', " ").replace(". ", " . ");
    let is_time = |word: &str| word.contains(':') || matches!(word, "am" | "pm" | "utc");
    let is_weekday = |word: &str| {
        ["mon", "tue", "wed", "thu", "fri", "sat", "sun"].iter().any(|day| word.starts_with(day))
    };
    let shorten = |word: &str| match word.split_once('t') {
        Some((date, time)) if time.contains(':') => date.to_owned(),
        _ if word.bytes().all(|byte| byte.is_ascii_alphabetic()) => format!("{word:.3}"),
        _ => ["st", "nd", "rd", "th"]
            .iter()
            .find_map(|ending| word.strip_suffix(ending))
            .unwrap_or(word)
            .to_owned(),
    };
    let words: Vec<_> =
        text.split_whitespace().map(shorten).filter(|word| !is_time(word) && !is_weekday(word)).collect();
    let joined = words.join(" ");
    joined.replace(" . ", if joined.contains(char::is_alphabetic) { " " } else { "." })
}

fn unreadable(text: &str) -> crate::Failure {
    FailureKind::Invalid
        .because(format!("\"{text:.40}\" is not a date like 2031-03-14, nor a length of time like 90d"))
}

#[cfg(test)]
mod tests {
    use strongroom_test_assertions::assert_fails_with;

    use super::*;

    fn last_second(text: &str, order: Option<DateOrder>) -> Result<String> {
        parse_cell(text, order).map(|range| range.end().to_string())
    }

    #[test]
    fn every_common_spelling_gives_the_same_day() {
        let spellings = "2031-03-14|2031/3/14|20310314|14.03.2031|14. 3. 2031|14.3.31|14/03/2031|3/14/31|14-03-31|\
            14 Mar 2031|14-MAR-31|March 14, 2031|Mar. 14th 2031|Friday, 14 March 2031|2031-03-14 00:00:00|\
            2031-03-14T00:00:00|3/14/2031 12:00 AM";
        for text in spellings.split('|') {
            assert_eq!(last_second(text, None).as_deref(), Ok("2031-03-14T23:59:59Z"), "{text}");
        }
    }

    #[test]
    fn a_time_of_day_is_kept_or_refused_and_never_dropped() {
        for text in
            ["2031-03-14 21:05", "14.03.2031 21:05:00.000", "3/14/2031 9:05 PM", "14 Mar 2031 21:05 UTC"]
        {
            assert_eq!(last_second(text, None).as_deref(), Ok("2031-03-14T21:05:00Z"), "{text}");
        }
        assert_eq!(parse("2031-03-14 00:00", None).unwrap().end().to_string(), "2031-03-14T00:00:00Z");
        for text in ["2031-03-14 25:00", "14.03.2031 21:05+02:00", "14 Mar 2031 21:05 CET"] {
            assert_fails_with(parse(text, None), "is not a date");
        }
    }

    #[test]
    fn an_ambiguous_date_is_named_unless_an_order_is_given() {
        let message = last_second("03/04/2031", None).unwrap_err().to_string();
        assert!(message.contains("03/04/2031 is ambiguous: it may be 2031-04-03 or 2031-03-04"), "{message}");
        assert!(last_second("03/04/2031", Some(DateOrder::DayFirst)).unwrap().starts_with("2031-04-03"));
        assert!(last_second("03/04/2031", Some(DateOrder::MonthFirst)).unwrap().starts_with("2031-03-04"));
        assert_fails_with(last_second("3/14/2031", Some(DateOrder::DayFirst)), "is not a date");
        assert!(last_second("04/04/2031", None).is_ok());
    }

    #[test]
    fn what_is_no_date_is_refused() {
        for text in ["", "soon", "2031-02-30", "47921", "14 é 2031", "2031-03"] {
            assert_fails_with(parse(text, None), "is not a date");
        }
    }
}
