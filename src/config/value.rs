//! How values are spelled, in flags and in `MIRROR CONFIG` alike.

use std::marker::PhantomData;
use std::time::Duration;

/// Reads a value as Redis's configuration does, and writes it as `CONFIG GET` does.
pub trait Spelling {
    type Value;
    fn parse(text: &str) -> Result<Self::Value, String>;
    fn spell(value: &Self::Value) -> String;
}

pub struct YesNo;

impl Spelling for YesNo {
    type Value = bool;

    fn parse(text: &str) -> Result<bool, String> {
        match text.to_ascii_lowercase().as_str() {
            "yes" | "true" => Ok(true),
            "no" | "false" => Ok(false),
            _ => Err("expected yes or no".into()),
        }
    }

    fn spell(value: &bool) -> String {
        if *value { "yes" } else { "no" }.into()
    }
}

/// One of an enum's names.
pub struct Word<T>(PhantomData<T>);

impl<T: clap::ValueEnum> Spelling for Word<T> {
    type Value = T;

    fn parse(text: &str) -> Result<T, String> {
        T::from_str(text, true).map_err(|_| {
            let words: Vec<_> = T::value_variants().iter().map(Self::spell).collect();
            format!("expected one of {}", words.join(", "))
        })
    }

    fn spell(value: &T) -> String {
        let word = value.to_possible_value();
        word.map(|word| word.get_name().into()).unwrap_or_default()
    }
}

/// A whole number from `MIN` to 2^31 - 1, which is also Redis's bound.
pub struct Count<T, const MIN: u32>(PhantomData<T>);

impl<T: TryFrom<u32> + ToString, const MIN: u32> Spelling for Count<T, MIN> {
    type Value = T;

    fn parse(text: &str) -> Result<T, String> {
        const MAX: u32 = i32::MAX as u32;
        let number = text.parse().ok().filter(|n| (MIN..=MAX).contains(n));
        number
            .and_then(|number| T::try_from(number).ok())
            .ok_or_else(|| format!("expected a whole number from {MIN} to {MAX}"))
    }

    fn spell(value: &T) -> String {
        value.to_string()
    }
}

/// At least `MIN` bytes. As in Redis, `1k` is 1,000 and `1kb` is 1,024; so is Kubernetes's `1Ki`.
pub struct Size<const MIN: u64>;

impl<const MIN: u64> Spelling for Size<MIN> {
    type Value = u64;

    fn parse(text: &str) -> Result<u64, String> {
        const UNITS: &[(&str, u64)] = &[
            ("b", 1),
            ("k", 1_000),
            ("kb", 1 << 10),
            ("m", 1_000_000),
            ("mb", 1 << 20),
            ("g", 1_000_000_000),
            ("gb", 1 << 30),
            ("t", 1_000_000_000_000),
            ("tb", 1 << 40),
            ("ki", 1 << 10),
            ("kib", 1 << 10),
            ("mi", 1 << 20),
            ("mib", 1 << 20),
            ("gi", 1 << 30),
            ("gib", 1 << 30),
            ("ti", 1 << 40),
            ("tib", 1 << 40),
        ];
        match scaled(text, UNITS).filter(|&bytes| i64::try_from(bytes).is_ok()) {
            Some(bytes) if bytes >= MIN => Ok(bytes),
            Some(_) => Err(format!("expected at least {MIN} bytes")),
            None => Err("expected a size such as 4096, 512kb, 64mb or 10gb".into()),
        }
    }

    fn spell(value: &u64) -> String {
        value.to_string()
    }
}

/// A length of time; seconds unless a unit follows.
pub struct Seconds;

impl Spelling for Seconds {
    type Value = Duration;

    fn parse(text: &str) -> Result<Duration, String> {
        const UNITS: &[(&str, u64)] = &[
            ("s", 1),
            ("m", 60),
            ("min", 60),
            ("h", 3_600),
            ("d", 86_400),
            ("w", 604_800),
        ];
        // The bound (136 years) keeps sums with a clock from overflowing.
        let seconds = scaled(text, UNITS).filter(|&seconds| u32::try_from(seconds).is_ok());
        seconds
            .map(Duration::from_secs)
            .ok_or_else(|| "expected seconds, or a time such as 90s, 15m, 12h, 7d or 2w".into())
    }

    fn spell(value: &Duration) -> String {
        value.as_secs().to_string()
    }
}

/// A length of time that may well be months, for which other programs write `M`.
pub struct Age;

impl Spelling for Age {
    type Value = Duration;

    fn parse(text: &str) -> Result<Duration, String> {
        let age = Seconds::parse(text)?;
        match text.strip_suffix('M').map(str::parse::<u64>) {
            Some(Ok(count @ 1..)) => Err(format!(
                "{text} is ambiguous; write {count}m for minutes, or {}d for months",
                count * 31
            )),
            _ => Ok(age),
        }
    }

    fn spell(value: &Duration) -> String {
        Seconds::spell(value)
    }
}

fn scaled(text: &str, units: &[(&str, u64)]) -> Option<u64> {
    let digits = text.bytes().take_while(u8::is_ascii_digit).count();
    let (number, unit) = text.split_at(digits);
    let factor = match unit {
        "" => 1,
        _ => units.iter().find(|u| u.0.eq_ignore_ascii_case(unit))?.1,
    };
    number.parse::<u64>().ok()?.checked_mul(factor)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_have_the_units_of_redis() {
        for (text, bytes) in [("0", 0), ("1k", 1000), ("1KB", 1024), ("3gb", 3 << 30)] {
            assert_eq!(Size::<0>::parse(text), Ok(bytes));
        }
        for bad in [
            "",
            "mb",
            "-1",
            "1.5mb",
            "1 mb",
            "1pb",
            "99999999999gb",
            "1é",
        ] {
            assert!(Size::<0>::parse(bad).is_err(), "{bad:?}");
        }
        assert!(Size::<1024>::parse("1k").is_err());
    }

    #[test]
    fn times_are_seconds_unless_a_unit_follows() {
        assert_eq!(Seconds::parse("10"), Ok(Duration::from_secs(10)));
        assert_eq!(Seconds::parse("7d"), Ok(Duration::from_secs(604_800)));
        assert!(Seconds::parse("5ms").is_err());
        assert!(Seconds::parse("99999w").is_err());
    }
}
