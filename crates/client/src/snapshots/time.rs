//! Times and periods as people write them, in the local time zone.

use std::str::FromStr;

use jiff::civil::{self, Date, DateTime};
use jiff::fmt::temporal::Pieces;
use jiff::tz::TimeZone;
use jiff::{Span, Timestamp};

use crate::error::{Error, ErrorKind, Result};

/// That of `TZ`, or else the system's. A system that has none is in UTC.
pub(super) fn local_zone() -> Result<TimeZone> {
    match (TimeZone::try_system(), std::env::var_os("TZ")) {
        (Ok(zone), _) if !zone.is_unknown() => Ok(zone),
        (_, Some(name)) if !["", "UTC"].contains(&&*name.to_string_lossy()) => {
            ErrorKind::Invalid.fail(format!(
                "the time zone {} of TZ is unknown; name one such as Europe/Berlin, and install tzdata",
                name.display()
            ))
        }
        _ => Ok(TimeZone::UTC),
    }
}

pub(super) fn local_time(seconds: u64, zone: &TimeZone) -> DateTime {
    let timestamp = i64::try_from(seconds).ok().and_then(|seconds| Timestamp::from_second(seconds).ok());
    zone.to_datetime(timestamp.unwrap_or(Timestamp::MAX))
}

/// A second, or a whole local day. It is read from RFC 3339, from a date, or from a local date and time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Time {
    first: u64,
    last: u64,
}

impl Time {
    /// So many seconds since 1970.
    pub fn from_seconds(seconds: u64) -> Self {
        Self { first: seconds, last: seconds }
    }

    /// Its start, in seconds since 1970.
    pub fn first_second(self) -> u64 {
        self.first
    }

    /// Its end, which is part of it.
    pub fn last_second(self) -> u64 {
        self.last
    }

    fn parse(text: &str, zone: impl FnOnce() -> Result<TimeZone>) -> Result<Self> {
        let unclear = || {
            ErrorKind::Invalid.because(format!(
                "`{text:.60}` is no date, or an ambiguous one; write 2026-03-01 or 2026-03-01T02:00:00+01:00"
            ))
        };
        let is_spelt_out = matches!(text.as_bytes(), [_, _, _, _, b'-', _, _, b'-', ..]);
        let pieces =
            Pieces::parse(text).ok().filter(|pieces| is_spelt_out && pieces.time_zone_annotation().is_none());
        let pieces = pieces.ok_or_else(unclear)?;
        let date = pieces.date();
        let seconds = |timestamp: Option<Timestamp>| {
            timestamp.and_then(|timestamp| u64::try_from(timestamp.as_second()).ok()).ok_or_else(unclear)
        };
        match (pieces.time(), pieces.to_numeric_offset()) {
            (Some(time), Some(offset)) => {
                seconds(offset.to_timestamp(date.to_datetime(time)).ok()).map(Self::from_seconds)
            }
            (Some(time), None) => {
                let local = zone()?.to_ambiguous_timestamp(date.to_datetime(time));
                if local.is_ambiguous() {
                    return ErrorKind::Invalid.fail(format!(
                        "{text} is ambiguous, because the clocks changed then; add its offset, such as +01:00"
                    ));
                }
                seconds(local.unambiguous().ok()).map(Self::from_seconds)
            }
            (None, _) => {
                let zone = zone()?;
                let start = |date: Date| zone.to_timestamp(date.to_datetime(civil::Time::midnight())).ok();
                let end = seconds(date.tomorrow().ok().and_then(start))?;
                Ok(Self { first: seconds(start(date))?, last: end.saturating_sub(1) })
            }
        }
    }
}

impl FromStr for Time {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text.trim(), local_zone)
    }
}

/// A stretch of the calendar, written as restic has it: `2y5m7d3h`, where `m` is months. `w`, `min`, `s` and
/// whole words work too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Period {
    months: u32,
    days: u32,
    seconds: u32,
}

impl Period {
    pub(super) fn is_zero(self) -> bool {
        self == Self::default()
    }

    /// The time this long before `end`, or 0. A day that its month lacks runs on into the next, as in restic.
    pub(crate) fn before(self, end: u64, zone: &TimeZone) -> u64 {
        let start = || {
            let local = local_time(end, zone);
            let month =
                local.date().first_of_month().checked_sub(Span::new().try_months(self.months).ok()?).ok()?;
            let days = i64::from(local.day()) - 1 - i64::from(self.days);
            let day = month.checked_add(Span::new().try_days(days).ok()?).ok()?;
            let start = zone.to_ambiguous_timestamp(day.to_datetime(local.time())).earlier().ok()?;
            u64::try_from(start.as_second()).ok()
        };
        let start = if (self.months, self.days) == (0, 0) { end } else { start().unwrap_or(0) };
        start.saturating_sub(self.seconds.into())
    }

    fn parse(text: &str) -> Option<Self> {
        let mut period = Self::default();
        let mut rest = text.trim();
        while !rest.is_empty() {
            let (number, after) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit())?);
            let after = after.trim_start();
            let (unit, after) =
                after.split_at(after.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(after.len()));
            let (field, factor) = match &*unit.to_ascii_lowercase() {
                "y" | "year" | "years" => (&mut period.months, 12),
                "m" | "mo" | "month" | "months" => (&mut period.months, 1),
                "w" | "week" | "weeks" => (&mut period.days, 7),
                "d" | "day" | "days" => (&mut period.days, 1),
                "h" | "hour" | "hours" => (&mut period.seconds, 3600),
                "min" | "minute" | "minutes" => (&mut period.seconds, 60),
                "s" | "sec" | "second" | "seconds" => (&mut period.seconds, 1),
                _ => return None,
            };
            *field = field.checked_add(number.parse::<u32>().ok()?.checked_mul(factor)?)?;
            rest = after.trim_start();
        }
        (!text.trim().is_empty()).then_some(period)
    }
}

impl FromStr for Period {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text).ok_or_else(|| {
            ErrorKind::Invalid.because("write a period such as 36h, 7d, 6m for months, or 1y6m")
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn berlin() -> TimeZone {
        TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap()
    }

    fn time(text: &str) -> Result<Time> {
        Time::parse(text, || Ok(berlin()))
    }

    fn second(text: &str) -> u64 {
        time(text).unwrap().first
    }

    #[test]
    fn a_date_is_its_whole_local_day_and_an_unclear_one_is_refused() {
        let short_day = time("2026-03-29").unwrap();
        assert_eq!(
            (short_day.first, short_day.last + 1 - short_day.first),
            (second("2026-03-28T23:00:00Z"), 23 * 3600)
        );
        assert_eq!(second("2026-07-01 12:00"), second("2026-07-01T10:00:00.9Z"));
        for text in [
            "01/02/2026",
            "1.2.26",
            "20260301",
            "2026-02-30",
            "2026-10-25T02:30",
            "2026-03-29T02:30",
            "1969-01-01",
            "",
        ] {
            assert!(time(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_period_goes_by_the_calendar() {
        let before = |period: &str, end| period.parse::<Period>().unwrap().before(second(end), &berlin());
        assert_eq!(before("1m", "2026-03-31 12:00"), second("2026-03-03 12:00"));
        assert_eq!(before("1d", "2026-03-29 12:00"), second("2026-03-28 12:00"));
        assert_eq!(before("24h", "2026-03-29 12:00"), second("2026-03-28 11:00"));
        assert_eq!(before("1y 2 weeks", "2026-01-15 12:00"), second("2025-01-01 12:00"));
        assert_eq!(before("99999y", "2026-01-15 12:00"), 0);
        assert!(
            ["", "7", "d", "-1d", "1.5d", "99999999999d"].iter().all(|text| text.parse::<Period>().is_err())
        );
    }
}
