//! Dates and times, in UTC, from the year 1 to 9999.
//!
//! A date is an ISO 8601 string. A *timestamp* counts milliseconds since 1970, and a *tick* is 100 ns.

use std::time::{SystemTime, UNIX_EPOCH};

use chrono::format::{Parsed, StrftimeItems, parse};
use chrono::{DateTime, Datelike, Months, NaiveDate, NaiveDateTime, NaiveTime, Timelike};
use serde_json::Value;

use super::function::{Arguments, Function, Varies, function};

const TICK_NS: i128 = 100;
const MILLISECOND_NS: i128 = 1_000_000;
const SECOND_NS: i128 = 1_000_000_000;

/// The name of the function that reads the clock, in ticks. No query can spell it.
pub(crate) const CLOCK: &str = "the clock";

pub(crate) fn now_ticks() -> i64 {
    let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH);
    (since_epoch.unwrap_or_default().as_nanos() / TICK_NS as u128) as i64
}

#[derive(Clone, Copy)]
enum Unit {
    Months(i128),
    /// Its length in nanoseconds, and how many of it the next larger unit has.
    Fixed(i128, i128),
}

const YEAR: Unit = Unit::Months(12);
const MONTH: Unit = Unit::Months(1);
const DAY_NS: i128 = 86_400 * SECOND_NS;
const DAY: Unit = Unit::Fixed(DAY_NS, 0);

fn unit(given: Arguments<'_>, at: usize) -> Option<Unit> {
    Some(match &*given.text(at)?.to_ascii_lowercase() {
        "year" | "yyyy" | "yy" => YEAR,
        "month" | "mm" | "m" => MONTH,
        "day" | "dd" | "d" => DAY,
        "hour" | "hh" => Unit::Fixed(3600 * SECOND_NS, 24),
        "minute" | "mi" | "n" => Unit::Fixed(60 * SECOND_NS, 60),
        "second" | "ss" | "s" => Unit::Fixed(SECOND_NS, 60),
        "millisecond" | "ms" => Unit::Fixed(MILLISECOND_NS, 1000),
        "microsecond" | "mcs" => Unit::Fixed(1000, 1_000_000),
        "nanosecond" | "ns" => Unit::Fixed(1, SECOND_NS),
        _ => return None,
    })
}

/// An instant, to the tick.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct Date(NaiveDateTime);

impl Date {
    fn new(time: NaiveDateTime) -> Option<Self> {
        let is_leap_second = i128::from(time.nanosecond()) >= SECOND_NS;
        let time = time.with_nanosecond(time.nanosecond() / 100 * 100)?;
        ((1..=9999).contains(&time.year()) && !is_leap_second).then_some(Self(time))
    }

    /// The instant that is `count` times `length_ns` after 1970.
    fn after_epoch(count: i128, length_ns: i128) -> Option<Self> {
        let ns = count.checked_mul(length_ns)?;
        let seconds = ns.div_euclid(SECOND_NS).try_into().ok()?;
        Self::new(DateTime::from_timestamp(seconds, ns.rem_euclid(SECOND_NS) as u32)?.naive_utc())
    }

    /// Reads a date, which may be followed by a time, and that by an offset from UTC.
    fn at(given: Arguments<'_>, at: usize) -> Option<Self> {
        let text = given.text(at).filter(|text| text.len() <= 64)?;
        let (day, rest) = text.split_at_checked("YYYY-MM-DD".len())?;
        let day = NaiveDate::parse_from_str(day, "%Y-%m-%d").ok()?;
        if rest.is_empty() {
            return Self::new(day.and_time(NaiveTime::MIN));
        }
        let time = rest.strip_prefix(['T', ' '])?;
        let layouts = ["%H:%M:%S%.f%#z", "%H:%M:%S%.f", "%H:%M%#z", "%H:%M"];
        let fields = layouts.into_iter().find_map(|layout| {
            let mut fields = Parsed::new();
            parse(&mut fields, time, StrftimeItems::new(layout))
                .ok()
                .map(|()| fields)
        })?;
        let local = Self::new(day.and_time(fields.to_naive_time().ok()?))?;
        local.add(
            -i128::from(fields.offset().unwrap_or(0)),
            Unit::Fixed(SECOND_NS, 60),
        )
    }

    /// The time that the parser passed as the last argument.
    fn now(given: Arguments<'_>) -> Option<Self> {
        Self::after_epoch(given.integer(given.count() - 1)?.into(), TICK_NS)
    }

    fn ns(self) -> i128 {
        i128::from(self.0.and_utc().timestamp()) * SECOND_NS + i128::from(self.0.nanosecond())
    }

    /// How many boundaries of `unit` there have been since a fixed origin.
    fn count(self, unit: Unit) -> i128 {
        match unit {
            Unit::Months(length) => {
                i128::from(self.0.year() * 12 + self.0.month0() as i32) / length
            }
            Unit::Fixed(length_ns, _) => self.ns().div_euclid(length_ns),
        }
    }

    /// A day that the new month lacks becomes its last.
    fn add(self, count: i128, unit: Unit) -> Option<Self> {
        match unit {
            Unit::Months(length) => {
                let months = Months::new((count * length).abs().try_into().ok()?);
                Self::new(match count < 0 {
                    true => self.0.checked_sub_months(months)?,
                    false => self.0.checked_add_months(months)?,
                })
            }
            Unit::Fixed(length_ns, _) => Self::after_epoch(
                self.ns() / TICK_NS + count.checked_mul(length_ns)? / TICK_NS,
                TICK_NS,
            ),
        }
    }

    fn part(self, unit: Unit) -> Option<Value> {
        match unit {
            Unit::Months(1) => Some(self.0.month().into()),
            Unit::Months(_) => Some(self.0.year().into()),
            Unit::Fixed(DAY_NS, _) => Some(self.0.day().into()),
            Unit::Fixed(_, cycle) => number(self.count(unit).rem_euclid(cycle)),
        }
    }

    /// Writes the fields that a .NET layout such as `yyyy-MM-dd` names.
    fn format(self, layout: &str) -> Option<Value> {
        let time = self.0;
        let mut text = String::new();
        let mut letters = layout.chars().peekable();
        while let Some(letter) = letters.next() {
            if !"yMdHhmsfF".contains(letter) {
                text.push(if letter == '\\' {
                    letters.next()?
                } else {
                    letter
                });
                continue;
            }
            let width = 1 + std::iter::from_fn(|| letters.next_if_eq(&letter)).count();
            let field = match (letter, width) {
                ('y', ..=2) => time.year() as u32 % 100,
                ('y', ..=5) => time.year() as u32,
                ('M', ..=2) => time.month(),
                ('d', ..=2) => time.day(),
                ('H', ..=2) => time.hour(),
                ('h', ..=2) => time.hour12().1,
                ('m', ..=2) => time.minute(),
                ('s', ..=2) => time.second(),
                ('f' | 'F', ..=7) => time.nanosecond() / 10_u32.pow(9 - width as u32),
                _ => return None,
            };
            let digits = format!("{field:0width$}");
            text += if letter == 'F' {
                digits.trim_end_matches('0')
            } else {
                &digits
            };
        }
        Some(text.into())
    }

    fn text(self) -> Option<Value> {
        self.format("yyyy-MM-ddTHH:mm:ss.fffffffZ")
    }

    fn since_epoch(self, length_ns: i128) -> Option<Value> {
        number(self.ns().div_euclid(length_ns))
    }
}

fn number(whole: i128) -> Option<Value> {
    i64::try_from(whole).ok().map(Value::from)
}

fn from_parts(given: Arguments<'_>) -> Option<Value> {
    let part = |at| u32::try_from(given.or(at, Arguments::integer, 0)?).ok();
    let day = NaiveDate::from_ymd_opt(part(0)?.try_into().ok()?, part(1)?, part(2)?)?;
    let ns = part(6)?.checked_mul(TICK_NS as u32)?;
    Date::new(day.and_hms_nano_opt(part(3)?, part(4)?, part(5)?, ns)?)?.text()
}

/// Rounds down to a whole number of bins from an origin. As in Cosmos DB, dates start in 1601.
fn bin(given: Arguments<'_>) -> Option<Value> {
    let (date, unit) = (Date::at(given, 0)?, unit(given, 1)?);
    let size = i128::from(given.or(2, Arguments::integer, 1)?);
    let origin = given.or(3, Date::at, Date::after_epoch(0, 0)?)?;
    (size > 0 && date.0.year().min(origin.0.year()) >= 1601).then_some(())?;
    let whole_units = match unit {
        Unit::Fixed(length_ns, _) if size * length_ns < TICK_NS => return None,
        Unit::Fixed(length_ns, _) => (date.ns() - origin.ns()).div_euclid(length_ns),
        Unit::Months(_) => {
            let crossed = date.count(unit) - origin.count(unit);
            crossed - i128::from(origin.add(crossed, unit)? > date)
        }
    };
    origin
        .add(whole_units.div_euclid(size) * size, unit)?
        .text()
}

/// The current time, moved in the direction of `sign` by the unit and the count that were given.
fn from_now(given: Arguments<'_>, sign: i128) -> Option<Value> {
    let now = Date::now(given)?;
    match given.count() {
        1 => now.text(),
        3 => now
            .add(sign * i128::from(given.integer(1)?), unit(given, 0)?)?
            .text(),
        _ => None,
    }
}

const fn current_text(name: &'static str) -> Function {
    function(name, 0..=0, |given| Date::now(given)?.text()).varying(Varies::WithTime)
}

const fn current_count<const LENGTH_NS: i128>(name: &'static str) -> Function {
    function(name, 0..=0, |given| {
        Date::now(given)?.since_epoch(LENGTH_NS)
    })
    .varying(Varies::WithTime)
}

pub(super) static FUNCTIONS: &[Function] = &[
    function("DATETIMEADD", 3..=3, |given| {
        Date::at(given, 2)?
            .add(given.integer(1)?.into(), unit(given, 0)?)?
            .text()
    }),
    function("DATETIMEDIFF", 3..=3, |given| {
        let unit = unit(given, 0)?;
        number(Date::at(given, 2)?.count(unit) - Date::at(given, 1)?.count(unit))
    }),
    function("DATETIMEBIN", 2..=4, bin),
    function("DATETIMEFROMPARTS", 3..=7, from_parts),
    function("DATETIMEFORMAT", 2..=2, |given| {
        Date::at(given, 0)?.format(given.text(1)?)
    }),
    function("DATETIMEPART", 2..=2, |given| {
        Date::at(given, 1)?.part(unit(given, 0)?)
    }),
    function("YEAR", 1..=1, |given| Date::at(given, 0)?.part(YEAR)),
    function("MONTH", 1..=1, |given| Date::at(given, 0)?.part(MONTH)),
    function("DAY", 1..=1, |given| Date::at(given, 0)?.part(DAY)),
    function("DATETIMETOTICKS", 1..=1, |given| {
        Date::at(given, 0)?.since_epoch(TICK_NS)
    }),
    function("DATETIMETOTIMESTAMP", 1..=1, |given| {
        Date::at(given, 0)?.since_epoch(MILLISECOND_NS)
    }),
    function("TICKSTODATETIME", 1..=1, |given| {
        Date::after_epoch(given.integer(0)?.into(), TICK_NS)?.text()
    }),
    function("TIMESTAMPTODATETIME", 1..=1, |given| {
        Date::after_epoch(given.integer(0)?.into(), MILLISECOND_NS)?.text()
    }),
    current_text("GETCURRENTDATETIME"),
    current_text("GETCURRENTDATETIMESTATIC"),
    current_count::<TICK_NS>("GETCURRENTTICKS"),
    current_count::<TICK_NS>("GETCURRENTTICKSSTATIC"),
    current_count::<MILLISECOND_NS>("GETCURRENTTIMESTAMP"),
    current_count::<MILLISECOND_NS>("GETCURRENTTIMESTAMPSTATIC"),
    function("NOW", 0..=2, |given| from_now(given, 1)).varying(Varies::WithTime),
    function("AGO", 2..=2, |given| from_now(given, -1)).varying(Varies::WithTime),
    function(CLOCK, 0..=0, |_| Some(now_ticks().into())).varying(Varies::WithEachCall),
];
