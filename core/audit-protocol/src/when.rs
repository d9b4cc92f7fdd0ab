//! Times as an auditor types them: RFC 3339, a date in UTC, or an age.

use std::time::Duration;

use strongroom_common::{FailureKind, Result, Timestamp, parse_span};

const DAY: Duration = Duration::from_hours(24);

/// The start of a period. A date means the start of that day.
pub fn since(text: &str) -> Result<Timestamp> {
    parse(text, Timestamp::now(), Duration::ZERO)
}

/// The end of a period. A date means the end of that day.
pub fn until(text: &str) -> Result<Timestamp> {
    parse(text, Timestamp::now(), DAY)
}

fn parse(text: &str, now: Timestamp, into_day: Duration) -> Result<Timestamp> {
    let text = text.trim();
    let date = || format!("{text}T00:00:00Z").parse().ok().map(|start: Timestamp| start.plus(into_day));
    // As the console shows a time. The end of a period includes the second or the minute that is named.
    let shown = || {
        let (day, time) = text.trim_end_matches("UTC").trim_end().split_once(' ')?;
        let (seconds, length) = if time.len() == 5 { (":00", 60) } else { ("", 1) };
        let start: Timestamp = format!("{day}T{time}{seconds}Z").parse().ok()?;
        Some(start.plus(into_day.min(Duration::from_secs(length))))
    };
    parse_span(text)
        .ok()
        .map(|age| now.minus(age))
        .or_else(date)
        .or_else(shown)
        .or_else(|| text.parse().ok())
        .ok_or_else(|| {
            FailureKind::Invalid.because(
            "give a time with its zone (2031-03-14T09:30:00Z), a date (2031-03-14) or an age (30m, 12h, 7d)",
        )
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_gives_its_instant() {
        let now = "2031-03-14T09:30:00Z".parse().unwrap();
        for (typed, meant) in [
            ("30m", "2031-03-14T09:00:00Z"),
            ("12h", "2031-03-13T21:30:00Z"),
            ("2030-01-02 03:04:05", "2030-01-02T03:04:06Z"),
            ("2030-01-02 03:04 UTC", "2030-01-02T03:05:00Z"),
            ("7d", "2031-03-07T09:30:00Z"),
            ("2030-01-02T03:04:05+01:00", "2030-01-02T02:04:05Z"),
        ] {
            assert_eq!(parse(typed, now, DAY).unwrap().to_string(), meant);
        }
    }

    #[test]
    fn a_period_from_a_date_until_the_same_date_is_that_whole_day() {
        assert_eq!(since("2031-03-14").unwrap().to_string(), "2031-03-14T00:00:00Z");
        assert_eq!(until("2031-03-14").unwrap().to_string(), "2031-03-15T00:00:00Z");
    }

    #[test]
    fn what_is_ambiguous_or_impossible_is_refused() {
        for typed in ["", "7", "d", "-7d", "1M", "01/02/2031", "2031-02-30", "2031-03-14T09:30:00"] {
            assert!(
                since(typed).unwrap_err().to_string().starts_with("give a time with its zone"),
                "{typed:?}"
            );
        }
    }
}
