//! Dates and times as ISO 8601 text, in the form of Python's `isoformat`.
//!
//! The text sorts as the instants do. A fraction is left out if it is zero, and has 6 digits or else 9,
//! so equal instants have equal text whatever their unit. UTC is `+00:00` and not `Z`, because `+` sorts
//! before the point and the digits of a fraction, and `Z` after them.

use chrono::{DateTime, NaiveDateTime};
use serde_json::Value;

use crate::Error;

const SECOND: i128 = 1_000_000_000;
const DAY: i128 = 86_400 * SECOND;

/// What the numbers of a timestamp mean.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Zone {
    /// An instant, counted in UTC.
    Utc,
    /// What a clock showed, in a zone that is not known.
    Unknown,
}

fn calendar(nanoseconds: i128) -> Result<NaiveDateTime, Error> {
    let seconds = nanoseconds.div_euclid(SECOND).try_into().ok();
    let found = seconds.and_then(|seconds| DateTime::from_timestamp(seconds, 0));
    Ok(found.ok_or(Error::OutOfRange("date"))?.naive_utc())
}

fn fraction(nanoseconds: i128) -> String {
    match nanoseconds.rem_euclid(SECOND) {
        0 => String::new(),
        part if part % 1000 == 0 => format!(".{:06}", part / 1000),
        part => format!(".{part:09}"),
    }
}

/// `2024-03-04T12:00:00`, from nanoseconds since 1970.
pub fn timestamp(nanoseconds: i128, zone: Zone) -> Result<Value, Error> {
    let offset = if zone == Zone::Utc { "+00:00" } else { "" };
    Ok(format!(
        "{:?}{}{offset}",
        calendar(nanoseconds)?,
        fraction(nanoseconds)
    )
    .into())
}

/// The nanoseconds since 1970 of an instant that is written as in RFC 3339.
pub fn parse_instant(text: &str) -> Option<i128> {
    let instant = DateTime::parse_from_rfc3339(text).ok()?;
    Some(i128::from(instant.timestamp()) * SECOND + i128::from(instant.timestamp_subsec_nanos()))
}

/// `2024-03-04`, from days since 1970.
pub fn date(days: i64) -> Result<Value, Error> {
    Ok(calendar(i128::from(days) * DAY)?.date().to_string().into())
}

/// `12:00:00`, from nanoseconds since midnight.
pub fn time_of_day(nanoseconds: i128) -> Result<Value, Error> {
    if !(0..DAY).contains(&nanoseconds) {
        return Err(Error::OutOfRange("time of day"));
    }
    Ok(format!("{}{}", calendar(nanoseconds)?.time(), fraction(nanoseconds)).into())
}

/// A number of seconds, as [`decimal`](crate::decimal) gives it.
pub fn duration(nanoseconds: i128) -> Value {
    let (sign, length) = (if nanoseconds < 0 { "-" } else { "" }, nanoseconds.abs());
    crate::decimal(&format!("{sign}{}.{:09}", length / SECOND, length % SECOND))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timestamps_sort_as_text_across_fractions_of_every_length_and_across_1970() {
        let parts = [0, 1, 999, 1000, 1001, 500_000_000, 500_000_001, 999_999_999];
        for zone in [Zone::Utc, Zone::Unknown] {
            let seconds = [-30_000_000_000, -1, 0, 1_709_553_600, 250_000_000_000];
            let instants = seconds
                .iter()
                .flat_map(|second| parts.map(|part| second * SECOND + part));
            let texts: Vec<Value> = instants.map(|at| timestamp(at, zone).unwrap()).collect();
            assert!(
                texts.is_sorted_by(|a, b| a.as_str() < b.as_str()),
                "{texts:?}"
            );
        }
    }

    #[test]
    fn each_kind_has_the_form_that_python_gives_it() {
        let noon = 1_709_553_600 * SECOND;
        assert_eq!(
            timestamp(noon, Zone::Unknown).unwrap(),
            "2024-03-04T12:00:00"
        );
        assert_eq!(
            timestamp(-SECOND / 2, Zone::Utc).unwrap(),
            "1969-12-31T23:59:59.500000+00:00"
        );
        assert_eq!(date(-1).unwrap(), "1969-12-31");
        assert_eq!(time_of_day(noon % DAY + 1).unwrap(), "12:00:00.000000001");
        assert_eq!(
            [duration(-SECOND / 2), duration(DAY)],
            [Value::from(-0.5), 86_400.into()]
        );
        assert!(date(i64::MAX).is_err() && time_of_day(DAY).is_err());
    }
}
