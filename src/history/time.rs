//! Times as people type and read them. Inside, a time is Unix milliseconds.

use std::sync::LazyLock;

use jiff::tz::TimeZone;
use jiff::{Span, Timestamp, civil};

use crate::resp::{Reply, parse_int};

static LOCAL: LazyLock<TimeZone> = LazyLock::new(TimeZone::system);

const FORMS: &str = "write a time as 2026-12-20T14:05:00Z, '2026-12-20 14:05' (local time), \
                     1797775500 (Unix time) or '10m ago'";

pub fn now_ms() -> i64 {
    Timestamp::now().as_millisecond()
}

/// Reads the reply to `TIME`.
pub fn of_server(reply: Reply) -> Option<i64> {
    let mut parts = reply.items()?.map(|part| parse_int(part.bytes()?));
    let seconds = parts.next()??.checked_mul(1000)?;
    seconds
        .checked_add(parts.next()?? / 1000)
        .filter(|ms| (0..1 << 48).contains(ms))
}

/// Parses RFC 3339, a local date and time, Unix time, `10m ago` or `now`.
pub fn parse(text: &str) -> Result<i64, String> {
    parse_at(text.trim(), Timestamp::now(), &LOCAL)
}

fn parse_at(text: &str, now: Timestamp, zone: &TimeZone) -> Result<i64, String> {
    if text.eq_ignore_ascii_case("now") {
        return Ok(now.as_millisecond());
    }
    if text.ends_with("ago") {
        if text
            .split(|c: char| !c.is_alphabetic())
            .any(|unit| unit == "M")
        {
            return Err("M is ambiguous; write m for minutes, or mo for months".into());
        }
        let span: Span = text.parse().map_err(|_| FORMS)?;
        let then = now.to_zoned_datetime(zone.clone()).checked_add(span);
        return Ok(then.map_err(|_| FORMS)?.timestamp().as_millisecond());
    }
    if text
        .bytes()
        .all(|byte| byte.is_ascii_digit() || byte == b'.')
    {
        // Seconds and milliseconds overlap nowhere between 1973 and the year 5000. Anything
        // smaller is more likely a date without its dashes, or a mistyped position.
        return match text.parse::<f64>() {
            Ok(seconds @ 1e8..1e11) => Ok((seconds * 1e3).round() as i64),
            Ok(ms @ 1e11..1e14) => Ok(ms as i64),
            Ok(0.0) => Ok(0),
            _ => Err(FORMS.into()),
        };
    }
    if let Ok(moment) = text.parse::<Timestamp>() {
        return Ok(moment.as_millisecond());
    }
    let local: civil::DateTime = text.parse().map_err(|_| FORMS)?;
    let moment = zone.to_ambiguous_timestamp(local).unambiguous();
    moment.map(Timestamp::as_millisecond).map_err(|_| {
        "the clocks changed around then, so this local time is ambiguous; add an offset such as +01:00".into()
    })
}

fn timestamp(ms: i64) -> Timestamp {
    Timestamp::from_millisecond(ms).unwrap_or(if ms < 0 {
        Timestamp::MIN
    } else {
        Timestamp::MAX
    })
}

/// RFC 3339 in local time, for people. It is one shell word, and [`parse`] takes it back.
pub fn local(ms: i64) -> impl std::fmt::Display {
    let moment = timestamp(ms);
    let offset = LOCAL.to_offset(moment);
    std::fmt::from_fn(move |f| match offset.is_zero() {
        true => write!(f, "{moment:.3}"),
        false => write!(f, "{:.3}", moment.display_with_offset(offset)),
    })
}

/// RFC 3339 in UTC, for programs.
pub fn utc(ms: i64) -> impl std::fmt::Display {
    std::fmt::from_fn(move |f| write!(f, "{:.3}", timestamp(ms)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse_in_berlin(text: &str) -> Result<i64, String> {
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        parse_at(text, "2026-12-20T14:15:00Z".parse().unwrap(), &zone)
    }

    #[test]
    fn every_spelling_gives_the_same_moment() {
        for text in [
            "2026-12-20T14:05:00Z",
            "2026-12-20 09:05:00.000-05:00",
            "2026-12-20 15:05",
            "1797775500",
            "1797775500.000",
            "1797775500000",
            "10m ago",
            "9 minutes 60s ago",
        ] {
            assert_eq!(parse_in_berlin(text), Ok(1_797_775_500_000), "{text}");
        }
        assert_eq!(parse_in_berlin("1797775500.123"), Ok(1_797_775_500_123));
        assert_eq!(
            parse(&local(1_797_775_500_123).to_string()),
            Ok(1_797_775_500_123)
        );
    }

    #[test]
    fn a_time_in_doubt_is_refused() {
        for text in [
            "",
            "10m",
            "20261220",
            "3:1042",
            "12/01/2026",
            "1.2.3",
            "ago",
        ] {
            assert_eq!(parse_in_berlin(text), Err(FORMS.into()), "{text}");
        }
        let repeated_hour = parse_in_berlin("2026-10-25 02:30");
        assert!(repeated_hour.unwrap_err().contains("ambiguous"));
    }
}
