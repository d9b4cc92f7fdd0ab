//! Wall-clock time as it is signed, stored and shown.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Failure, FailureKind, Result};

/// An instant, to the microsecond. As text it is RFC 3339 in UTC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Timestamp(jiff::Timestamp);

impl Timestamp {
    /// The system clock's time.
    pub fn now() -> Self {
        Self::truncated(jiff::Timestamp::now())
    }

    /// The instant that many microseconds after the Unix epoch.
    pub fn from_micros(micros: i64) -> Result<Self> {
        jiff::Timestamp::from_microsecond(micros)
            .map(Self)
            .map_err(|_| FailureKind::Invalid.because(format!("the time {micros} is out of range")))
    }

    /// Microseconds since the Unix epoch.
    pub fn micros(self) -> i64 {
        self.0.as_microsecond()
    }

    /// The instant `span` later, or the last one there is.
    #[must_use]
    pub fn plus(self, span: Duration) -> Self {
        Self::truncated(self.0.checked_add(span).unwrap_or(jiff::Timestamp::MAX))
    }

    /// The instant `span` earlier, or the first one there is.
    #[must_use]
    pub fn minus(self, span: Duration) -> Self {
        Self::truncated(self.0.checked_sub(span).unwrap_or(jiff::Timestamp::MIN))
    }

    fn truncated(instant: jiff::Timestamp) -> Self {
        Self(instant - jiff::SignedDuration::from_nanos(i64::from(instant.subsec_nanosecond() % 1000)))
    }
}

impl FromStr for Timestamp {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self> {
        let instant: jiff::Timestamp = text
            .parse()
            .map_err(|_| FailureKind::Invalid.because("a time is written like 2031-03-14T09:30:00Z"))?;
        // Going through the stored form refuses the few instants that it cannot hold.
        Self::from_micros(instant.as_microsecond())
    }
}

impl TryFrom<String> for Timestamp {
    type Error = Failure;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl From<Timestamp> for String {
    fn from(time: Timestamp) -> Self {
        format!("{time:.6}")
    }
}

/// Shows whole seconds, unless a precision asks for more.
impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.*}", f.precision().unwrap_or(0), self.0)
    }
}

/// Reads a length of time such as `45s`, `30m`, `12h`, `7d` or `2w`.
pub fn parse_span(text: &str) -> Result<Duration> {
    const UNITS: [(char, u64); 5] = [('s', 1), ('m', 60), ('h', 3600), ('d', 86_400), ('w', 604_800)];
    let in_unit = |(letter, seconds)| {
        Duration::from_secs(seconds).checked_mul(text.trim().strip_suffix(letter)?.parse().ok()?)
    };
    UNITS.into_iter().find_map(in_unit).ok_or_else(|| {
        FailureKind::Invalid.because("a length of time is written like 45s, 30m, 12h, 7d or 2w")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_survives_json_and_the_database() {
        let now = Timestamp::now();
        let json = serde_json::to_string(&now).unwrap();
        assert_eq!(serde_json::from_str::<Timestamp>(&json).unwrap(), now);
        assert_eq!(Timestamp::from_micros(now.micros()).unwrap(), now);
    }

    #[test]
    fn an_offset_is_converted_to_utc() {
        let time: Timestamp = "2031-03-14T10:30:00.25+01:00".parse().unwrap();
        assert_eq!(time.to_string(), "2031-03-14T09:30:00Z");
        assert_eq!(String::from(time), "2031-03-14T09:30:00.250000Z");
    }

    #[test]
    fn arithmetic_saturates() {
        assert!(Timestamp::now().plus(Duration::MAX) > Timestamp::now());
        assert!(Timestamp::now().minus(Duration::MAX) < Timestamp::now());
    }
}
